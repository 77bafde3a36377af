"""Keep the last embedding for learning, so that each further stroke costs little."""

from __future__ import annotations

import weakref
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from hkc._pipeline.spread import Spreader
from hkc.core.compute.arrays import is_lazy

if TYPE_CHECKING:
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result

#: At most one entry. Its key is a checksum of all that went in, so any change of the data misses it.
_KEPT: dict[Any, Spreader] = {}


def spreader_for(owner: object, input: Input, result: Result) -> Spreader:
    """The one that is kept, if it was made from the same input. It is let go with `owner`."""
    source, graph = input.source, input.stored_graph
    matrices = [source.expression.matrix, *(own.matrix for own in input.modalities)]
    # What is on disk or on a cluster may change or go unseen.
    if any(is_lazy(own) or not (isinstance(own, np.ndarray) or sparse.issparse(own)) for own in matrices):
        return Spreader.prepare(input, result)
    arrays = [
        part for own in matrices for part in ((own.data, own.indices, own.indptr) if sparse.issparse(own) else (own,))
    ]
    arrays += [
        input.rows,
        input.sections,
        input.batches.codes,
        input.xy,
        result.whole.leaves,
        source.expression.ignored,
    ]
    arrays += [source.masks.allowed, source.masks.counted, *(source.expression.scaling or ())]
    arrays += [] if graph is None else [graph.indptr, graph.indices, graph.weights]
    sums = [
        (own.shape, zlib.crc32(np.ascontiguousarray(own).data))
        for own in arrays
        if own is not None and own.dtype != object
    ]
    if (spreader := _KEPT.get(key := (repr(result.params), source.kind, *sums))) is None:
        _KEPT.clear()
        _KEPT[key] = spreader = Spreader.prepare(input, result)
        weakref.finalize(owner, _KEPT.pop, key, None)
    return spreader
