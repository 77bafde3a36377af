"""Remove section effects with Harmony (Korsunsky et al. 2019)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from hkc._types import Array

_MIN_SPOTS = 30
_MAX_SPOTS = 20_000


@dataclass(frozen=True)
class Correction:
    """For each section, the affine map that comes closest to what Harmony did to a sample.

    Unlike Harmony's own output it extends to any number of spots, a block at a time.
    """

    slopes: Array
    shifts: Array

    def __call__(self, attributes: Array, sections: Array) -> Array:
        """Correct `attributes` in place."""
        for section in np.unique(sections):
            rows = sections == section
            attributes[rows] += attributes[rows] @ self.slopes[section] + self.shifts[section]
        return attributes


def fit_correction(attributes: Array, sections: Array, n_sections: int, seed: int) -> Correction:
    """Run Harmony on a sample of attributes, and summarise it."""
    from harmonypy import run_harmony

    d = attributes.shape[1]
    correction = Correction(np.zeros((n_sections, d, d), np.float32), np.zeros((n_sections, d), np.float32))
    step = -(-len(attributes) // _MAX_SPOTS)
    raw, sections = attributes[::step].astype(np.float64), sections[::step]
    if len(raw) < _MIN_SPOTS or len(np.unique(sections)) < 2 or not raw.std(axis=0).any():
        return correction
    table = pd.DataFrame({"section": sections.astype(str)})
    # Harmony only joins sections that share clusters, so they are centred first. It undoes what
    # centring gets wrong where they hold different regions.
    start = raw - pd.DataFrame(raw).groupby(sections).transform("mean").to_numpy()
    # One core, because Harmony's sums depend on the number.
    harmony = run_harmony(start, table, ["section"], verbose=False, random_state=seed % 2**31, ncores=1)
    moves = np.asarray(harmony.Z_corr) - raw
    for section in np.unique(sections):
        x, y = raw[sections == section], moves[sections == section]
        centred = x - x.mean(axis=0)
        slope = np.linalg.solve(centred.T @ centred + d * np.diag(raw.var(axis=0) + 1e-12), centred.T @ y)
        correction.slopes[section], correction.shifts[section] = slope, y.mean(axis=0) - x.mean(axis=0) @ slope
    return correction
