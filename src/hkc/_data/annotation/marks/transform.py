"""The matrix that aligns an image with the section."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc._text import text_lines

if TYPE_CHECKING:
    from hkc._types import Array


class Transform(NamedTuple):
    """An affine map, as a 3 × 3 matrix."""

    matrix: Array
    #: Xenium Explorer's files lead to the pixels of the morphology image.
    from_file: bool

    @classmethod
    def of(cls, given: Any) -> Transform:
        """From an array, or from the path of a CSV of three rows."""
        from_file = isinstance(given, str | os.PathLike)
        rows = [_fields(line) for _, line in text_lines(Path(given).expanduser())] if from_file else given
        try:
            matrix = np.array(rows, float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
        matrix = np.vstack([matrix, [0, 0, 1]]) if matrix.shape == (2, 3) and not from_file else matrix
        if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or not np.allclose(matrix[2], [0, 0, 1], atol=1e-6):
            raise ValueError(
                f"`transform` must be a 3 × 3 matrix of numbers whose last row is 0, 0, 1, or a CSV of that as Xenium "
                f"Explorer exports it; got {given!r}."
            )
        if np.linalg.matrix_rank(matrix[:2, :2]) < 2:
            raise ValueError("`transform` would flatten the shapes to a line. Check its first two columns.")
        return cls(matrix, from_file)

    def __call__(self, xy: Array) -> Array:
        return xy @ self.matrix[:2, :2].T + self.matrix[:2, 2]


def _fields(line: str) -> list[str]:
    """Beside any other separator, a comma is a decimal mark."""
    line = line.replace(",", ".") if re.search("[;\t|]", line) else line
    return re.findall(r"[^\s,;|\"\ufeff]+", line.replace("\u2212", "-"))
