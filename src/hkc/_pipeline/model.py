"""From an annotated reference to a model."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc import __version__
from hkc._data.annotation.base import Annotation
from hkc._data.model import SavedModel
from hkc._data.read.input import Slots
from hkc.core.expression.genes import choose_genes
from hkc.core.expression.normaliser import Normaliser
from hkc.core.expression.rows import column_sums, row_totals, select_columns
from hkc.core.expression.source import open_source, ready_columns
from hkc.core.expression.values import AS_GIVEN, COUNTS, judge_values, typical_total
from hkc.core.modalities.joint import SAMPLE_SIZE, widened
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.propagation.confidence import BRANCH_RELIABILITY, branch_reliability
from hkc.core.transfer import constants
from hkc.core.transfer.axes import ModelAxes
from hkc.core.transfer.classifier import Classes, Classifier

if TYPE_CHECKING:
    from collections.abc import Callable

    from scipy import sparse

    from hkc._data.result.base import Result
    from hkc._pipeline.cache import SharedEmbedding
    from hkc._types import Array
    from hkc.core.expression.projection import Sample
    from hkc.core.expression.recipe import Recipe
    from hkc.core.expression.source import Source
    from hkc.core.expression.values import Values
    from hkc.core.modalities.kinds import Modality


@dataclass(frozen=True)
class Decoded:
    """The expression of a reference or a query, with any normalising undone."""

    source: Source
    sample: Sample
    values: Values

    @classmethod
    def of(cls, embedding: SharedEmbedding, rng: np.random.Generator) -> Decoded:
        """Judge the values by a sample."""
        source, sample = open_source(embedding.input.source, embedding.layout, embedding.recipe, rng)
        if source.ready is not None:
            return cls(source, sample, AS_GIVEN)
        normalization = "none" if embedding.recipe.normalization == "none" else "auto"
        return cls(source, sample, judge_values(sample.matrix, sample.scaling, normalization, source.kind))

    def sampled(self, columns: Array) -> sparse.csr_matrix:
        """The values of the sample."""
        return select_columns(self.values.decode(self.sample.matrix), columns)

    def map(self, columns: Array, function: Callable[[sparse.csr_matrix], Array], width: int) -> Any:
        """Stack what `function` makes of the values of all spots."""
        return self.source.expression.map(partial(_of_block, self.values, columns, function), width)


def _of_block(values: Values, columns: Array, function: Callable[..., Array], block: sparse.csr_matrix) -> Array:
    return function(select_columns(values.decode(block), columns))


def project_modality(modality: Modality, axes: ModelAxes, columns: Array) -> Array:
    """Spots that lack it stand at its mean. A column of -1 is a category that no spot has."""
    out = np.zeros((len(modality.rows), axes.width), np.float32)
    for spots in modality.parts(modality.present):
        out[spots] = axes.transform(modality.prepared(spots)[:, columns] * (columns >= 0))
    return out


def joined(parts: list[Any]) -> Any:
    """Components side by side. Only the first may be in Dask."""
    return widened(parts[0], np.hstack(parts[1:]), np.asarray) if len(parts) > 1 else parts[0]


def modalities_with_a_share(result: Result) -> list[str]:
    """Those that had a say in the regions, and so have one in a model."""
    if result.modalities is None:
        return [EXPRESSION, *result.params.get("modalities", ())]
    return result.modalities.query("share > 0")["modality"].tolist()


def make_model(embedding: SharedEmbedding, result: Result, seed: int, wanted: Array | None = None) -> SavedModel:
    """Learn from the labelled spots. `wanted` is the mask of the genes that a query is known to have."""
    rng, input, layout = np.random.default_rng([seed, 5]), embedding.input, embedding.layout
    counted, all_axes, parts = modalities_with_a_share(result), {}, []
    if EXPRESSION in counted and not input.source.absent:
        expression = Decoded.of(embedding, rng)
        columns = _features(expression, embedding.recipe, wanted)
        names = columns.astype(str) if input.source.ready is not None else input.source.names[columns]
        values, counts = expression.sampled(columns), expression.values.linear
        axes = ModelAxes.fit(values, np.array(names, object), expression.sample.layout, rng, counts=counts)
        all_axes[EXPRESSION] = axes
        parts.append(expression.map(columns, axes.transform, axes.width))
    for modality in input.modalities:
        spots = np.intersect1d(layout.graph.sample(SAMPLE_SIZE, rng), modality.present)
        if modality.name in counted and len(spots) > 1:
            names, values = np.array(modality.columns.astype(str), object), modality.prepared(spots)
            axes = ModelAxes.fit(values, names, layout.of(spots), rng, counts=False, standard=modality.kind.measured)
            all_axes[modality.name] = axes
            parts.append(project_modality(modality, axes, np.arange(len(names))))
    whole, by_leaf = result.whole, _names_by_leaf(result)
    leaves = Classes(whole.leaves[input.rows], whole.tree.n_leaves)
    labels = None if len(by_leaf) else _labels(result.annotation, input.rows)
    classifier = Classifier.fit(joined(parts), layout, leaves, labels, result.params["n_hops"], rng)
    n_sections = len(np.unique(input.sections))
    reliability = _label_reliability(embedding, result, n_sections)
    return SavedModel(
        _for_no_spot(result), all_axes, classifier, by_leaf, reliability, n_sections, len(input.rows), __version__
    )


def _label_reliability(embedding: SharedEmbedding, result: Result, n_sections: int) -> float:
    """A model reproduces named branches with all their errors, which leaving a section out cannot show."""
    annotation, rows = result.annotation, embedding.input.rows
    of_branches = ((annotation.branches >= 0) & (annotation.marks < 0))[rows]
    if not of_branches.any():
        return 1.0
    right = branch_reliability(embedding.propagator(result).landmarks) if n_sections > 1 else BRANCH_RELIABILITY
    return float(np.where(of_branches, right, 1)[annotation.shown[rows] >= 0].mean())


def _features(expression: Decoded, recipe: Recipe, wanted: Array | None) -> Array:
    """The genes that form patterns in most batches, or else the columns that the regions were found in."""
    source, sample = expression.source, expression.sample
    if source.ready is not None:
        return np.arange(ready_columns(source, sample, recipe).n)
    # A repeated name could be either gene of a query.
    allowed = source.masks.allowed & source.masks.counted & ~source.names.duplicated(keep=False)
    allowed &= True if wanted is None else wanted
    decoded = expression.values.decode(sample.matrix)
    varying = allowed & (column_sums(decoded).moments.variance > 0)
    if not len(candidates := np.flatnonzero(varying if varying.any() else allowed)):
        raise ValueError("The reference has no gene with a name of its own. Call `var_names_make_unique`.")
    counted = source.masks.in_totals.astype(np.float64)
    totals = row_totals(decoded, counted)
    method = "moran" if sample.layout.graph.has_edges else "variance"
    recipe = replace(recipe, gene_selection=method, n_top_genes=constants.N_GENES, within_batches=True)
    logged = Normaliser(expression.values, counted, typical_total(totals), candidates)
    return choose_genes(decoded, logged, totals, sample.layout, recipe).genes


def _names_by_leaf(result: Result) -> Array:
    """If only branches were named, the name of each finest leaf; otherwise nothing."""
    annotation, whole = result.annotation, result.whole
    names = annotation.shared(annotation.branches, whole.leaves, whole.tree.n_leaves)
    by_leaf = np.array([annotation.names.codes[name] for name in (*names, "")], np.int16)
    return by_leaf[:-1] if (by_leaf[whole.leaves] == annotation.shown)[whole.leaves >= 0].all() else by_leaf[:0]


def _labels(annotation: Annotation, rows: Array) -> Classes:
    """To have no label is the last class."""
    names, k = annotation.shown[rows], len(annotation.names)
    counts = (names < 0).mean() > constants.UNLABELLED or len(annotation.used(names)) < 2
    return Classes(np.where((names < 0) & counts, k, names), k + 1)


def _for_no_spot(result: Result) -> Result:
    none = np.empty(0, np.int32)
    own = {field.name for field in fields(Slots)} - {"use_rep"}
    # What was only guessed of the values holds for a query too. That they were whole numbers does not.
    own |= {"values"} if result.params.get("values") == COUNTS.description else set()
    return replace(
        result,
        leaves=none,
        confidence=np.empty(0),
        finer=result.finer and replace(result.finer, leaves=none),
        annotation=Annotation.empty(0, result.annotation.names),
        params={name: value for name, value in result.params.items() if name not in own},
        genes={},
        comparison=None,
        parent=None,
        unmatched=None,
    )
