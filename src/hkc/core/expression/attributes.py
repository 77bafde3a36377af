"""The attributes of all spots, learnt from a sample of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._checks import MAX_PCS
from hkc.core.compute.arrays import is_lazy
from hkc.core.compute.progress import note
from hkc.core.expression.batches import Correction, fit_correction
from hkc.core.expression.projection import Columns, GeneMasks, Projector, Sample, fit_projection
from hkc.core.expression.unclip import unclipped
from hkc.core.space.graph import Points

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse

    from hkc._types import Array
    from hkc.core.expression.matrix import Expression
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.layout import Layout

#: Genes and components are learnt from about this many values, so sparse data gives more spots.
_SAMPLE_VALUES = 3_000_000
_SAMPLE_SPOTS = (10_000, 100_000)


@dataclass(frozen=True)
class Source:
    """What attributes are made from."""

    expression: Expression
    names: pd.Index
    masks: GeneMasks
    #: For attributes that are ready, the number of leading columns to use by default.
    ready: int | None = None

    def restored(self, normalization: str) -> Source:
        """With clipped values restored, unless the values are to be used as they are."""
        return self if normalization in ("none", "log") else replace(self, expression=unclipped(self.expression))


@dataclass(frozen=True)
class Attributes:
    """Points to cluster, the genes behind them, and what was done."""

    points: Points
    genes: Array | None
    recipe: Recipe


def draw_sample(source: Expression, layout: Layout, recipe: Recipe, rng: np.random.Generator) -> Sample:
    """The spots from which genes and components are learnt."""
    published = recipe.normalization == "sctransform" or recipe.gene_selection.startswith("spark")
    if (published or recipe.preset.all_spots) and not is_lazy(source.matrix):
        spots = np.arange(len(source))
    else:
        size = int(np.clip(_SAMPLE_VALUES / source.values_per_row(), *_SAMPLE_SPOTS))
        spots = layout.graph.sample(max(size, 1000 * layout.n_sections), rng)
    return Sample(spots, source.take(spots), source.scaling, layout.of(spots))


def learn_projector(source: Source, sample: Sample, recipe: Recipe, rng: np.random.Generator) -> Projector:
    """The way from a block of `source` to its attributes."""
    if source.ready is None:
        return fit_projection(sample, source.masks, recipe, rng)
    n = int(min(recipe.n_pcs or source.ready, sample.matrix.shape[1]))
    if n > 5 * MAX_PCS:
        raise ValueError(
            f"`{source.expression.place}` has {n} columns, and the limit is {5 * MAX_PCS}. Reduce it first."
        )
    note(f"using {n} columns of `{source.expression.place}`")
    # Attributes that the user names are used as they are.
    return Columns(n, replace(recipe, n_pcs=n if n <= MAX_PCS else None, correct_sections=False))


def _project_block(
    project: Projector, correction: Correction | None, block: sparse.csr_matrix, sections: Array
) -> Array:
    return project(block) if correction is None else correction(project(block), sections)


def project_all(source: Expression, project: Projector, correction: Correction | None, sections: Array) -> Any:
    """The attributes of all spots of `source`."""
    width = project(source.take(np.arange(1))).shape[1]
    return source.map(partial(_project_block, project, correction), width, sections)


def make_attributes(source: Source, layout: Layout, recipe: Recipe, seed: int) -> Attributes:
    """Do what the user has not done yet."""
    rng, source = np.random.default_rng([seed, 1]), source.restored(recipe.normalization)
    sample = draw_sample(source.expression, layout, recipe, rng)
    project, correction = learn_projector(source, sample, recipe, rng), None
    if project.recipe.correct_sections and layout.n_sections > 1:
        correction = fit_correction(project(sample.matrix.copy()), sample.layout.sections, layout.n_sections, seed)
        note(f"corrected {layout.n_sections} sections with Harmony")
    values = project_all(source.expression, project, correction, layout.sections)
    recipe = replace(project.recipe, correct_sections=correction is not None)
    return Attributes(
        Points(values, layout.graph, project.views, (source.ready is None) * len(sample.spots) / len(layout.graph)),
        project.genes,
        recipe,
    )
