"""Add the further modalities to the attributes of the expression."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from hkc._pipeline.batches import corrected, find_effects
from hkc.core.compute.progress import note
from hkc.core.modalities.joint import Block, Joint, join
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.modalities.signal import SAMPLE_SIZE, components, signal, spatial_axes
from hkc.core.space.graph import Points

if TYPE_CHECKING:
    from hkc.core.expression.recipe import Recipe
    from hkc.core.modalities.kinds import Modality
    from hkc.core.space.layout import Layout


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
