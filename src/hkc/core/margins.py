"""Expression against the distance from a margin, in bands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.ndimage import convolve1d

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._types import Array
    from hkc.core.expression.logged import Logged

#: By default there are at most about this many bands.
N_BANDS = 24
#: A sample's band needs this many spots, and a sample's gene this many counts to have a slope.
MIN_SPOTS, MIN_COUNTS = 3, 10
#: Fewer samples get no test, and nor does a gene that only half of them have.
MIN_SAMPLES = 3


def band_edges(distances: Sequence[Array], spacing: float, width: float | None, reach: float | None) -> Array:
    """Round bands with an edge at 0. By default they reach as far as half of the samples' `distances` do."""
    ends = np.median([np.quantile(own, [0.005, 0.995]) for own in distances], axis=0)
    low, high = ends if reach is None else np.clip([min(map(min, distances)), max(map(max, distances))], -reach, reach)
    if width is None:
        least = max(0.9 * spacing, (high - low) / N_BANDS)
        widths = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(least))
        width = float(widths[widths >= least][0])
    if (high - low) / width > 1000:
        raise ValueError(f"Bands of {width:g} would be thousands. Widen `band_width`, or lower `max_distance`.")
    edges = width * np.arange(min(np.floor(low / width + 1e-9), -1), max(np.ceil(high / width - 1e-9), 1) + 1)
    return edges if reach is None else edges.clip(-reach, reach)


def bands_of(distances: Array, edges: Array) -> Array:
    """Each spot's band, or -1."""
    return np.where((distances >= edges[0]) & (distances < edges[-1]), np.digitize(distances, edges) - 1, -1)


class DistanceProfile(NamedTuple):
    """One sample's genes."""

    #: As (band, gene), and NaN in a band with too few spots.
    levels: Array
    #: For each gene: the level in all bands together, the slope, and that over its error if spots were independent.
    overall: Array
    slopes: Array
    scores: Array

    @classmethod
    def of(cls, logged: Logged, distances: Array, edges: Array) -> DistanceProfile:
        """`distances` is NaN for the spots of other samples.

        Counts are summed in each band before their logarithm is taken, so that shallow tissue is not taken for less
        of every gene. Their slope is the first step of a Poisson regression on the distance.
        """
        bands, k = bands_of(distances, edges), len(edges) - 1
        sizes, sums, counts = np.bincount(bands + 1, minlength=k + 1)[1:], logged.sums(bands, k), logged.values.linear
        places = np.bincount(bands + 1, np.nan_to_num(distances), k + 1)[1:] / sizes.clip(1)
        weights, totals = sums.sum(axis=1) if counts else sizes.astype(float), sums.sum(axis=0)
        with np.errstate(all="ignore"):
            places -= weights @ places / weights.sum()
            variance = weights @ places**2 / weights.sum() if np.count_nonzero(weights) > 1 else np.nan
            levels, overall = sums / weights[:, None], totals / weights.sum()
            if counts:
                slopes = np.where(totals >= MIN_COUNTS, places @ sums / totals / variance, np.nan)
                scores, slopes = slopes * np.sqrt(totals * variance), slopes / np.log(2)
                levels, overall = np.log1p(logged.target * levels), np.log1p(logged.target * overall)
            else:
                slopes, rows = places @ sums / weights.sum() / variance, np.flatnonzero(bands >= 0)
                spreads = logged.take(rows[:: 1 + len(rows) // 1000]).toarray().std(axis=0) if len(rows) else np.nan
                scores = slopes * np.sqrt(weights.sum() * variance) / spreads
        return cls(np.where(sizes[:, None] >= MIN_SPOTS, levels, np.nan), overall, slopes, scores)


@dataclass
class DistanceProfiles:
    """The distance profiles of several samples, added one at a time."""

    #: As (band, gene): the sum of the samples' levels, each less its own overall level, and their number.
    sums: Array | float = 0.0
    counts: Array | int = 0
    rows: tuple[tuple[Array, Array, Array], ...] = ()

    def add(self, profile: DistanceProfile) -> None:
        """Take in one more sample."""
        self.sums = self.sums + np.nan_to_num(profile.levels - profile.overall)
        self.counts = self.counts + np.isfinite(profile.levels)
        self.rows += (profile[1:],)

    @property
    def mean(self) -> Array:
        """As (band, gene). Each sample counts alike, and a band that only some have is not raised by their level."""
        with np.errstate(all="ignore"):
            return np.divide(self.sums, self.counts) + pd.DataFrame([row[0] for row in self.rows]).mean().to_numpy()

    def table(self, edges: Array, *, replicates: bool) -> pd.DataFrame:
        """One row a gene. If the samples are `replicates`, their slopes get a t-test against 0."""
        overall, slopes, scores = (pd.DataFrame(np.array(own)) for own in zip(*self.rows, strict=True))
        n, mean = slopes.count(), self.mean
        known, kernel = np.isfinite(mean), np.array([1.0, 4, 1])
        smooth = convolve1d(np.nan_to_num(mean), kernel, axis=0) / convolve1d(1.0 * known, kernel, axis=0).clip(1)
        peaks = (edges[1:] + edges[:-1])[np.where(known, smooth, -np.inf).argmax(axis=0)] / 2
        table = pd.DataFrame({"slope": slopes.mean(), "peak": np.where(n > 0, peaks, np.nan), "mean": overall.mean()})
        table = table.assign(scores=scores.mean(), pvals=np.nan, pvals_adj=np.nan, n_samples=n)
        if replicates:
            enough = (n >= MIN_SAMPLES) & (2 * n > n.max())
            table["scores"] = (slopes.mean() / slopes.sem()).where(enough & (slopes.sem() > 0))
            table["pvals"] = 2 * scipy.stats.t.sf(table["scores"].abs(), n - 1)
            tested = table["pvals"].notna()
            table.loc[tested, "pvals_adj"] = scipy.stats.false_discovery_control(table["pvals"][tested])
        return table
