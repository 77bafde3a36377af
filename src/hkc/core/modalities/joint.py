"""Reduce each modality to its spatial signal, and set that into each view of the expression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc.core import constants
from hkc.core.compute.arrays import is_lazy, scatter, spreads
from hkc.core.compute.parallel import thread_map
from hkc.core.expression.pca import Centred, principal_axes
from hkc.core.kernels.scaling import bases_of
from hkc.core.space.autocorrelation import chance_moran, choose_hops, is_spatial, lagged_covariance, whitener
from hkc.core.space.graph import Points

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.modalities.kinds import Modality
    from hkc.core.space.graph import Graph


SAMPLE_SIZE = 20_000
_COMPONENTS = 32
#: The ridge that keeps a direction with hardly any variance from counting, as a share of the mean variance.
RIDGE = 0.3


def components(modality: Modality, rng: np.random.Generator) -> Array:
    """The principal components of the spots that have it. They are blind to positions, so noise stays noise."""
    present = modality.present
    size = min(SAMPLE_SIZE, 10_000_000 // len(modality.columns), len(present))
    values = modality.prepared(np.sort(rng.choice(present, size, replace=False)))
    mean = values.mean(axis=0, dtype=np.float64).astype(np.float32)
    if not (spread := spreads(values := values - mean)).any():
        return np.zeros((len(present), 1), np.float32)
    scale = np.where(spread > 0, spread, 1) if modality.kind.measured else np.ones(len(spread), np.float32)
    loadings, sizes = principal_axes(Centred(values / scale, 0 * mean), np.ones(len(mean)), _COMPONENTS, rng)
    loadings = (loadings / scale[:, None] / sizes[0]).astype(np.float32)
    return np.vstack(thread_map(lambda spots: (modality.prepared(spots) - mean) @ loadings, modality.parts(present)))


def spatial_axes(values: Array, graph: Graph) -> Array:
    """The directions that are smoother than chance allows, the smoothest first and with unit variance."""
    centred = values - values.mean(axis=0)
    if not (covariance := scatter(centred) / len(values)).any():
        return np.zeros((values.shape[1], 0), np.float32)
    if not graph.has_edges:
        return np.eye(values.shape[1], dtype=np.float32)
    whiten = whitener(covariance, RIDGE)
    axes = whiten @ np.linalg.eigh(whiten.T @ (lagged := lagged_covariance(centred, graph)) @ whiten)[1][:, ::-1]
    variances, n_edges = ((covariance @ axes) * axes).sum(axis=0), len(graph.indices)
    moran = ((lagged @ axes) * axes).sum(axis=0) / np.maximum(variances, 1e-6)
    real = moran > 1.25 * chance_moran(values.shape[1], n_edges) + chance_moran(2, n_edges)
    return (axes[:, real] / np.sqrt(variances[real].max(initial=0))).astype(np.float32)


def signal(values: Array, graph: Graph) -> Array:
    """Each column's Moran's I: the share of its variance that is spatial. Without a graph all of it counts."""
    centred = values - values.mean(axis=0)
    if not graph.has_edges:
        return (spreads(centred) > 0).astype(float)
    return np.diag(lagged_covariance(centred / np.maximum(spreads(centred), 1e-30), graph)).clip(0)


@dataclass(frozen=True)
class Block:
    """One modality's embedding for all spots, with NaN for those that lack it."""

    values: Array
    signal: Array
    share: float | None
    categorical: bool = False


class Joint(NamedTuple):
    """The points with all modalities, and the share of each, the expression's first."""

    points: Points
    shares: Array


def _shares(signals: Array, wishes: Array) -> Array:
    """What the user's shares leave is divided by signal."""
    wishes = np.where(signals > 0, wishes, np.nan)
    free = np.where(np.isnan(wishes), signals, 0)
    shares = np.nan_to_num(wishes) + free / max(free.sum(), 1e-30) * max(1 - np.nansum(wishes), 0)
    return shares / max(shares.sum(), 1e-30)


def join(points: Points, blocks: list[Block], rng: np.random.Generator, *, by_views: bool) -> Joint:
    """`by_views` says whether the kernel reads `Points.axes`. The others read all columns as they are."""
    nodes = points.graph.sample(SAMPLE_SIZE, rng)
    sample = points.of(nodes)
    centred = (sample.values - (origin := sample.values.mean(axis=0))).astype(np.float32)
    bases = bases_of(sample, centred)
    views = [centred @ basis for basis in bases]
    real = centred.any() and (not sample.graph.has_edges or is_spatial(views, sample.graph))
    own = [signal(view, sample.graph) * real for view in views]
    signals = np.array([np.mean([each.sum() for each in own]), *(block.signal.sum() for block in blocks)])
    shares = _shares(signals, np.array([np.nan, *(np.nan if b.share is None else b.share for b in blocks)]))
    if not shares[1:].any():
        return Joint(points, np.eye(len(shares))[0])
    # 1 unless the user has overruled a share.
    weights = np.sqrt(shares / np.maximum(signals, 1e-30))
    weights = (weights / weights.max()).astype(np.float32)

    kept = [(block, weight) for block, weight in zip(blocks, weights[1:], strict=True) if weight]
    extra = np.hstack([block.values for block, _ in kept])
    lengths = np.concatenate([np.full(len(block.signal), weight) for block, weight in kept])
    ranks = np.concatenate([np.sort(block.signal)[::-1] for block, _ in kept]) * lengths**2
    guess = _guess(np.c_[centred, extra[nodes]], sample, width := centred.shape[1])
    scale = 1 if by_views else np.r_[np.full(width, weights[0]), lengths]
    values = widened(points.values, extra, lambda both: _filled(both, origin, guess) * scale)

    axes = []
    for basis, rank in zip(bases, own, strict=True):
        wide = np.zeros((width + len(lengths), basis.shape[1] + len(lengths)), np.float32)
        wide[:width, : basis.shape[1]], wide[width:, basis.shape[1] :] = basis * weights[0], np.diag(lengths)
        wide = wide[:, np.argsort(-np.r_[np.sort(rank)[::-1] * weights[0] ** 2, ranks], kind="stable")]
        axes.append(wide[:, wide.any(axis=0)])
    hops = None
    if shares[0]:  # an image is smooth by its making, and would leave the genes too little smoothing
        hops = choose_hops(views, sample.graph, np.linalg.norm(np.hstack(bases), axis=0) ** 4)
    elif all(block.categorical for block, _ in kept):
        hops = _hops_for_labels(extra[nodes], sample.graph)
    return Joint(replace(points, values=values, views=None, axes=axes if shares[0] else axes[:1], n_hops=hops), shares)


def _hops_for_labels(values: Array, graph: Graph) -> int:
    """A label is one draw from its neighbourhood's mix, so it takes twice the smoothing that a measurement does."""
    hops = choose_hops([np.nan_to_num(values - np.nanmean(values, axis=0))], graph)
    return min(2 * hops, constants.HOPS[1]) if hops > 1 else hops


def _guess(both: Array, sample: Points, width: int) -> Array:
    """The matrix that predicts the further columns from the others, fitted to what neighbours share.

    Noise would shrink a plain regression, and the spots that lack a modality would then be a region of their own.
    """
    rows = np.flatnonzero(np.isfinite(both).all(axis=1))
    if len(rows) in (0, len(both)):
        return np.zeros((width + 1, both.shape[1] - width), np.float32)
    mean, graph = both[rows].mean(axis=0), sample.graph.subgraph(rows)
    total = scatter(both[rows] - mean) / len(rows)
    shared = lagged_covariance(both[rows] - mean, graph) if graph.has_edges else total
    variances, axes = np.linalg.eigh(shared[:width, :width])
    ridge = 0.05 * np.trace(total[:width, :width]) / width + 1e-30
    slopes = (axes / (variances.clip(0) + ridge)) @ axes.T @ shared[:width, width:]
    return np.vstack([slopes, mean[width:] - mean[:width] @ slopes]).astype(np.float32)


def _filled(both: Array, origin: Array, guess: Array) -> Array:
    width = len(origin)
    if len(rows := np.flatnonzero(np.isnan(both[:, width:]).any(axis=1))):
        known, guessed = both[rows, width:], (both[rows, :width] - origin) @ guess[:-1] + guess[-1]
        both[rows, width:] = np.where(np.isnan(known), guessed, known)
    return both


def widened(values: Any, extra: Array, finish: Any) -> Any:
    """`finish` of `values`, in NumPy or Dask, with `extra` beside them."""

    def beside(left: Array, right: Array) -> Array:
        return finish(np.hstack([left, right])).astype(np.float32, copy=False)

    if not is_lazy(values):
        return beside(values, extra)
    from dask import array as da

    values = values.rechunk({1: -1})
    right, width = da.from_array(extra, chunks=(values.chunks[0], -1)), values.shape[1] + extra.shape[1]
    return da.map_blocks(beside, values, right, chunks=(values.chunks[0], width), meta=np.empty((0, 0), np.float32))
