"""Label a new section from an annotated one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._data.result import Finer
from hkc._pipeline.main import lay_out, spread, stored_recipe
from hkc.core.clustering.novelty import Limits
from hkc.core.expression.attributes import draw_sample, project_all
from hkc.core.expression.batches import fit_correction
from hkc.core.expression.matching import Side, shared_projectors
from hkc.core.expression.recipe import Recipe
from hkc.core.model.known import follow_tree
from hkc.core.options import Request, resolve_options
from hkc.core.space.graph import Points

if TYPE_CHECKING:
    from hkc._data.input import Input
    from hkc._data.result import Result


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
        source = given.source.restored(recipe.normalization)
        return Side(source, layout, draw_sample(source.expression, layout, recipe, rng))

    old, new = side(reference), side(query)
    project_old, project_new = shared_projectors(old, new, recipe, rng)
    sections = reference.sections.astype(int), query.sections.astype(int) + old.layout.n_sections
    correction = None
    if correct and project_old.recipe.correct_sections:
        samples = np.vstack([project_old(old.sample.matrix.copy()), project_new(new.sample.matrix.copy())])
        of_sample = np.r_[sections[0][old.sample.spots], sections[1][new.sample.spots]]
        correction = fit_correction(samples, of_sample, sections[1].max() + 1, seed)
    labels = result.leaves[reference.rows]
    known = Points(
        project_all(old.source.expression, project_old, correction, sections[0]), old.layout.graph, project_old.views
    )
    unknown = Points(project_all(new.source.expression, project_new, correction, sections[1]), new.layout.graph)
    whole = result.whole
    found = follow_tree(known, whole.leaves[reference.rows], result.tree, whole.tree, unknown, n_hops, rng)
    regions = whole.tree.cut(result.tree.n_leaves).region[found.labels]
    strange = Limits.learn(old.sample, project_old, labels, result.tree.n_leaves).exceeded(
        new, project_new, regions, tolerance
    )
    return replace(
        result,
        leaves=spread(query, np.where(strange, -1, regions), -1),
        finer=result.finer and Finer(whole.tree, spread(query, np.where(strange, -1, found.labels), -1)),
        confidence=spread(query, found.confidence, np.nan),
        unmatched=spread(query, strange, False),
        params=result.params | query.slots.params,
        parent=None,
    )
