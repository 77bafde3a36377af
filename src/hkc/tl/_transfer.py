"""Label a new section from an annotated one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scanpy import logging as logg
from scipy import sparse

from .. import _store
from .._checks import check_number, resolve_seed
from .._settings import scanpy_threads
from .._slots import check_anndata, target_of
from ..core.classify import classify
from ..core.parallel import thread_map
from ..core.tiles import Tile, cut_tiles
from ..core.wl import smooth
from ..pp._genes import neighbour_products
from ..pp._prepare import Layout, apply, chosen_rows, lay_out, learn_attributes, sample_of, source_of
from ..pp._projection import Projection, judge_values
from ..pp._sections import fit_correction
from ._again import allowed_genes, recipe_of

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from anndata import AnnData

    from .._types import Array, Seed
    from ..core.graph import Graph
    from ..pp._expression import Expression
    from ..pp._recipe import Recipe

MIN_SHARED_GENES = 10
_DEPARTURE_HOPS = 4


def transfer(
    query: AnnData,
    reference: AnnData,
    key: str = "hkc",
    *,
    layer: str | None = None,
    spatial_key: str | Sequence[str] = "spatial",
    library_key: str | None = None,
    mask_obs: str | Array | None = None,
    correct_sections: bool = True,
    tolerance: float = 3.0,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give the spots of `query` the regions, tree, colours and names of `reference`.

    Components are computed anew from the reference's expression of the genes that both have,
    matched by name, so the query may have a smaller panel. If the reference was clustered with
    `use_rep`, the query needs attributes in the same space under the same key.

    Parameters
    ----------
    query
        The new section or sections.
    reference
        Holds a result of :func:`hkc.tl.hkc`, and the data that it was made from. Not altered.
    key
        Where the result is in `reference`, and where it goes in `query`.
    layer, spatial_key, library_key, mask_obs
        As in :func:`hkc.tl.hkc`, for `query`.
    correct_sections
        Whether to align the query to the reference with Harmony.
    tolerance
        A spot resembles nothing if its neighbourhood departs from its region's mean expression
        by this many times more, in squared distance, than 99% of that region do in the reference.
        ``numpy.inf`` labels every spot.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets in `query` the same entries as :func:`hkc.tl.hkc` and :func:`annotate`. Spots that
    resemble nothing get a missing label, and True in ``.obs[key + "_unmatched"]``.
    """
    check_anndata(query, "query")
    result = _store.read(reference, key)
    tolerance, seed = check_number("tolerance", tolerance, 0, np.inf, closed=True), resolve_seed(random_state)
    if not result.sizes.any():
        raise ValueError(f"No spot of `reference` has a label in {key!r}. Pass the annotated section.")
    recipe = _transfer_recipe(recipe_of(result, reference))
    own = replace(recipe, layer=layer, spatial_key=spatial_key, library_key=library_key, connectivity_key=None)
    start = logg.info("transferring regions")
    rng, n_hops = np.random.default_rng(seed), result.params["n_hops"]
    with scanpy_threads(n_jobs):
        old = _Side.of(reference, np.flatnonzero(result.leaves >= 0), recipe, n_hops, rng)
        new = _Side.of(query, chosen_rows(query, mask_obs), own, n_hops, rng)
        project_old, project_new = _projections(old, new, recipe, allowed_genes(result, reference), rng)

        sections = old.layout.sections.astype(int), new.layout.sections.astype(int) + old.layout.n_sections
        correction = None
        if correct_sections and recipe.use_rep is None:
            samples = np.vstack([project_old(old.source.take(old.sample)), project_new(new.source.take(new.sample))])
            of_sample = np.r_[sections[0][old.sample], sections[1][new.sample]]
            correction = fit_correction(samples, of_sample, sections[1].max() + 1, seed)
        labels = result.leaves[old.layout.rows]
        found = classify(
            (apply(old.source, project_old, correction, sections[0]), old.layout.graph, labels),
            (apply(new.source, project_new, correction, sections[1]), new.layout.graph),
            views=project_old.views if isinstance(project_old, Projection) else None,
            n_hops=n_hops,
            rng=rng,
        )
        limits = _Limits.learn(old, project_old, labels, result.tree.n_leaves)
        strange = limits.exceeded(new, project_new, found.labels, tolerance)

    rows = new.layout.rows
    leaves, confidence, unmatched = (
        np.full(query.n_obs, -1, np.int32),
        np.zeros(query.n_obs),
        np.zeros(query.n_obs, bool),
    )
    leaves[rows], confidence[rows], unmatched[rows] = np.where(strange, -1, found.labels), found.confidence, strange
    read_as = {name: getattr(own, name) for name in ("layer", "spatial_key", "library_key", "connectivity_key")}
    moved = replace(
        result, leaves=leaves, confidence=confidence, unmatched=unmatched, params=result.params | read_as, parent=None
    )
    query = target_of(query, copy=copy)
    _store.clear(query, key)
    _store.write(query, key, moved)
    report = logg.warning if strange.mean() > 0.25 else logg.info
    report(f"{strange.sum()} of {len(rows)} spots resemble no region of the reference; see `tolerance`")
    logg.info("    finished", time=start, deep=f"added `.obs[{key!r}]` and `.obs['{key}_unmatched']`")
    return query if copy else None


def _transfer_recipe(recipe: Recipe) -> Recipe:
    """The default preprocessing, whatever found the regions: only their labels matter here."""
    normalization = "none" if recipe.normalization == "none" else "auto"
    n_pcs = recipe.n_pcs if recipe.use_rep else None
    return replace(
        recipe, kernel="fitted", preset=None, normalization=normalization, gene_selection="auto", n_pcs=n_pcs
    )


@dataclass(frozen=True)
class _Side:
    """The reference or the query."""

    adata: AnnData
    source: Expression
    layout: Layout
    sample: Array

    @classmethod
    def of(cls, adata: AnnData, rows: Array, recipe: Recipe, n_hops: int, rng: np.random.Generator) -> _Side:
        source, layout = source_of(adata, rows, recipe), lay_out(adata, rows, recipe, with_graph=n_hops > 0)
        return cls(adata, source, layout, sample_of(source, layout, recipe, rng))


def _projections(old: _Side, new: _Side, recipe: Recipe, allowed: Array, rng: np.random.Generator) -> tuple[Any, Any]:
    """For the reference and the query, the functions that lead into one space of attributes."""
    if recipe.use_rep is not None:
        if (width := old.source.matrix.shape[1]) != new.source.matrix.shape[1]:
            raise ValueError(
                f"The reference was clustered on {width} columns of {recipe.use_rep!r}, so the query needs the same."
            )
        project = learn_attributes(old.adata, old.source, old.layout, old.sample, recipe, allowed, rng)
        return project, project

    # A repeated name could be either gene, so it matches neither.
    ours, theirs = (pd.Series(range(s.adata.n_vars), s.adata.var_names) for s in (old, new))
    column = theirs[~theirs.index.duplicated(keep=False)].reindex(ours.index).fillna(-1).to_numpy(int)
    shared = (column >= 0) & ~ours.index.duplicated(keep=False)
    if (n := int((shared & allowed).sum())) < min(MIN_SHARED_GENES, allowed.sum()):
        raise ValueError(
            f"The query and the reference share only {n} gene names: the query has {list(theirs.index[:3])} and the "
            f"reference {list(ours.index[:3])}. Give both the same kind of `var_names`."
        )
    logg.info(f"    matched {n} genes by name")
    project = learn_attributes(
        old.adata, old.source, old.layout, old.sample, recipe, shared & allowed, rng, counted=shared
    )
    assert isinstance(project, Projection)
    normaliser = project.normaliser
    values = judge_values(new.source.take(new.sample), new.adata.var, recipe.normalization)
    if values.linear != normaliser.values.linear:
        raise ValueError(
            f"The reference holds {normaliser.values.description} and the query {values.description}, which cannot "
            "be brought to one scale. Give both as counts."
        )
    counted = np.zeros(new.adata.n_vars)
    counted[column[shared]] = normaliser.counted[shared]
    return project, replace(
        project, normaliser=replace(normaliser, values=values, counted=counted, genes=column[normaliser.genes])
    )


def _values(side: _Side, project: Callable[..., Array], nodes: Array) -> sparse.csr_matrix:
    block = side.source.take(nodes)
    return project.normaliser(block)[0] if isinstance(project, Projection) else sparse.csr_matrix(project(block))


@dataclass(frozen=True)
class _Limits:
    """Each region's mean expression in the reference, and how far its spots depart from it.

    This looks at the genes and not at the components, which are blind to what the reference lacks.
    """

    centres: Array
    limits: Array

    @classmethod
    def learn(cls, side: _Side, project: Callable[..., Array], labels: Array, k: int) -> _Limits:
        values, labels = _values(side, project, side.sample), labels[side.sample]
        members = [labels == leaf if (labels == leaf).any() else labels >= 0 for leaf in range(k)]
        centres = np.vstack([np.asarray(values[rows].mean(axis=0)) for rows in members])
        departures = _departures(values, side.layout.graph.subgraph(side.sample), centres, labels)
        return cls(
            centres,
            np.array([np.quantile(departures[rows], 0.99) for rows in members]).clip(np.quantile(departures, 0.99)),
        )

    def exceeded(self, side: _Side, project: Callable[..., Array], labels: Array, tolerance: float) -> Array:
        strange = np.zeros(len(labels), bool)

        def judge(tile: Tile) -> None:
            departures = _departures(_values(side, project, tile.nodes), tile.graph, self.centres, labels[tile.nodes])
            strange[tile.own] = departures[: len(tile.own)] > tolerance * np.maximum(
                self.limits[labels[tile.own]], 1e-12
            )

        thread_map(judge, cut_tiles(side.layout.graph, _DEPARTURE_HOPS + 1), "checking the fit")
        return strange


def _departures(values: sparse.csr_matrix, graph: Graph, centres: Array, labels: Array) -> Array:
    """The squared distance of each neighbourhood from its spot's region.

    It is the product of a spot's residual with its neighbours' residuals, in which counting
    noise cancels. So a shallower section does not look stranger. Without a graph it is the
    plain squared residual.
    """
    weights = graph.mean_operator() if graph.has_edges else sparse.identity(len(graph), np.float32, format="csr")
    along, rows = values @ centres.T, np.arange(len(labels))
    linked = np.diff(weights.indptr) > 0
    own = ((centres**2).sum(axis=1)[labels] - along[rows, labels]) * linked
    products = neighbour_products(values, weights)[1] - (weights @ along)[rows, labels] + own
    return smooth(products.astype(np.float32)[:, None], graph, _DEPARTURE_HOPS)[:, 0]
