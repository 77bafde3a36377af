"""Embed all spots of a matrix, from what was learnt on a sample of them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc._checks import MAX_PCS
from hkc.core.compute.arrays import is_lazy
from hkc.core.compute.progress import note
from hkc.core.constants import SAMPLE_SPOTS, SAMPLE_VALUES
from hkc.core.expression.panels import genes_left_empty, genes_with_gaps
from hkc.core.expression.projection import Columns, Fitted, GeneMasks, Projector, Sample, fit_projection
from hkc.core.expression.unclip import unclipped

if TYPE_CHECKING:
    import pandas as pd

    from hkc._types import Array
    from hkc.core.expression.matrix import Expression
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.graph import Layout


@dataclass(frozen=True)
class Source:
    """What the embedding is made from."""

    expression: Expression
    names: pd.Index
    masks: GeneMasks
    #: For an embedding that is ready, the number of leading columns to use by default.
    ready: int | None = None
    #: What the values were taken for by an earlier call, which settles what they do not show themselves.
    kind: str | None = None

    @property
    def absent(self) -> bool:
        """Whether this only stands in for an expression that the data lack."""
        return not self.expression.place

    def without(self, genes: Array) -> Source:
        """With the genes of this mask left out of everything."""
        if not genes.any():
            return self
        ignored = genes if self.expression.ignored is None else genes | self.expression.ignored
        return replace(
            self,
            expression=replace(self.expression, ignored=ignored),
            masks=replace(self.masks, counted=self.masks.counted & ~genes),
        )

    def restored(self, normalization: str) -> Source:
        """With clipped values restored, unless the values are to be used as they are."""
        return self if normalization in ("none", "log") else replace(self, expression=unclipped(self.expression))


def draw_sample(source: Expression, layout: Layout, recipe: Recipe, rng: np.random.Generator) -> Sample:
    """The spots from which genes and components are learnt."""
    published = recipe.normalization == "sctransform" or recipe.gene_selection.startswith("spark")
    if (published or recipe.preset.all_spots) and not is_lazy(source.matrix):
        spots = np.arange(len(source))
    else:
        size = int(np.clip(SAMPLE_VALUES / source.values_per_row(), *SAMPLE_SPOTS))
        spots = layout.graph.sample(max(size, min(1000 * layout.n_sections, SAMPLE_SPOTS[1] // 2)), rng)
    return Sample(spots, source.take(spots), source.scaling, layout.of(spots))


def ready_columns(source: Source, sample: Sample, recipe: Recipe) -> Columns:
    """The way from a block of `source`, whose embedding is ready, to the columns that are used."""
    assert source.ready is not None
    n = int(min(recipe.n_pcs or source.ready, sample.matrix.shape[1]))
    if n > 5 * MAX_PCS:
        raise ValueError(
            f"`{source.expression.place}` has {n} columns, and the limit is {5 * MAX_PCS}. Reduce it first."
        )
    if not source.absent:
        note(f"using {n} columns of `{source.expression.place}`")
    # An embedding that the user names is used as it is.
    return Columns(n, replace(recipe, n_pcs=n if n <= MAX_PCS else None, correct_sections=False))


def project_all(source: Expression, project: Projector) -> Any:
    """The embedding of all spots of `source`."""
    return source.map(project, project(source.take(np.arange(1))).shape[1])


def project_rest(source: Expression, sample: Sample, fitted: Fitted) -> Any:
    """The same, without reading the sample again where it is most of the spots."""
    if is_lazy(source.matrix) or 2 * len(sample.spots) < len(source):
        return project_all(source, fitted.project)
    out, rest = np.empty((len(source), fitted.embedding.shape[1]), np.float32), np.ones(len(source), bool)
    out[sample.spots], rest[sample.spots] = fitted.embedding, False
    if rest.any():
        out[rest] = project_all(replace(source, rows=source.rows[rest]), fitted.project)
    return out


class Sampled(NamedTuple):
    """A source as it is to be read, and a sample of it."""

    source: Source
    sample: Sample


def open_source(source: Source, layout: Layout, recipe: Recipe, rng: np.random.Generator) -> Sampled:
    """Restore clipped values, draw the sample, and leave out the genes that not all batches measured."""
    if source.ready is not None:
        return Sampled(source, draw_sample(source.expression, layout, recipe, rng))
    source = source.restored(recipe.normalization).without(genes_with_gaps(source.expression, layout.sections))
    sample = draw_sample(source.expression, layout, recipe, rng)
    source = source.without(genes_left_empty(sample.matrix, sample.layout.batches))
    if (unshared := source.expression.ignored) is not None:
        if (shared := int((source.masks.allowed & source.masks.counted).sum())) < min(10, source.masks.allowed.sum()):
            raise ValueError(
                f"The sections share only {shared} genes. Give them the same kind of `var_names`, or cluster them "
                "apart."
            )
        warnings.warn(
            f"The sections have different panels, so the {shared} genes that they share are used. "
            f"{unshared.sum()} are left out, such as {source.names[unshared][0]!r}.",
            stacklevel=5,
        )
    return Sampled(source, sample)


def learn_projection(source: Source, sample: Sample, recipe: Recipe, rng: np.random.Generator) -> Fitted:
    """The way to an embedding: whatever the user has not done yet."""
    if source.ready is None:
        return fit_projection(sample, source.masks, recipe, rng, source.kind)
    project = ready_columns(source, sample, recipe)
    return Fitted(project, project(sample.matrix))
