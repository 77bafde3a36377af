"""Arrays, and a whole annotation, as text."""

from __future__ import annotations

import base64
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data.annotation.base import LAYERS, Annotation
from hkc._data.annotation.names import Entry, Names
from hkc._data.display.colours import checked_colours

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from hkc._types import Array

_CONFIDENCES = ("confidence", "carried_confidence", "markers_confidence", "coarser")


def packed(array: Array) -> str:
    """An array as text."""
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes(), 3)).decode()


def _unpacked(text: str, dtype: str, n: int) -> Array:
    """As (spot, column)."""
    return np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), 1000 * n), dtype).reshape(n, -1)


def as_bytes(shares: Array) -> Array:
    """Values from 0 to 1 as 1 to 255, and missing ones as 0."""
    return np.nan_to_num(1.5 + 254 * shares.clip(0, 1)).astype(np.uint8)


def _checksum(spots: pd.Index) -> int:
    return zlib.crc32("\n".join(spots.astype(str).to_numpy(object)).encode())


def take_snapshot(annotation: Annotation, spots: pd.Index, *, confidences: bool) -> dict[str, Any]:
    """It holds only for these `spots`, in this order."""
    layers = {name: packed(own.astype("<i2")) for name in LAYERS if ((own := getattr(annotation, name)) >= 0).any()}
    sure = {
        name: packed(as_bytes(own))
        for name in _CONFIDENCES
        if confidences and (own := getattr(annotation, name)) is not None and own.size
    }
    names = [[name, *entry] for name, entry in annotation.names.entries.items()]
    return {"names": names, "spots": _checksum(spots), **layers, **sure}


def read_snapshot(snapshot: Mapping[str, Any], spots: pd.Index) -> Annotation | None:
    """None if it was taken of other spots."""
    if snapshot["spots"] != _checksum(spots):
        return None
    rows, n = snapshot["names"], len(spots)
    names = Names.merged(
        (str(name), Entry(str(parent), checked_colours([colour])[0], bool(chosen), str(within)))
        for name, parent, colour, chosen, within in rows
    )
    codes, found = np.array([*(names.codes[row[0]] for row in rows), -1], np.int16), {}
    for name in LAYERS:
        found[name] = codes[_unpacked(snapshot[name], "<i2", n)[:, 0] if name in snapshot else np.full(n, -1)]
    for name in snapshot.keys() & set(_CONFIDENCES):
        own = np.r_[np.nan, np.linspace(0, 1, 255)].astype(np.float32)[_unpacked(snapshot[name], "u1", n)]
        found[name] = own if name == "coarser" else own[:, 0]
    return Annotation(names.ordered([row[0] for row in rows]), **found)
