"""Hot loops over points and leaves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.jit import compiled

if TYPE_CHECKING:
    from hkc._types import Array


@compiled
def add_softmax(scores: Array, bias: Array, out: Array) -> None:
    """Add the probabilities that each row of ``scores + bias`` stands for to `out`. Overwrites `scores`.

    exp(x) is taken as (1 + x/64)^64, which vectorises and is floored above the denormals.
    """
    for i in range(len(scores)):
        top, total = np.float32(-3e38), np.float32(0)
        for c in range(len(bias)):
            value = scores[i, c] + bias[c]
            top = value if value > top else top
        for c in range(len(bias)):
            z = max(np.float32(1) + (scores[i, c] + bias[c] - top) * np.float32(1 / 64), np.float32(0.5))
            for _ in range(6):
                z *= z
            scores[i, c] = z
            total += z
        for c in range(len(bias)):
            out[i, c] += scores[i, c] / total
