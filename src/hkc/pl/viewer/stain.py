"""A section's image, as one small picture and as tiles."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass
from itertools import count, product
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

if TYPE_CHECKING:
    from hkc._data.display.sections import Section

#: The side of a tile, and about that of the small picture, in pixels.
TILE, OVERVIEW = 512, 1000
#: The most that the tiles of all sections add to a report.
MAX_BYTES = 20_000_000
#: Tiles reach this share of the tissue's size beyond it.
_MARGIN = 0.05


@dataclass(frozen=True)
class Stain:
    """The part of the image around the tissue. At `step`, so many of its pixels make one of a tile."""

    pixels: Any
    #: Left, top, right and bottom, in pixels.
    box: tuple[int, int, int, int]
    #: The value that is white.
    white: float

    @classmethod
    def of(cls, section: Section) -> Stain | None:
        """None if the section has no image, or lies beside it."""
        if (pixels := section.image) is None:
            return None
        corners = np.take(section.extent, [[0, 3], [1, 2]]) + _MARGIN * section.size.max() * np.array([[-1], [1]])
        corners = (corners - section.origin) * section.scale
        left, top, right, bottom = corners.clip(0, pixels.shape[1::-1]).astype(int).ravel().tolist()
        if right <= left or bottom <= top:
            return None
        step = 1 + max(right - left, bottom - top) // 300
        most = float(np.nanmax(np.asarray(pixels[top:bottom:step, left:right:step])))
        return cls(pixels, (left, top, right, bottom), 255 if pixels.dtype == np.uint8 else max(most, 1))

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.box[2] - self.box[0], self.box[3] - self.box[1]

    @property
    def overview_step(self) -> int:
        """A power of two, at which the whole is one picture."""
        return next(2**power for power in count() if max(self.size) / 2**power <= 1.4 * OVERVIEW)

    def overview(self) -> str:
        """The whole, as the address of a picture."""
        return self._picture(self.overview_step, 0, 0, max(self.size))

    def tile(self, step: int, column: int, row: int) -> str:
        """One tile, likewise."""
        return self._picture(step, column * step * TILE, row * step * TILE, step * TILE)

    def tiles(self, most: float) -> dict[str, str]:
        """All tiles of the finest step at which they have at most `most` bytes; none if that is the overview's."""
        step, found, size = self.overview_step, dict[str, str](), len(self.overview())
        while (step := step // 2) and 2.5 * size <= most:
            places = product(*(range(-(-side // (step * TILE))) for side in self.size))
            finer = {f"{step}/{column}/{row}": self.tile(step, column, row) for column, row in places}
            if (size := sum(map(len, finer.values()))) <= most:
                found = finer
        return found

    def _picture(self, step: int, x: int, y: int, side: int) -> str:
        (left, top, right, bottom), stride = self.box, max(step // 4, 1)
        rows, columns = (slice(a, min(a + side, end), stride) for a, end in ((top + y, bottom), (left + x, right)))
        part = np.atleast_3d(np.asarray(self.pixels[rows, columns]))
        part = (np.nan_to_num(part[..., [0, 1, 2] if part.shape[2] > 2 else [0] * 3]) * (255 / self.white)).clip(0, 255)
        buffer = io.BytesIO()
        Image.fromarray(part.astype(np.uint8)).reduce(step // stride).save(buffer, "jpeg", quality=85)
        return "data:image/jpeg;base64," + base64.b64encode(buffer.getbuffer()).decode()
