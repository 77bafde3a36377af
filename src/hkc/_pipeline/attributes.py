"""From expression to node attributes, less the batches' effects."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc._pipeline.batches import can_be_corrected, corrected, find_effects
from hkc._pipeline.modalities import with_modalities
from hkc.core.expression.attributes import Attributes, learn_projection, open_source, project_rest
from hkc.core.space.graph import Points

if TYPE_CHECKING:
    from hkc._data.read.input import Input
    from hkc.core.expression.attributes import Source
    from hkc.core.expression.projection import Fitted, Sample
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.layout import Layout


class Learnt(NamedTuple):
    """A projection, and the size of the batches' effect on each of its views if they have one."""

    fitted: Fitted
    effects: list[float] | None


def describe(input: Input, layout: Layout, recipe: Recipe, seed: int) -> Attributes:
    """The attributes of all spots."""
    rng = np.random.default_rng([seed, 1])
    source, sample = open_source(input.source, layout, recipe, rng)
    fitted, effects = learn(source, sample, recipe, rng)
    project = fitted.project
    points = Points(project_rest(source.expression, sample, fitted), layout.graph, project.views)
    points, shares = corrected(points, layout.batches, effects, rng), None
    if input.modalities:
        points, shares = with_modalities(points, input.modalities, layout, recipe, seed)
    correct = bool(layout.batches.any()) and (recipe if input.modalities else project.recipe).correct_sections
    done = replace(project.recipe, correct_sections=correct)
    return Attributes(points, project.genes, source.expression.ignored, done, shares, sample)


def learn(source: Source, sample: Sample, recipe: Recipe, rng: np.random.Generator) -> Learnt:
    """Where batches have an effect, genes and components are chosen again, by what varies within them."""
    fitted = learn_projection(source, sample, recipe, rng)
    points = Points(fitted.attributes, sample.layout.graph, fitted.project.views)
    batches = np.unique(sample.layout.batches, return_inverse=True)[1]
    if (effects := find_effects(points, batches, fitted.project.recipe.correct_sections, rng)) is None:
        return Learnt(fitted, None)
    source = replace(source, kind=fitted.project.recipe.values)
    within = learn_projection(source, sample, replace(recipe, within_batches=True), rng)
    points = Points(within.attributes, sample.layout.graph, within.project.views)
    return (
        Learnt(within, effects) if can_be_corrected(points, batches, recipe.correct_sections) else Learnt(fitted, None)
    )
