"""The main call's way from input to result, as `docs/method.md` tells it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data.annotation.base import Annotation
from hkc._data.display.colours import tree_colours
from hkc._data.result.base import Finer, Result, from_params
from hkc._pipeline.attributes import describe
from hkc._pipeline.batches import warn_if_regions_are_batches
from hkc._pipeline.depth import warn_if_a_region_is_shallow
from hkc.core.clustering.request import Request
from hkc.core.compute.progress import note
from hkc.core.expression.attributes import Attributes
from hkc.core.expression.recipe import Recipe
from hkc.core.expression.values import COUNTS
from hkc.core.kernels.features import set_sizes
from hkc.core.methods import choose_method, components_of
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.presets import Preset, preset_of
from hkc.core.space.graph import Graph
from hkc.core.space.layout import Layout
from hkc.core.space.neighbours import adopt_graph, build_graph, narrowed
from hkc.core.space.overlay import warn_if_overlaid
from hkc.core.space.seams import with_seams
from hkc.core.space.stack import link_planes, planes_of
from hkc.core.space.wl import wl_embedding

if TYPE_CHECKING:
    from hkc._data.read.input import Input
    from hkc._types import Array
    from hkc.core.clustering.model import Method, Model


def find_regions(input: Input, recipe: Recipe, method: Method) -> Result:
    """Link neighbours, make attributes, and cluster them."""
    layout = lay_out(input, recipe.preset, method)
    attributes = _checked(input, layout, recipe, method)
    model = method.fit(attributes.points)
    if layout.batches.any():
        warn_if_regions_are_batches(model.labels, layout.batches)
    if attributes.sample is not None and attributes.recipe.values == COUNTS.description:
        warn_if_a_region_is_shallow(attributes.sample, model.labels)
    return _result(input, attributes, model)


def embed(input: Input, recipe: Recipe, method: Method) -> Array:
    """The WL embedding, with NaN for left-out spots."""
    points = _checked(input, lay_out(input, recipe.preset, method), recipe, method).points
    return among_all(input, wl_embedding(np.asarray(points.values), points.graph, method.n_hops or 0), np.nan)


def _checked(input: Input, layout: Layout, recipe: Recipe, method: Method) -> Attributes:
    attributes = describe(input, layout, recipe, method.random_state)
    if not input.sections.any() and input.xy is not None and planes_of(input.xy, input.sections) is None:
        warn_if_overlaid(attributes.points, input.xy, input.groupings)
    return attributes


def lay_out(input: Input, preset: Preset, method: Method) -> Layout:
    """Adopt the stored graph, or build one."""
    batches = input.batches.codes.astype(np.int32)
    if method.n_hops == 0:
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
        graph = adopt_graph(input.stored_graph, input.sections, directed=method.directed)
        note(f"using the graph in `.obsp[{input.slots.connectivity_key!r}]`")
        if graph.pace < 1:
            graph = graph if input.xy is None else narrowed(graph, input.xy, input.sections)
            note(
                "it is wide, so "
                + ("a hop is a shorter step" if graph.pace < 1 else "only its edges between adjacent spots count")
            )
    return Layout(input.sections, graph, input.xy, batches)


def stored_recipe(result: Result) -> Recipe:
    """The recipe that `result` was made with."""
    components = components_of(result.params["kernel"])
    return from_params(Recipe, result.params, components=components, preset=preset_of(result.params.get("preset")))


def stored_method(result: Result, n: int, **fresh: Any) -> Method:
    """The method of `result` for `n` other spots. τ and the subset held for its own spots only."""
    return choose_method(from_params(Request, result.params, tau="auto", subset_size="auto", **fresh), n)


def among_all(input: Input, values: Array, missing: float) -> Array:
    """The values of the spots that took part, among all spots."""
    out = np.full((input.n_obs, *values.shape[1:]), missing, values.dtype)
    out[input.rows] = values
    return out


def _result(input: Input, attributes: Attributes, model: Model) -> Result:
    names, allowed = input.source.names.to_numpy(), input.source.masks.allowed
    genes = {} if attributes.genes is None else {"used": names[attributes.genes]}
    genes |= {} if attributes.unshared is None else {"unshared": names[attributes.unshared]}
    modalities = None
    if attributes.shares is not None:
        kinds = ["missing" if not len(own.present) else own.kind.name for own in input.modalities]
        first = attributes.recipe.values or ("missing" if input.source.absent else "features")
        titles = [EXPRESSION, *(own.name for own in input.modalities)]
        modalities = pd.DataFrame({"modality": titles, "kind": [first, *kinds], "share": attributes.shares})
    k, labels = model.level.tree.n_leaves, model.labels
    touching = attributes.points.graph.edges_between(labels, k) > 0
    return Result(
        modalities=modalities,
        annotation=Annotation.empty(input.n_obs),
        tree=model.level.tree,
        leaves=among_all(input, labels, -1),
        confidence=among_all(input, model.found.confidence, np.nan),
        finer=Finer(model.tree, among_all(input, model.found.labels, -1))
        if model.tree.n_leaves > len(model.means)
        else None,
        labels=[str(leaf) for leaf in range(model.level.tree.n_leaves)],
        colours=tree_colours(model.level.tree, touching, set_sizes(labels, k)),
        params=model.params | input.slots.params | attributes.recipe.params,
        evidence=None if model.evidence is None else pd.DataFrame(model.evidence),
        genes=genes | ({} if allowed.all() else {"allowed": names[allowed]}),
    )
