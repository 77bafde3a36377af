"""From expression to node attributes, less the batches' effects."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.batches.correction import Batches, effect_sizes, find_correction
from hkc.core.compute.progress import note
from hkc.core.expression.attributes import Attributes, learn_projection, open_source, project_rest
from hkc.core.space.autocorrelation import is_spatial
from hkc.core.space.graph import Points, centred_within

if TYPE_CHECKING:
    from hkc._data.input import Input
    from hkc._types import Array
    from hkc.core.expression.attributes import Source
    from hkc.core.expression.projection import Fitted, Sample
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.layout import Layout


class Learnt(NamedTuple):
    """A projection, and the size of the batches' effect on each of its views if they have one."""

    fitted: Fitted
    effects: list[float] | None


def describe(given: Input, layout: Layout, recipe: Recipe, seed: int) -> Attributes:
    """The attributes of all spots."""
    rng = np.random.default_rng([seed, 1])
    source, sample = open_source(given.source, layout, recipe, rng)
    fitted, effects = learn(source, sample, recipe, rng)
    project, n_batches = fitted.project, len(given.batches.categories)
    points = Points(project_rest(source.expression, sample, fitted), layout.graph, project.views)
    correct = n_batches > 1 and project.recipe.correct_sections
    return Attributes(
        corrected(points, layout.batches, effects, rng),
        project.genes,
        source.expression.ignored,
        replace(project.recipe, correct_sections=correct),
    )


def learn(source: Source, sample: Sample, recipe: Recipe, rng: np.random.Generator) -> Learnt:
    """Where batches have an effect, genes and components are chosen again, by what varies within them."""
    fitted = learn_projection(source, sample, recipe, rng)
    points = Points(fitted.attributes, sample.layout.graph, fitted.project.views)
    batches = np.unique(sample.layout.batches, return_inverse=True)[1]
    if (effects := find_effects(points, batches, fitted.project.recipe.correct_sections, rng)) is None:
        return Learnt(fitted, None)
    source = replace(source, kind=fitted.project.recipe.values)
    return Learnt(learn_projection(source, sample, replace(recipe, within_batches=True), rng), effects)


def find_effects(points: Points, batches: Array, correct: bool | str, rng: np.random.Generator) -> list[float] | None:
    """The size of the batches' effect on each view; None if they are to be left as they are."""
    if not (correct and batches.any()):
        return None
    effects = [np.inf] if correct == "always" else effect_sizes(Batches.measure(points, batches, rng), points.columns)
    if effects is None:
        note(f"{batches.max() + 1} batches need no correction")
    elif correct != "always" and points.graph.has_edges and not _have_regions(points, batches):
        warnings.warn(
            "The batches share no region, and show none of their own, so a batch effect cannot be told from other "
            "tissue, and they are left as they are. If they hold the same kinds of tissue, pass "
            "`correct_sections='always'`. If they have no batch effect, pass `correct_sections=False`.",
            stacklevel=6,
        )
        return None
    else:
        note(f"correcting {batches.max() + 1} batches")
    return effects


def _have_regions(points: Points, batches: Array) -> bool:
    own = centred_within(points.values, batches)
    return is_spatial([own[:, columns] for columns in points.columns], points.graph)


def corrected(points: Points, batches: Array, effects: list[float] | None, rng: np.random.Generator) -> Points:
    """`points` without effects of these sizes."""
    if effects is None:
        return points
    measured, views = Batches.measure(points, batches, rng), points.columns
    return find_correction(measured, views, np.resize(effects, len(views)).tolist()).apply(points, batches)
