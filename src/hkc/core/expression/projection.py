"""Learn, on a sample, the way from expression to an embedding: normalise, choose genes, PCA."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from hkc.core.compute.progress import note
from hkc.core.constants import CLIP
from hkc.core.expression.genes import choose_genes, first_possible
from hkc.core.expression.matrix import Scaling
from hkc.core.expression.normaliser import Chosen, Normaliser
from hkc.core.expression.pca import View, fit_views
from hkc.core.expression.rows import column_moments, column_sums, row_totals, select_columns
from hkc.core.expression.sctransform import MIN_MODELLED_SPOTS, fit_noise_model
from hkc.core.expression.values import judge_values, typical_total
from hkc.core.space.graph import Graph

if TYPE_CHECKING:
    from scipy import sparse

    from hkc._types import Array
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.graph import Layout


class Projector(Protocol):
    """Turns a block of the input into an embedding."""

    @property
    def recipe(self) -> Recipe:
        """What was done."""

    @property
    def views(self) -> list[list[int]] | None:
        """The columns of each view, the most important first."""

    @property
    def genes(self) -> Array | None:
        """The genes that are read."""

    def __call__(self, block: sparse.csr_matrix) -> Array:
        """The embedding."""


@dataclass(frozen=True)
class Columns:
    """The leading columns of an embedding that is ready."""

    n: int
    recipe: Recipe
    views = genes = None

    def __call__(self, block: sparse.csr_matrix) -> Array:
        return block[:, : self.n].toarray()


@dataclass(frozen=True)
class Projection:
    """Turns a block of expression into principal components."""

    normaliser: Normaliser
    blocks: list[View]
    views: list[list[int]]
    recipe: Recipe

    @property
    def genes(self) -> Array:
        return self.normaliser.genes

    def __call__(self, block: sparse.csr_matrix) -> Array:
        values = self.normaliser(chosen := self.normaliser.choose(block))
        return np.hstack([view(chosen, values) for view in self.blocks] or [np.zeros((block.shape[0], 1), np.float32)])


@dataclass(frozen=True)
class Sample:
    """Some spots' expression, and how they lie."""

    spots: Array
    matrix: sparse.csr_matrix
    scaling: Scaling | None
    layout: Layout


@dataclass(frozen=True)
class GeneMasks:
    """The genes that may be chosen, and those that count at all, also towards a spot's total."""

    allowed: Array
    counted: Array

    @property
    def in_totals(self) -> Array:
        """A mask that keeps most genes names those to shun. One that keeps few is a choice, and all still count."""
        kept = self.allowed & self.counted
        return kept if kept.sum() > self.counted.sum() / 2 else self.counted


class Fitted(NamedTuple):
    """A projection, and what it makes of the sample that it was learnt on."""

    project: Projector
    embedding: Array


def fit_projection(
    given: Sample, masks: GeneMasks, recipe: Recipe, rng: np.random.Generator, kind: str | None = None
) -> Fitted:
    """Learn the way from expression to an embedding."""
    preset, allowed = recipe.preset, masks.allowed & masks.counted
    if recipe.normalization == "auto":
        recipe = replace(recipe, normalization=preset.normalization)
    values = judge_values(given.matrix, given.scaling, recipe.normalization, kind)
    recipe = replace(recipe, values=values.description)
    sample = values.decode(given.matrix)
    (mean, variance), spots, _ = column_sums(sample)
    counted = ((variance > 0) | (mean == 0)) * masks.in_totals.astype(np.float64)
    totals = row_totals(sample, counted) if values.linear else np.zeros(sample.shape[0])
    target = typical_total(totals)
    sctransform = recipe.normalization == "sctransform"
    done = "SCTransform v2" if sctransform else f"total counts to {target:g}, then log1p" if values.linear else "none"
    note(f"the values look like {values.description}; normalisation: {done}")

    usable = allowed & (variance > 0)
    common = usable & (spots >= max(preset.min_spots, MIN_MODELLED_SPOTS * sctransform))
    candidates = np.flatnonzero(common if common.any() else usable)
    if not len(candidates):  # all spots are equal, which the estimator reports if it matters
        normaliser = Normaliser(values, counted, target, np.flatnonzero(allowed)[:1])
        return Fitted(project := Projection(normaliser, [], [[0]], recipe), project(given.matrix))

    method = (
        first_possible(preset.gene_selections, given.layout)
        if recipe.gene_selection == "auto"
        else recipe.gene_selection
    )
    recipe = replace(recipe, gene_selection=method, n_top_genes=int(recipe.n_top_genes or preset.n_top_genes))
    genes, spatial = choose_genes(sample, Normaliser(values, counted, target, candidates), totals, given.layout, recipe)
    note(f"kept {len(genes)} of {sample.shape[1]} genes ({recipe.gene_selection})")
    model = fit_noise_model(sample, rng).of(genes) if sctransform else None
    normaliser = Normaliser(values, counted, target, genes, noise_model=model)
    normalised = normaliser(chosen := Chosen(select_columns(sample, genes), totals))
    if not sctransform:
        mean, variance = column_moments(normalised)
        normaliser = replace(normaliser, ceiling=(mean + CLIP * np.sqrt(variance)).astype(np.float32))
        normalised = normaliser.capped(normalised)
    recipe = replace(recipe, n_pcs=int(recipe.n_pcs or recipe.components.n_pcs))
    # Axes learnt from smoothed noise would look like tissue.
    layout = given.layout if spatial else replace(given.layout, graph=Graph.empty(len(totals)))
    views = fit_views(normaliser, chosen, normalised, layout, recipe, rng)
    return Fitted(Projection(normaliser, views.blocks, views.columns, recipe), views.embedding)
