"""The graph and the embedding of the last input, made once for all calls that need them."""

from __future__ import annotations

import weakref
import zlib
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from hkc._pipeline.embedding import build_layout, embed, stored_recipe
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.propagation.propagator import Propagator

if TYPE_CHECKING:
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.space.graph import Layout, Points

_BYTES_PER_CHUNK = 1 << 24


@dataclass
class _Entry:
    layout: Layout | None = None
    points: Points | None = None
    propagator: Propagator | None = None
    #: The checksum of the leaves that the propagator's landmarks follow.
    leaves: tuple[Any, ...] = ()
    #: The ids of the objects that use it.
    owners: set[int] = field(default_factory=set)


#: At most one entry. Its key is a checksum of all that went in, so any change of the data misses it.
_CACHE: dict[tuple[Any, ...], _Entry] = {}


class SharedEmbedding:
    """The default's graph and embedding of an input, whichever kernel found the regions. Each is made on first use."""

    def __init__(self, input: Input, params: dict[str, Any]) -> None:
        self.input, self._n_hops, self._seed = input, params["n_hops"], params["random_state"]
        self.recipe = replace(stored_recipe(params).as_default(), values=None)
        self._key = _key(input, repr((self.recipe, input.slots.params, self._n_hops, self._seed)))
        if self._key not in _CACHE:
            clear_cache()
        self._entry = _CACHE.get(self._key or (), _Entry())

    def cache_with(self, owner: object) -> SharedEmbedding:
        """Stay in the cache until every `owner` is deleted, or other data are embedded."""
        if self._key is None:
            return self
        if self._key not in _CACHE:
            clear_cache()
            _CACHE[self._key] = self._entry
        if id(owner) not in (owners := _CACHE[self._key].owners):
            owners.add(id(owner))
            weakref.finalize(owner, _release, self._key, id(owner))
        return self

    def adopt(self, layout: Layout, points: Points) -> None:
        """Take those that the main call has made."""
        self._entry.layout, self._entry.points = layout, points

    @property
    def layout(self) -> Layout:
        """The sections, batches and graph."""
        if self._entry.layout is None:
            self._entry.layout = build_layout(self.input, self.recipe.preset, spatial=self._n_hops > 0)
        return self._entry.layout

    @property
    def points(self) -> Points:
        """The embedding, less the batches' effects."""
        if self._entry.points is None:
            self._entry.points = embed(self.input, self.layout, self.recipe, self._seed).points
        return self._entry.points

    def propagator(self, result: Result) -> Propagator:
        """With landmarks that follow the leaves of `result`."""
        entry, leaves = self._entry, result.whole.leaves[self.input.rows]
        if entry.leaves != (checksum := _checksum(leaves.astype(np.int32))) or entry.propagator is None:
            entry.propagator = Propagator.prepare(self.points, self.layout, leaves, self._n_hops, self._seed)
            entry.leaves = checksum
        return entry.propagator


def _release(key: tuple[Any, ...], owner: int) -> None:
    if (entry := _CACHE.get(key)) is not None:
        entry.owners.discard(owner)
        if not entry.owners:
            del _CACHE[key]


def clear_cache() -> None:
    """Free the memory before another embedding is made."""
    _CACHE.clear()


def _key(input: Input, options: str) -> tuple[Any, ...] | None:
    """None for data on disk or on a cluster, which may change or go unseen."""
    expression, masks, graph = input.source.expression, input.source.masks, input.stored_graph
    arrays = [input.rows, input.sections, input.batches.codes, input.xy, masks.allowed, *(expression.scaling or ())]
    arrays.append(masks.counted if expression.ignored is None else masks.counted | expression.ignored)
    arrays += [] if graph is None else [graph.indptr, graph.indices, graph.weights]
    for matrix in (expression.matrix, *(modality.matrix for modality in input.modalities)):
        if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
            return None
        arrays += [matrix.data, matrix.indices, matrix.indptr] if sparse.issparse(matrix) else [matrix]
    return options, *(_checksum(array) for array in arrays if array is not None and array.dtype != object)


def _checksum(array: Array) -> tuple[Any, ...]:
    contiguous = array.T if array.flags.f_contiguous else np.ascontiguousarray(array)
    content = contiguous.reshape(-1).view(np.uint8)
    return array.shape, *thread_map(lambda chunk: zlib.crc32(content[chunk]), blocks(len(content), _BYTES_PER_CHUNK))
