"""From an annotated reference to a model."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc import __version__
from hkc._data.annotation.base import Annotation
from hkc._data.model import SavedModel
from hkc._data.read.input import Slots
from hkc._pipeline.main import lay_out, stored_recipe
from hkc.core.carrying.classifier import Classifier, Known
from hkc.core.carrying.embedding import Embedding
from hkc.core.clustering.request import Request
from hkc.core.expression.attributes import open_source, ready_columns
from hkc.core.expression.genes import choose_genes
from hkc.core.expression.normaliser import Normaliser
from hkc.core.expression.rows import column_sums, row_totals, select_columns
from hkc.core.expression.values import AS_GIVEN, COUNTS, judge_values, typical_total
from hkc.core.methods import choose_method
from hkc.core.modalities.joint import widened
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.modalities.signal import SAMPLE_SIZE

if TYPE_CHECKING:
    from collections.abc import Callable

    from scipy import sparse

    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.expression.attributes import Source
    from hkc.core.expression.projection import Sample
    from hkc.core.expression.values import Values
    from hkc.core.modalities.kinds import Modality
    from hkc.core.space.layout import Layout

#: The genes of a model. More carry worse to another patient.
N_GENES = 1000
#: Spots without a name are a class of their own if they are this share of the reference, and else mere gaps.
UNNAMED = 0.25


class Opened(NamedTuple):
    """A reference or a query, ready to be read."""

    layout: Layout
    source: Source
    sample: Sample
    values: Values

    @classmethod
    def of(cls, input: Input, result: Result, rng: np.random.Generator) -> Opened:
        """With the default's preprocessing, whatever found the regions of `result`: only their labels matter here."""
        recipe = stored_recipe(result).as_default()
        layout = lay_out(input, recipe.preset, choose_method(Request(n_hops=result.params["n_hops"]), len(input.rows)))
        source, sample = open_source(input.source, layout, recipe, rng)
        if source.ready is not None:
            return cls(layout, source, sample, AS_GIVEN)
        normalization = "none" if recipe.normalization == "none" else "auto"
        return cls(layout, source, sample, judge_values(sample.matrix, sample.scaling, normalization, source.kind))

    def sampled(self, columns: Array) -> sparse.csr_matrix:
        """The decoded values of the sample."""
        return select_columns(self.values.decode(self.sample.matrix), columns)

    def map(self, columns: Array, function: Callable[[sparse.csr_matrix], Array], width: int) -> Any:
        """Stack what `function` makes of the decoded values of all spots."""
        return self.source.expression.map(partial(_of_block, self.values, columns, function), width)


def _of_block(values: Values, columns: Array, function: Callable[..., Array], block: sparse.csr_matrix) -> Array:
    return function(select_columns(values.decode(block), columns))


def modality_attributes(modality: Modality, embedding: Embedding, columns: Array) -> Array:
    """Spots that lack it stand at its mean. A column of -1 is a category that no spot has."""
    out = np.zeros((len(modality.rows), embedding.width), np.float32)
    for spots in modality.parts(modality.present):
        out[spots] = embedding.transform(modality.prepared(spots)[:, columns] * (columns >= 0))
    return out


def joined(parts: list[Any]) -> Any:
    """Attributes side by side. Only the first may be in Dask."""
    return widened(parts[0], np.hstack(parts[1:]), np.asarray) if len(parts) > 1 else parts[0]


def make_model(input: Input, result: Result, seed: int, wanted: Array | None = None) -> SavedModel:
    """Learn from the labelled spots `input`. `wanted` is the mask of the genes that a query is known to have."""
    rng = np.random.default_rng([seed, 5])
    opened, embeddings, parts = Opened.of(input, result, rng), {}, []
    if not opened.source.absent:
        columns = _features(opened, result, wanted)
        names = columns.astype(str) if opened.source.ready is not None else opened.source.names[columns]
        layout, counts = opened.sample.layout, opened.values.linear
        embeddings[EXPRESSION] = own = Embedding.fit(
            opened.sampled(columns), np.array(names, object), layout, rng, counts=counts
        )
        parts.append(opened.map(columns, own.transform, own.width))
    for modality in input.modalities:
        if len(spots := np.intersect1d(opened.layout.graph.sample(SAMPLE_SIZE, rng), modality.present)) > 1:
            names, layout = np.array(modality.columns.astype(str), object), opened.layout.of(spots)
            own = Embedding.fit(
                modality.prepared(spots), names, layout, rng, counts=False, standard=modality.kind.measured
            )
            embeddings[modality.name] = own
            parts.append(modality_attributes(modality, own, np.arange(len(names))))
    whole, by_leaf = result.whole, _names_by_leaf(result)
    leaves = Known(whole.leaves[input.rows], whole.tree.n_leaves)
    known = None if len(by_leaf) else _names(result.annotation, input.rows)
    classifier = Classifier.fit(joined(parts), opened.layout, leaves, known, result.params["n_hops"], rng)
    n_sections = len(np.unique(input.sections))
    return SavedModel(_for_no_spot(result), embeddings, classifier, by_leaf, n_sections, len(input.rows), __version__)


def _features(opened: Opened, result: Result, wanted: Array | None) -> Array:
    """The genes that form patterns in most batches, or else the columns that the regions were found in."""
    source, sample, recipe = opened.source, opened.sample, stored_recipe(result).as_default()
    if source.ready is not None:
        return np.arange(ready_columns(source, sample, recipe).n)
    # A repeated name could be either gene of a query.
    allowed = source.masks.allowed & source.masks.counted & ~source.names.duplicated(keep=False)
    allowed &= True if wanted is None else wanted
    decoded = opened.values.decode(sample.matrix)
    varying = allowed & (column_sums(decoded).moments.variance > 0)
    if not len(candidates := np.flatnonzero(varying if varying.any() else allowed)):
        raise ValueError("The reference has no gene with a name of its own. Call `var_names_make_unique`.")
    totals = row_totals(decoded, counted := source.masks.in_totals.astype(np.float64))
    method = "moran" if sample.layout.graph.has_edges else "variance"
    recipe = replace(recipe, gene_selection=method, n_top_genes=N_GENES, within_batches=True)
    logged = Normaliser(opened.values, counted, typical_total(totals), candidates)
    return choose_genes(decoded, logged, totals, sample.layout, recipe).genes


def _names_by_leaf(result: Result) -> Array:
    """If only branches were named, the name of each finest leaf; otherwise nothing."""
    annotation, whole = result.annotation, result.whole
    names = annotation.shared(annotation.branches, whole.leaves, whole.tree.n_leaves)
    by_leaf = np.array([annotation.names.codes[name] for name in (*names, "")], np.int16)
    return by_leaf[:-1] if (by_leaf[whole.leaves] == annotation.shown)[whole.leaves >= 0].all() else by_leaf[:0]


def _names(annotation: Annotation, rows: Array) -> Known:
    """To have no name is the last class."""
    names, k = annotation.shown[rows], len(annotation.names)
    counts = (names < 0).mean() > UNNAMED or len(annotation.used(names)) < 2
    return Known(np.where((names < 0) & counts, k, names), k + 1)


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
