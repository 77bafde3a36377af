"""From the layers of an annotation to evidence, and from that to a label and a confidence for each spot."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.expression.rows import column_moments
from hkc.core.propagation.evidence import Evidence
from hkc.core.propagation.markers import gene_weights, marker_labels

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from scipy import sparse

    from hkc._data.annotation.base import Annotation
    from hkc._data.annotation.names import Names
    from hkc._data.result.base import Result
    from hkc._pipeline.cache import SharedEmbedding
    from hkc._types import Array
    from hkc.core.expression.logged import Logged

#: Spots from which the genes' means and variances are taken.
_SPOTS = 20_000


def rows_to_label(result: Result) -> Array:
    """The spots with a region, and those that a transfer found none for."""
    return np.flatnonzero((result.leaves >= 0) | (False if result.unmatched is None else result.unmatched))


def _weak_labels(result: Result, rows: Array) -> tuple[Array, Array, Array]:
    """Each spot's weak label, its reliability, and whether a source matched nothing there. A later source wins."""
    annotation = result.annotation
    labels, reliability = np.full(len(rows), -1, np.int16), np.zeros(len(rows), np.float32)
    unmatched = np.zeros(len(rows), bool) if result.unmatched is None else result.unmatched[rows]
    for layer, confidence in annotation.weak_layers:
        codes = layer[rows]
        stated = np.full(len(rows), np.nan) if confidence is None else confidence[rows]
        labels = np.where(codes >= 0, codes, labels)
        reliability = np.where(codes >= 0, stated, reliability)
        unmatched = unmatched | ((codes < 0) & (stated == 0))
    return labels, reliability.astype(np.float32), unmatched & (labels < 0)


def classes_of(result: Result) -> list[str]:
    """The labels that spots can get. A parent is one only where it has no two children to choose from."""
    annotation, rows = result.annotation, rows_to_label(result)
    given = {*annotation.used(annotation.marks[rows]), *annotation.used(_weak_labels(result, rows)[0])}
    return annotation.names.choices([name for name in annotation.names if name in given])


def check_classes(result: Result) -> None:
    """Raise unless there is a choice."""
    if len(classes := classes_of(result)) < 2:
        found = f"only {classes[0]!r} has been given" if classes else "none has been given"
        raise ValueError(
            f"Label propagation needs two labels or more on the clustered spots, and {found}. Mark some spots of each "
            "region with `hkc.tl.mark`, name branches with `hkc.tl.annotate`, or pass `markers`. One label such "
            "as 'other' may stand for all the rest."
        )


def evidence_of(result: Result, rows: Array) -> tuple[Array, Evidence]:
    """The codes of the classes, and the evidence for them."""
    annotation, classes = result.annotation, classes_of(result)
    codes = np.array([annotation.names.codes[name] for name in classes])
    stands_for = annotation.covers[:, codes]
    stands_for[codes], stands_for[-1] = np.eye(len(codes), dtype=bool), True
    kin = _kin(annotation.names, classes)
    return codes, Evidence(annotation.marks[rows], *_weak_labels(result, rows), stands_for, kin)


def _kin(names: Names, classes: Sequence[str]) -> Array:
    """As (level, class, class): whether two classes have one label at that level."""
    above = [[names.lineage(name)[:level][-1:] for name in classes] for level in range(1, names.depth + 1)]
    return np.array([[[a == b for a in own] for b in own] for own in above])


class Propagation(NamedTuple):
    """The annotation with what was learnt, and the share of the spots whose label is a guess."""

    annotation: Annotation
    guessed: float


def propagate(result: Result, embedding: SharedEmbedding, where: Array | None = None) -> Propagation:
    """Only the spots of the mask `where` change, by default all."""
    annotation, rows = result.annotation, embedding.input.rows
    codes, evidence = evidence_of(result, rows)
    labels, confidence, guessed = embedding.propagator(result)(evidence)
    all_labels = np.full(len(result.leaves), -1, np.int16)
    all_confidence = np.full((len(result.leaves), confidence.shape[1]), np.nan, np.float32)
    all_labels[rows], all_confidence[rows] = np.append(codes, -1)[labels], confidence
    if where is not None:
        all_labels[~where], all_confidence[~where] = annotation.learnt[~where], annotation.confidences[~where]
        guessed = guessed[where[rows]]
    return Propagation(annotation.with_learnt(all_labels, all_confidence), float(guessed.mean()))


def with_markers(
    result: Result, logged: Logged, sets: Mapping[str, Array], embedding: SharedEmbedding, where: Array | None
) -> Annotation:
    """The annotation with these lists in place of earlier ones, in the mask `where`. `sets` has columns of `logged`.

    A parent's genes count for all below it, so it needs to be listed only for what its children share.
    """
    annotation, input = result.annotation.under(result.annotation.names.knowing(sets)), embedding.input
    names, labels, confidence = annotation.names, np.full(input.n_obs, -1, np.int16), np.full(input.n_obs, np.nan)
    if classes := names.choices(list(sets)):
        moments = column_moments(logged.take(input.rows[:: 1 + len(input.rows) // _SPOTS]))
        lists = [[sets[own] for own in names.lineage(name) if own in sets] for name in classes]
        weights, expression = gene_weights(lists, *moments), replace(logged.expression, rows=input.rows)
        scores = expression.map(partial(_scores, logged.detached(), weights), weights.shape[1])
        found, confidence[input.rows] = marker_labels(np.asarray(scores), embedding.layout, result.params["n_hops"])
        labels[input.rows] = np.array([*(names.codes[name] for name in classes), -1])[found]
    if where is not None:
        labels[~where] = annotation.markers[~where]
        confidence[~where] = np.nan if annotation.markers_confidence is None else annotation.markers_confidence[~where]
    known = np.isfinite(confidence).any()
    return replace(annotation, markers=labels, markers_confidence=confidence.astype(np.float32) if known else None)


def with_malignancy(annotation: Annotation, scores: Array, cancer: str, other: str) -> Annotation:
    """With the call of malignancy as weak labels, in place of those from markers."""
    cleared = replace(annotation, markers=np.full(len(scores), -1, np.int16))
    called = cleared.written("markers", [(cancer, scores > 0.5), (other, scores <= 0.5)])
    return replace(called, markers_confidence=np.maximum(scores, 1 - scores).astype(np.float32))


def _scores(logged: Logged, weights: Array, block: sparse.csr_matrix) -> Array:
    return logged.of_block(block) @ weights
