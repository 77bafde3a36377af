"""Label a new section from an annotated one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc import __version__
from hkc._data.annotation.base import Annotation
from hkc._data.result.base import Finer
from hkc._pipeline.attributes import learn
from hkc._pipeline.batches import corrected
from hkc._pipeline.main import among_all, lay_out, stored_recipe
from hkc._pipeline.modalities import with_modalities
from hkc.core.clustering.novelty import Limits
from hkc.core.clustering.request import Request
from hkc.core.compute.arrays import stacked
from hkc.core.default.known import follow_tree
from hkc.core.expression.attributes import open_source, project_all
from hkc.core.expression.matching import Pair, Side
from hkc.core.learning.learner import Learner
from hkc.core.methods import choose_method
from hkc.core.space.graph import Points

if TYPE_CHECKING:
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.clustering.labels import Labelled
    from hkc.core.space.layout import Layout


def transfer_regions(
    reference: Input, query: Input, result: Result, *, correct: bool, tolerance: float, seed: int
) -> Result:
    """`result`, moved to the spots of `query`. The two are described as the sections of one study."""
    # The default preprocessing, whatever found the regions: only their labels matter here.
    rng, n_hops, recipe = np.random.default_rng(seed), result.params["n_hops"], stored_recipe(result).as_default()
    method = choose_method(Request(n_hops=n_hops), len(reference.rows))

    def side(input: Input) -> Side:
        layout = lay_out(input, recipe.preset, method)
        source, sample = open_source(input.source, layout, recipe, rng)
        return Side(source, layout, sample)

    old, new, n = side(reference), side(query), len(reference.rows)
    pair, recipe = Pair.of(old, new, recipe.normalization), replace(recipe, correct_sections=correct)
    fitted, effects = learn(pair.source, pair.sample, replace(recipe, normalization=pair.normalization), rng)
    ours, theirs = pair.projectors(fitted.project)
    layout = old.layout.beside(new.layout)
    values = stacked(project_all(old.source.expression, ours), project_all(new.source.expression, theirs))
    points = corrected(Points(values, layout.graph, ours.views), layout.batches, effects, rng)
    if query.modalities:
        by_name = {own.name: own for own in reference.modalities}
        both = [by_name[own.name].beside(own) for own in query.modalities]
        points = with_modalities(points, both, layout, recipe, seed).points

    whole, k = result.whole, result.tree.n_leaves
    known = replace(points, values=points.values[:n], graph=old.layout.graph)
    unknown = replace(points, values=points.values[n:], graph=new.layout.graph)
    found = follow_tree(known, whole.leaves[reference.rows], result.tree, whole.tree, unknown, n_hops, rng)
    regions = whole.tree.cut(k).region[found.labels]
    limits = Limits.learn(old.sample, ours, result.leaves[reference.rows], k)
    strange = limits.exceeded(new, theirs, regions, tolerance, with_effect=effects is not None)
    finest = among_all(query, np.where(strange, -1, found.labels), -1)
    moved = replace(
        result,
        leaves=among_all(query, np.where(strange, -1, regions), -1),
        finer=result.finer and Finer(whole.tree, finest),
        confidence=among_all(query, found.confidence, np.nan),
        unmatched=among_all(query, strange, False),
        params=result.params | query.slots.params,
        annotation=Annotation.empty(query.n_obs),
        version=__version__,
        comparison=None,
        parent=None,
    )
    if not result.is_annotated:
        return moved
    empty = Annotation.empty(query.n_obs, (annotation := result.annotation).names)
    if (by_leaf := _names_by_leaf(result)) is not None:
        return moved.annotated(replace(empty, branches=by_leaf[finest]))
    leaves = np.r_[whole.leaves[reference.rows], found.labels]
    names, confidence = _learn_names(annotation.shown[reference.rows], points, layout, leaves, n_hops, seed)
    learnt = among_all(query, np.where(strange, -1, names).astype(np.int16), -1)
    return moved.annotated(replace(empty, learnt=learnt, confidence=among_all(query, confidence * ~strange, np.nan)))


def _names_by_leaf(result: Result) -> Array | None:
    """If only branches were named, the name of each finest leaf, and then -1."""
    annotation, whole = result.annotation, result.whole
    names = annotation.shared(annotation.branches, whole.leaves, whole.tree.n_leaves)
    by_leaf = np.array([annotation.names.codes[name] for name in (*names, "")], np.int16)
    return by_leaf if (by_leaf[whole.leaves] == annotation.shown).all() else None


def _learn_names(known: Array, points: Points, layout: Layout, leaves: Array, n_hops: int, seed: int) -> Labelled:
    """The names of the later spots, with those of the first as marks. To have no name is one more."""
    codes, marks = np.unique(known, return_inverse=True)
    unsaid = np.full(len(leaves), -1)
    found = Learner.prepare(points, layout, leaves, n_hops, seed).spread(
        np.r_[marks, unsaid[len(marks) :]], unsaid, max(len(codes), 2)
    )
    return found._replace(
        labels=np.resize(codes, 2 + len(codes))[found.labels[len(marks) :]], confidence=found.confidence[len(marks) :]
    )
