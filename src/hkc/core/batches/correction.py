"""An affine map for each batch, estimated within the regions that it shares with others."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc.core.batches.registration import Registration, States, register, squared_distances
from hkc.core.batches.seams import join_continuous
from hkc.core.clustering.contrast import Contrast
from hkc.core.clustering.halving import split_distinct
from hkc.core.compute.arrays import is_lazy, scatter
from hkc.core.compute.parallel import blocks
from hkc.core.kernels.mixture import SHRINKAGE
from hkc.core.space.autocorrelation import whitener
from hkc.core.space.graph import Points, group_sums, members
from hkc.core.space.wl import neighbour_means, smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.layout import Layout

_SPOTS, _SPOTS_PER_BATCH = 60_000, (400, 4000)
_MAX_STATES, _HOPS, _ROUNDS = 12, 4, 6
#: Directions in which regions vary by much less than this, in units of noise, get no slope.
_STIFFNESS = 1.0


class Correction(NamedTuple):
    """Each batch's attributes become ``x - x @ slopes - shifts``."""

    slopes: Array
    shifts: Array
    #: The batches whose effect cannot be told from their make-up.
    doubtful: Array

    @classmethod
    def none(cls, k: int, width: int) -> Correction:
        """Leave `k` batches as they are."""
        return cls(np.zeros((k, width, width), np.float32), np.zeros((k, width), np.float32), np.empty(0, int))

    def apply(self, values: Any, batches: Array) -> Any:
        """Correct a NumPy array in place, or a Dask array lazily."""
        if not self.shifts.any():
            return values
        if is_lazy(values):
            from dask import array as da

            codes = da.from_array(batches[:, None], chunks=(values.chunks[0], 1))
            return da.map_blocks(
                lambda block, own: self.apply(block.copy(), own[:, 0]),
                values,
                codes,
                dtype=values.dtype,
                chunks=values.chunks,
            )
        for batch, own in enumerate(members(batches)):
            for rows in (own[part] for part in blocks(len(own), 16_384)):
                block = values[rows]
                values[rows] = block - block @ self.slopes[batch] - self.shifts[batch]
        return values


class BatchSample(NamedTuple):
    """Patches of each batch."""

    points: Points
    batches: Array

    @classmethod
    def draw(cls, points: Points, batches: Array, rng: np.random.Generator) -> BatchSample:
        """About as many spots of each batch."""
        size = int(np.clip(_SPOTS // (batches.max() + 1), *_SPOTS_PER_BATCH))
        nodes = points.graph.sample_groups(batches, size, rng)
        return cls(points.of(nodes), batches[nodes])

    def whitener(self) -> Array:
        """The matrix that puts the attributes in units of the differences between neighbours."""
        values, graph = self.points.values, self.points.graph
        rest = values - neighbour_means(values, graph) if graph.has_edges else values - values.mean(axis=0)
        covariance, views = scatter(rest) / len(rest), self.points.views or [range(values.shape[1])]
        parts = [
            np.eye(len(covariance))[:, view] @ whitener(covariance[np.ix_(view, view)], SHRINKAGE)
            for view in map(list, views)
        ]
        return (np.hstack(parts) / np.sqrt(len(parts))).astype(np.float32)


def find_correction(points: Points, layout: Layout, rng: np.random.Generator, *, always: bool) -> Correction:
    """The correction of the batches of one study. See `register` for `always`."""
    sample = BatchSample.draw(points, layout.batches, rng)
    group = np.zeros(layout.batches.max() + 1, int)
    group[layout.batches] = (
        layout.batches if always else join_continuous(points.values, layout, layout.batches, sample.whitener())
    )
    slopes, shifts, doubtful = estimate_correction(sample._replace(batches=group[sample.batches]), always=always)
    return Correction(slopes[group], shifts[group], np.flatnonzero(np.isin(group, doubtful)))


def estimate_correction(sample: BatchSample, *, always: bool = False) -> Correction:
    """Find each batch's own regions, lay them on each other, then refine spot by spot."""
    values, graph, batches, k = sample.points.values, sample.points.graph, sample.batches, int(sample.batches.max()) + 1
    if k == 1 or not (whiten := sample.whitener()).size:
        return Correction.none(k, values.shape[1])
    white, width = (values - values.mean(axis=0)) @ whiten, whiten.shape[1] // len(sample.points.views or [0])

    def own_regions(rows: Array) -> Array:
        contrast = Contrast(white[rows], graph.subgraph(rows), width, 0)
        return split_distinct(contrast, np.zeros(len(rows), np.int32), _HOPS, 0, min(_MAX_STATES, 1 + len(rows) // 30))

    states, spacings, sizes = [], [], []
    for rows in members(batches):
        counts = np.bincount(labels := own_regions(rows))
        states.append(
            States(means := group_sums(white[rows], labels, len(counts)) / counts[:, None], counts / len(rows))
        )
        spacings += list(np.sort(squared_distances(means, means), axis=1)[:, 1:2].ravel())
        sizes += list(counts)
    # Two estimates of one region differ by their noise, and by where each batch happened to be cut.
    tolerance = max(3 * width / np.median(sizes), np.quantile(spacings or [0], 0.25) / 2)
    found = register(states, tolerance, always=always)

    corrected, centres = white - found.shifts.astype(np.float32)[batches], found.atlas.astype(np.float32)
    for _ in range(_ROUNDS):
        cells = squared_distances(smooth(corrected, graph, _HOPS), centres).argmin(axis=1)
        _move_within_cells(corrected, batches, cells, found)
        counts = np.bincount(cells)
        centres = (group_sums(corrected, cells, len(counts))[counts > 0] / counts[counts > 0, None]).astype(np.float32)

    # Each batch's moves are affine, so regression gives them back in the attributes' own units.
    moves, correction = (white - corrected) @ np.linalg.pinv(whiten), Correction.none(k, values.shape[1])
    moves -= moves.mean(axis=0)
    for batch, rows in enumerate(members(batches)):
        centre, shift = values[rows].mean(axis=0), moves[rows].mean(axis=0)
        products = scatter(own := (values[rows] - centre).astype(np.float64))
        correction.slopes[batch] = np.linalg.solve(
            products + np.diag(1e-3 * np.diag(products) + 1e-12), own.T @ (moves[rows] - shift)
        )
        correction.shifts[batch] = shift - centre @ correction.slopes[batch]
    return correction._replace(doubtful=found.apart)


def _move_within_cells(white: Array, batches: Array, cells: Array, found: Registration) -> None:
    """Move each known batch towards the others' means in its cells, in place. Cells that fit badly count less.

    The move is a shift, and a slope along the batch's own regions: a gene that is captured less also varies less.
    """
    k, m = len(found.known), int(cells.max()) + 1
    counts = np.bincount(batches * m + cells, minlength=k * m).reshape(k, m)
    sums = group_sums(white, batches * m + cells, k * m).reshape(k, m, -1)
    others, means = counts.sum(axis=0) - counts, sums / np.maximum(counts, 1)[:, :, None]
    gaps = means - (sums.sum(axis=0) - sums) / np.maximum(others, 1)[:, :, None]
    tolerances = found.tolerances.clip(np.quantile(found.tolerances, 0.5, method="higher"))
    weights = (
        counts
        * others
        / np.maximum(counts.sum(axis=0), 1)
        / (1 + (gaps**2).sum(axis=2) / (2 * tolerances[:, None])) ** 2
    )
    for batch, rows in enumerate(members(batches)):
        if found.known[batch]:
            shares, step = weights[batch] / (weights[batch].sum() + 5), 1 - len(rows) / len(batches)
            centre, shift = shares @ means[batch] / max(shares.sum(), 1e-30), shares @ gaps[batch]
            spread = (means[batch] - centre).T * shares
            slope = np.linalg.solve(
                spread @ (means[batch] - centre) + _STIFFNESS * np.eye(len(centre)), spread @ (gaps[batch] - shift)
            )
            white[rows] -= step * ((white[rows] - centre.astype(np.float32)) @ slope.astype(np.float32) + shift)
