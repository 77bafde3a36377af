"""From an AnnData to what the estimator takes, without altering the AnnData."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scanpy import logging as logg

from .. import _slots
from .._checks import MAX_PCS
from ..core.graph import Graph
from ..core.tiles import is_lazy
from ._expression import Expression
from ._graph import adopt_graph, build_graph, warn_if_overlaid
from ._projection import Projection, fit_projection
from ._sections import Correction, fit_correction

if TYPE_CHECKING:
    from collections.abc import Callable

    from anndata import AnnData
    from scipy import sparse

    from .._types import Array
    from ._recipe import Recipe

#: Genes and components are learnt from about this many values, so sparse data gives more spots.
_SAMPLE_VALUES = 3_000_000
_SAMPLE_SPOTS = (10_000, 100_000)


@dataclass(frozen=True)
class Layout:
    """The spots that take part, by their row, and how they lie."""

    rows: Array
    sections: Array
    graph: Graph
    xy: Array | None

    @property
    def n_sections(self) -> int:
        """The number of sections."""
        return int(self.sections.max()) + 1


@dataclass(frozen=True)
class Attributes:
    """Node attributes, the columns of each view, and the genes behind them."""

    values: Any
    views: list[list[int]] | None
    genes: Array | None


def chosen_rows(adata: AnnData, mask_obs: Any) -> Array:
    """The spots that `mask_obs` keeps and that lie in the tissue."""
    mask, outside = _slots.as_mask(adata.obs, mask_obs, "obs"), _slots.outside_tissue(adata)
    if outside.any():
        logg.info(f"    left out {outside.sum()} spots with `in_tissue == 0`")
    if not len(rows := np.flatnonzero(mask & ~outside)):
        raise ValueError("All spots have `in_tissue == 0`. Fix or drop that column of `.obs`.")
    return rows


def lay_out(adata: AnnData, rows: Array, recipe: Recipe, *, with_graph: bool = True, directed: bool = False) -> Layout:
    """Check the positions and sections of `rows`, and find or build their graph."""
    sections = _slots.sections(adata, recipe.library_key, rows).codes
    key = recipe.connectivity_key
    if key is None and (default := f"{recipe.spatial_key}_connectivities") in adata.obsp:
        key = default
    elif f"{key}_connectivities" in adata.obsp and key not in adata.obsp:
        key = f"{key}_connectivities"
    stored = None if key is None else _slots.look_up(adata.obsp, key, "connectivity_key", ".obsp")
    needed = with_graph and stored is None
    xy = (
        _slots.coordinates(adata, recipe.spatial_key, rows)
        if needed or _slots.has_coordinates(adata, recipe.spatial_key)
        else None
    )

    if not with_graph:
        return Layout(rows, sections, Graph.empty(len(rows)), xy)
    if stored is None:
        assert xy is not None
        graph = build_graph(xy, sections, directed=recipe.preset == "paper")
        logg.info(f"    built a spatial graph with {len(graph.indices) / len(rows):.1f} neighbours a spot")
    else:
        graph = adopt_graph(stored, adata.n_obs, rows, sections, directed=directed or not recipe.fitted)
        recipe.connectivity_key = key
        logg.info(f"    using the graph in `.obsp[{key!r}]`")
    if recipe.library_key is None and xy is not None:
        warn_if_overlaid(graph, xy, adata.obs, rows)
    return Layout(rows, sections, graph, xy)


def source_of(adata: AnnData, rows: Array, recipe: Recipe) -> Expression:
    """The expression, or the attributes that `use_rep` names."""
    if recipe.use_rep is None:
        return Expression.of(adata, recipe.layer, rows)
    if recipe.use_rep == "X":
        matrix = Expression.of(adata, recipe.layer).matrix
    else:
        matrix = _slots.look_up(adata.obsm, recipe.use_rep, "use_rep", ".obsm")
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix if is_lazy(matrix) else np.asarray(matrix)
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"`use_rep={recipe.use_rep!r}` must have one row a spot and some columns, got shape {matrix.shape}."
        )
    width = matrix.shape[1]
    if recipe.n_pcs is None and width > 5 * MAX_PCS:
        raise ValueError(
            f"`use_rep={recipe.use_rep!r}` has {width} columns, and the limit is {5 * MAX_PCS}. Reduce it first."
        )
    return Expression(matrix, rows, f".obsm[{recipe.use_rep!r}]")


def sample_of(source: Expression, layout: Layout, recipe: Recipe, rng: np.random.Generator) -> Array:
    """The spots from which genes and components are learnt."""
    published = recipe.preset or recipe.normalization == "sctransform" or recipe.gene_selection.startswith("spark")
    if published and not is_lazy(source.matrix):
        return np.arange(len(source))
    size = int(np.clip(_SAMPLE_VALUES / source.values_per_row(), *_SAMPLE_SPOTS))
    return layout.graph.sample(max(size, 1000 * layout.n_sections), rng)


def learn_attributes(
    adata: AnnData,
    source: Expression,
    layout: Layout,
    sample: Array,
    recipe: Recipe,
    allowed: Array,
    rng: np.random.Generator,
    counted: Array | None = None,
) -> Callable[[sparse.csr_matrix], Array]:
    """The function from a block of `source` to its attributes. `counted` masks the genes in a spot's total."""
    if recipe.use_rep is not None:
        width = source.matrix.shape[1]
        n_pcs = min(recipe.n_pcs or (30 if "pca" in recipe.use_rep.lower() else width), width)
        recipe.n_pcs = n_pcs if n_pcs <= MAX_PCS else None
        logg.info(f"    using {n_pcs} columns of `{source.place}`")
        return partial(_leading_columns, n_pcs)
    space = layout.graph.subgraph(sample), None if layout.xy is None else layout.xy[sample], layout.sections[sample]
    return fit_projection(source.take(sample), adata.var, allowed, space, recipe, rng, counted)


def _leading_columns(n: int, block: sparse.csr_matrix) -> Array:
    return block[:, :n].toarray()


def _apply(
    project: Callable[..., Array], correction: Correction | None, block: sparse.csr_matrix, sections: Array
) -> Array:
    return project(block) if correction is None else correction(project(block), sections)


def apply(source: Expression, project: Callable[..., Array], correction: Correction | None, sections: Array) -> Any:
    """The attributes of all spots of `source`."""
    width = project(source.take(np.arange(1))).shape[1]
    return source.map(partial(_apply, project, correction), width, sections)


def make_attributes(
    adata: AnnData, source: Expression, layout: Layout, recipe: Recipe, allowed: Array, seed: int
) -> Attributes:
    """Do what the user has not done yet, and record it in `recipe`."""
    rng = np.random.default_rng([seed, 1])
    sample = sample_of(source, layout, recipe, rng)
    project = learn_attributes(adata, source, layout, sample, recipe, allowed, rng)
    correction = None
    # Attributes that the user names are used as they are.
    recipe.correct_sections = bool(recipe.correct_sections and layout.n_sections > 1 and recipe.use_rep is None)
    if recipe.correct_sections:
        correction = fit_correction(project(source.take(sample)), layout.sections[sample], layout.n_sections, seed)
        logg.info(f"    corrected {layout.n_sections} sections with Harmony")
    values = apply(source, project, correction, layout.sections)
    if isinstance(project, Projection):
        return Attributes(values, project.views, project.normaliser.genes)
    return Attributes(values, None, None)
