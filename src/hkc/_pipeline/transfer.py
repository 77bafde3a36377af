"""Label a new section from an annotated one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc._data.result import Finer
from hkc._pipeline.main import among_all, lay_out, stored_recipe
from hkc.core.batches.correction import BatchSample, estimate_correction
from hkc.core.clustering.novelty import Limits
from hkc.core.expression.attributes import open_source, project_all
from hkc.core.expression.matching import Side, shared_projectors
from hkc.core.expression.recipe import Recipe
from hkc.core.model.known import follow_tree
from hkc.core.options import Request, resolve_options
from hkc.core.space.graph import Graph, Points

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._data.input import Input
    from hkc._data.result import Result
    from hkc._types import Array


def transfer_regions(
    reference: Input, query: Input, result: Result, *, correct: bool, tolerance: float, seed: int
) -> Result:
    """`result`, moved to the spots of `query`."""
    # The default preprocessing, whatever found the regions: only their labels matter here.
    rng, n_hops, stored = np.random.default_rng(seed), result.params["n_hops"], stored_recipe(result)
    options = resolve_options(Request(n_hops=n_hops), len(reference.rows))
    recipe = Recipe(
        options.kind.components,
        n_pcs=stored.n_pcs if reference.slots.use_rep else None,
        normalization="none" if stored.normalization == "none" else "auto",
        n_top_genes=stored.n_top_genes,
    )

    def side(given: Input) -> Side:
        layout = lay_out(given, recipe.preset, options)
        source, sample = open_source(given.source, layout, recipe, rng)
        return Side(source, layout, sample)

    old, new = side(reference), side(query)
    project_old, project_new = shared_projectors(old, new, recipe, rng)
    known = Points(project_all(old.source.expression, project_old), old.layout.graph, project_old.views)
    unknown = Points(project_all(new.source.expression, project_new), new.layout.graph, project_old.views)
    if correct and project_old.recipe.correct_sections:
        known, unknown = _aligned((known, unknown), (old.layout.batches, new.layout.batches), rng)
    labels = result.leaves[reference.rows]
    whole = result.whole
    found = follow_tree(known, whole.leaves[reference.rows], result.tree, whole.tree, unknown, n_hops, rng)
    regions = whole.tree.cut(result.tree.n_leaves).region[found.labels]
    strange = Limits.learn(old.sample, project_old, labels, result.tree.n_leaves).exceeded(
        new, project_new, regions, tolerance
    )
    return replace(
        result,
        leaves=among_all(query, np.where(strange, -1, regions), -1),
        finer=result.finer and Finer(whole.tree, among_all(query, np.where(strange, -1, found.labels), -1)),
        confidence=among_all(query, found.confidence, np.nan),
        unmatched=among_all(query, strange, False),
        params=result.params | query.slots.params,
        comparison=None,
        parent=None,
    )


def _aligned(sides: Sequence[Points], batches: Sequence[Array], rng: np.random.Generator) -> list[Points]:
    """The reference and the query, corrected as the batches of one study."""
    old, new = (BatchSample.draw(points, codes, rng) for points, codes in zip(sides, batches, strict=True))
    graph = Graph.from_clean(sparse.block_diag([old.points.graph.to_matrix(), new.points.graph.to_matrix()], "csr"))
    first = batches[0].max() + 1
    both = Points(np.vstack([old.points.values, new.points.values]), graph, old.points.views)
    correction = estimate_correction(BatchSample(both, np.r_[old.batches, new.batches + first]))
    return [
        replace(points, values=correction.apply(points.values, codes + offset))
        for points, codes, offset in zip(sides, batches, (0, first), strict=True)
    ]
