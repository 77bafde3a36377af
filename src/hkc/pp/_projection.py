"""Learn, on a sample, the way from expression to attributes: normalise, choose genes, PCA."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scanpy import logging as logg
from scipy import sparse

from ..core.parallel import thread_map
from ._expression import column_moments, row_totals
from ._genes import morans_i, top
from ._pca import principal_axes, times
from ._sctransform import NoiseModel, fit_noise_model
from ._spark import MAX_SPOTS, spark_pvalues
from ._sparkx import adjusted, sparkx_pvalues
from ._values import AS_GIVEN, COUNTS, Values, normalise, recognise, require_counts, typical_total

if TYPE_CHECKING:
    import pandas as pd

    from .._types import Array, Matrix
    from ..core.graph import Graph
    from ._recipe import Recipe

MIN_SPOTS = 3
#: The paper does not state its filter. SPARK's test has little to go on in rarer genes.
PAPER_MIN_SPOTS = 20
CLIP = 10


@dataclass(frozen=True)
class Normaliser:
    """Turns a block of expression into the normalised values of the chosen genes."""

    values: Values
    #: 1 for each gene that counts towards a spot's total.
    counted: Array
    target: float
    genes: Array
    ceiling: Array | None = None
    noise_model: NoiseModel | None = None

    def __call__(self, block: sparse.csr_matrix) -> tuple[Matrix, Array]:
        """The values, and the logarithm of each spot's total. May alter `block`."""
        block = self.values.decode(block)
        totals = block @ self.counted if self.values.linear else np.zeros(block.shape[0])
        return self.of_decoded(block, totals), np.log1p(totals)

    def of_decoded(self, block: sparse.csr_matrix, totals: Array) -> Matrix:
        """The values, from a block that is decoded already and stays as it is."""
        block = block.copy() if np.array_equal(self.genes, np.arange(block.shape[1])) else block[:, self.genes]
        if self.noise_model is not None:
            return self.noise_model.residuals(block.toarray(), totals)
        if self.values.linear:
            block = normalise(block, totals, self.target)
        return self.capped(block)

    def capped(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """Limit each gene to its ceiling, in place."""
        if self.ceiling is not None:
            np.minimum(block.data, self.ceiling[block.indices], out=block.data)
        return block


@dataclass(frozen=True)
class Projection:
    """Turns a block of expression into attributes: the depth if it is used, then the components."""

    normaliser: Normaliser
    loadings: Array
    depth_weight: float
    offset: Array
    #: The columns of each view, the most important first.
    views: list[list[int]]

    def __call__(self, block: sparse.csr_matrix) -> Array:
        values, depth = self.normaliser(block)
        out = times(values, self.loadings) - self.offset
        out[:, 0] += depth * self.depth_weight
        return out


def judge_values(sample: sparse.csr_matrix, var: pd.DataFrame, normalization: str) -> Values:
    """What the values are taken for under the option `normalization`."""
    values = AS_GIVEN if normalization == "none" else COUNTS if normalization == "log" else recognise(sample, var)
    if normalization == "sctransform":
        require_counts(values, "SCTransform")
    return values


def fit_projection(
    sample: sparse.csr_matrix,
    var: pd.DataFrame,
    allowed: Array,
    space: tuple[Graph, Array | None, Array],
    recipe: Recipe,
    rng: np.random.Generator,
    counted: Array | None = None,
) -> Projection:
    """Fit on `sample`, whose graph, positions and sections are `space`, and resolve `recipe`."""
    paper = recipe.preset == "paper"
    if paper and recipe.normalization == "auto":
        recipe.normalization = "sctransform"
    values = judge_values(sample, var, recipe.normalization)
    sample = values.decode(sample)
    mean, variance = column_moments(sample)
    counted = ((variance > 0) | (mean == 0)) * (1.0 if counted is None else counted.astype(np.float64))
    totals = sample @ counted if values.linear else np.zeros(sample.shape[0])
    target = typical_total(totals)
    sctransform = recipe.normalization == "sctransform"
    done = "SCTransform v2" if sctransform else f"total counts to {target:g}, then log1p" if values.linear else "none"
    logg.info(f"    the values look like {values.description}; normalisation: {done}")

    usable = allowed & (variance > 0)
    spots = np.bincount(sample.indices, minlength=sample.shape[1])
    common = usable & (spots >= (PAPER_MIN_SPOTS if paper else 5 if sctransform else MIN_SPOTS))
    candidates = np.flatnonzero(common if common.any() else usable)
    if not len(candidates):  # all spots are equal, which the estimator reports if it matters
        normaliser = Normaliser(values, counted, target, np.flatnonzero(allowed)[:1])
        return Projection(normaliser, np.zeros((1, 1)), 0.0, np.zeros(1, np.float32), [[0]])

    genes = _choose_genes(sample, Normaliser(values, counted, target, candidates), totals, space, recipe)
    logg.info(f"    kept {len(genes)} of {sample.shape[1]} genes ({recipe.gene_selection})")
    model = fit_noise_model(sample, rng).of(genes) if sctransform else None
    normaliser = Normaliser(values, counted, target, genes, noise_model=model)
    chosen = normaliser.of_decoded(sample, totals)
    if not sctransform:
        mean, variance = column_moments(chosen)
        normaliser = replace(normaliser, ceiling=(mean + CLIP * np.sqrt(variance)).astype(np.float32))
        chosen = normaliser.capped(chosen)
    return _fit_components(normaliser, chosen, np.log1p(totals), recipe, rng)


def _choose_genes(
    sample: sparse.csr_matrix,
    logged: Normaliser,
    totals: Array,
    space: tuple[Graph, Array | None, Array],
    recipe: Recipe,
) -> Array:
    graph, xy, sections = space
    candidates, paper = logged.genes, recipe.preset == "paper"
    n = recipe.n_top_genes = recipe.n_top_genes or (3000 if paper else 2000)
    if recipe.gene_selection == "auto":
        published = "spark" if np.bincount(sections).max() <= MAX_SPOTS else "sparkx"
        recipe.gene_selection = published if paper else "moran" if graph.has_edges else "variance"
    if recipe.gene_selection in ("moran", "variance"):
        if len(candidates) <= n:
            return candidates
        values = logged.of_decoded(sample, totals)
        spatial = recipe.gene_selection == "moran" and graph.has_edges
        return top(morans_i(values, graph) if spatial else column_moments(values)[1], candidates, n)

    if xy is None:
        raise KeyError(f"gene_selection={recipe.gene_selection!r} needs spatial coordinates. Pass `spatial_key`.")
    require_counts(logged.values, recipe.gene_selection.upper())
    pvalues = np.ones(len(candidates))
    for section in np.unique(sections):
        rows = np.flatnonzero(sections == section)
        counts = sample[rows][:, candidates]
        if recipe.gene_selection == "spark":
            pvalues = np.fmin(pvalues, spark_pvalues(counts, xy[rows], row_totals(sample[rows])))
        else:
            pvalues = np.fmin(pvalues, sparkx_pvalues(counts, xy[rows]))
    # The significant genes, but never so few that the components run out.
    return top(-pvalues, candidates, min(n, max(int((adjusted(pvalues) <= 0.05).sum()), 50)))


def _fit_components(
    normaliser: Normaliser, values: Matrix, depth: Array, recipe: Recipe, rng: np.random.Generator
) -> Projection:
    n_pcs = recipe.n_pcs = recipe.n_pcs or (29 if recipe.fitted else 15)
    mean, variance = column_moments(values)
    scales = [np.ones(len(mean)), np.sqrt(np.where(variance > 0, variance, 1))][: 2 if recipe.fitted else 1]
    transposed = values.T.tocsr() if sparse.issparse(values) else values.T
    jobs = list(zip(scales, rng.spawn(len(scales)), strict=True))
    found = thread_map(lambda job: principal_axes(values, transposed, mean, job[0], n_pcs, job[1]), jobs)

    # Fitted partitions get components in proportion, and z-score them where that pays.
    with_depth = int(recipe.fitted and depth.std() > 1e-6)
    parts = [np.zeros((len(mean), with_depth))]
    parts += [loadings / (spreads[:1] if recipe.fitted else spreads) for loadings, spreads in found]
    ends = np.cumsum([part.shape[1] for part in parts])
    views = [[0] * with_depth + list(range(start, stop)) for start, stop in pairwise(ends)]
    loadings = np.hstack(parts) if ends[-1] else np.zeros((len(mean), 1))
    depth_weight = 1 / depth.std() if with_depth else 0.0
    offset = mean @ loadings
    offset[0] += depth.mean() * depth_weight
    logg.info(f"    computed {found[0][0].shape[1]} principal components")
    return Projection(normaliser, loadings, depth_weight, offset.astype(np.float32), [v or [0] for v in views])
