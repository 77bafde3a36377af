"""From an input to its graph and its embedding, less the batches' effects."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data.result.base import from_params
from hkc._pipeline.batches import can_be_corrected, corrected, find_effects
from hkc.core.compute.progress import note
from hkc.core.expression.recipe import Preset, Recipe, preset_of
from hkc.core.expression.source import learn_projection, open_source, project_rest
from hkc.core.methods import components_of
from hkc.core.modalities.joint import SAMPLE_SIZE, Block, Joint, components, join, signal, spatial_axes
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.space.graph import Graph, Layout, Points
from hkc.core.space.neighbours import adopt_graph, build_graph, narrowed
from hkc.core.space.sections import link_planes, with_seams

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._data.read.input import Input
    from hkc._types import Array
    from hkc.core.expression.projection import Fitted, Sample
    from hkc.core.expression.source import Source
    from hkc.core.modalities.kinds import Modality


@dataclass(frozen=True)
class Embedding:
    """Points to cluster, the genes behind them, and what was done."""

    points: Points
    genes: Array | None
    #: The mask of the genes that some batches lack.
    unshared: Array | None
    recipe: Recipe
    #: With further modalities, the share of each, the expression's first.
    shares: Array | None
    sample: Sample


def stored_recipe(params: Mapping[str, Any]) -> Recipe:
    """The recipe that a result with these parameters was made with."""
    return from_params(
        Recipe, params, components=components_of(params["kernel"]), preset=preset_of(params.get("preset"))
    )


def build_layout(input: Input, preset: Preset, *, spatial: bool, directed: bool = False) -> Layout:
    """Adopt the stored graph, or build one. `directed` says whether a stored graph keeps its directions."""
    batches = input.batches.codes.astype(np.int32)
    if not spatial:
        return Layout(input.sections, Graph.empty(len(input.rows)), input.xy, batches)
    if input.stored_graph is None:
        assert input.xy is not None
        if preset.directed:
            graph = build_graph(input.xy, input.sections, directed=True)
        elif (stack := link_planes(input.xy, input.sections)) is not None:
            graph, batches = stack.graph, batches if input.slots.batch_key else stack.runs
        else:
            graph = with_seams(build_graph(input.xy, input.sections), input.xy, input.sections, batches)
        note(f"built a spatial graph with {len(graph.indices) / len(graph):.1f} neighbours a spot")
    else:
        graph = adopt_graph(input.stored_graph, input.sections, directed=directed)
        note(f"using the graph in `.obsp[{input.slots.connectivity_key!r}]`")
        if graph.pace < 1:
            graph = graph if input.xy is None else narrowed(graph, input.xy, input.sections)
            note(
                "it is wide, so "
                + ("a hop is a shorter step" if graph.pace < 1 else "only its edges between adjacent spots count")
            )
    return Layout(input.sections, graph, input.xy, batches)


def embed(input: Input, layout: Layout, recipe: Recipe, seed: int) -> Embedding:
    """The components of all spots."""
    rng = np.random.default_rng([seed, 1])
    source, sample = open_source(input.source, layout, recipe, rng)
    fitted, effects = _fit_projection(source, sample, recipe, rng)
    project = fitted.project
    points = Points(project_rest(source.expression, sample, fitted), layout.graph, project.views)
    points, shares = corrected(points, layout.batches, effects, rng), None
    if input.modalities:
        points, shares = with_modalities(points, input.modalities, layout, recipe, seed)
    done = replace(project.recipe, correct_sections=(recipe if input.modalities else project.recipe).correct_sections)
    return Embedding(points, project.genes, source.expression.ignored, done, shares, sample)


def _fit_projection(
    source: Source, sample: Sample, recipe: Recipe, rng: np.random.Generator
) -> tuple[Fitted, list[float] | None]:
    """Also the size of the batches' effect on each view, if they have one. Genes are then chosen within batches."""
    fitted = learn_projection(source, sample, recipe, rng)
    points = Points(fitted.embedding, sample.layout.graph, fitted.project.views)
    batches = np.unique(sample.layout.batches, return_inverse=True)[1]
    if (effects := find_effects(points, batches, fitted.project.recipe.correct_sections, rng)) is None:
        return fitted, None
    source = replace(source, kind=fitted.project.recipe.values)
    within = learn_projection(source, sample, replace(recipe, within_batches=True), rng)
    points = Points(within.embedding, sample.layout.graph, within.project.views)
    return (within, effects) if can_be_corrected(points, batches, recipe.correct_sections) else (fitted, None)


def with_modalities(points: Points, modalities: list[Modality], layout: Layout, recipe: Recipe, seed: int) -> Joint:
    """Each counts by its spatial signal."""
    rng = np.random.default_rng([seed, 4])
    blocks = [_block(modality, layout, recipe, rng) for modality in modalities]
    joint = join(points, blocks, rng, by_views=recipe.components.second_view)
    names = [EXPRESSION, *(modality.name for modality in modalities)]
    note("shares: " + ", ".join(f"{name} {share:.2f}" for name, share in zip(names, joint.shares, strict=True)))
    for modality, block in zip(modalities, blocks, strict=True):
        if modality.share and not len(block.signal):
            warnings.warn(f"{modality.name!r} shows no spatial signal here, so it gets no share.", stacklevel=2)
    return joint


def _block(modality: Modality, layout: Layout, recipe: Recipe, rng: np.random.Generator) -> Block:
    present, n = modality.present, len(layout.graph)
    if len(present) < 2:
        return Block(np.zeros((n, 0), np.float32), np.zeros(0), modality.share)
    note(
        f"{modality.name!r} holds {modality.kind.name}" + f", which {n - len(present)} spots lack" * (len(present) < n)
    )
    own = layout if len(present) == n else layout.of(present)
    points, batches = Points(components(modality, rng), own.graph), np.unique(own.batches, return_inverse=True)[1]
    if modality.kind.measured:
        points = corrected(points, batches, find_effects(points, batches, recipe.correct_sections, rng), rng)
    sample = points.of(own.graph.sample(SAMPLE_SIZE, rng))
    axes = spatial_axes(sample.values, sample.graph)
    values = np.full((n, axes.shape[1]), np.nan, np.float32)
    values[present] = points.values @ axes
    signals = signal(sample.values @ axes, sample.graph) if axes.size else np.zeros(0)
    return Block(values, signals, modality.share, modality.categorical)
