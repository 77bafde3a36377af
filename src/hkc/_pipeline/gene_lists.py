"""From lists of marker genes to hints."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.expression.rows import column_moments
from hkc.core.learning.markers import marker_hints

if TYPE_CHECKING:
    from collections.abc import Mapping

    from scipy import sparse

    from hkc._data.annotation.base import Annotation
    from hkc._data.result.base import Result
    from hkc._pipeline.spread import Spreader
    from hkc._types import Array
    from hkc.core.expression.logged import Logged

_SPOTS = 20_000


def with_markers(result: Result, logged: Logged, sets: Mapping[str, Array], spreader: Spreader) -> Annotation:
    """The annotation with these lists in place of earlier ones. `sets` has each name's columns of `logged`.

    A parent's genes count for all below it, so it needs to be listed only for what its children share.
    """
    annotation, rows = result.annotation.under(result.annotation.names.knowing(sets)), spreader.rows
    names, hints = annotation.names, np.full(len(result.leaves), -1, np.int16)
    if classes := names.choices(list(sets)):
        mean, variance = column_moments(logged.take(rows[:: 1 + len(rows) // _SPOTS]))
        weights = np.zeros((len(mean), len(classes)), np.float32)
        for column, name in enumerate(classes):
            for genes in (sets[own] for own in names.lineage(name) if own in sets):
                weights[genes, column] += 1 / len(genes)
        weights /= np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
        scores = replace(logged.expression, rows=rows).map(partial(_scores, logged.detached(), weights), len(classes))
        found = marker_hints(np.asarray(scores), spreader.graph, result.params["n_hops"])
        hints[rows] = np.array([*(names.codes[name] for name in classes), -1])[found]
    return replace(annotation, markers=hints)


def _scores(logged: Logged, weights: Array, block: sparse.csr_matrix) -> Array:
    return logged.of_block(block) @ weights
