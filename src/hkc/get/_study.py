"""Tables by sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.expression import stored_source
from hkc._data.regions import spots_of
from hkc._data.samples import as_pseudobulk, read_samples
from hkc.core.expression.logged import Logged
from hkc.core.expression.values import require_counts
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from hkc._types import Array


def comparison(adata: AnnData, key: str = "hkc", *, samples: bool = False) -> pd.DataFrame:
    """What :func:`hkc.tl.compare` found, one row a split.

    ``left`` and ``right`` are the labels on each side. ``effect`` is the log₂ change in their ratio
    against the reference group, with its 95% interval; of several groups, the largest. ``pvals`` tests
    all groups at once, and ``pvals_adj`` is Benjamini and Hochberg's over the splits. Each
    ``mean <group>`` is the left side's mean share of the branch. A split that too few samples have gets NaN.

    Parameters
    ----------
    samples
        Return instead one row a split and sample, with its ``group`` and ``share``.
    """
    result = store.read(adata, key)
    if (found := result.comparison) is None:
        raise KeyError(f"{key!r} has no comparison. Run `hkc.tl.compare` first.")
    numbers = pd.RangeIndex(1, result.tree.n_leaves, name="split")
    if samples:
        index = pd.MultiIndex.from_product([numbers, found.samples], names=["split", "sample"])
        groups = pd.Categorical(np.tile(found.groups, len(numbers)), found.order)
        return pd.DataFrame({"group": groups, "share": found.shares.T.ravel()}, index).reset_index()
    sides = pd.DataFrame(
        [[tuple(result.labels[leaf] for leaf in side) for side in split] for split in result.tree.splits],
        columns=["left", "right"],
    )
    means = pd.DataFrame(found.shares).groupby(found.groups).mean().T[found.order].add_prefix("mean ")
    tests = found.table[["n_samples", "effect", "effect_low", "effect_high", "pvals", "pvals_adj"]]
    return pd.concat([sides, tests, means], axis=1).set_axis(numbers)


def pseudobulk(
    adata: AnnData,
    sample_key: str,
    key: str = "hkc",
    *,
    regions: Iterable[Any] | None = None,
    layer: str | None = None,
    min_spots: int = 1,
) -> AnnData:
    """Sum the counts by sample and region, for PyDESeq2 or decoupler.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, and counts or values that they can be restored from.
    sample_key
        Column of ``.obs`` that names the sample.
    key
        Where the result is.
    regions
        Leaves, branches or names, as :func:`hkc.tl.annotate` takes them; by default each leaf.
    layer
        Where the counts are; by default where the result took them from.
    min_spots
        Leave out the sums of fewer spots.

    Returns
    -------
    Dense integer counts, one row a sample and region. ``obs`` has the sample, the region under `key`,
    ``n_spots``, and every column that is constant within samples.
    """
    result, min_spots = store.read(adata, key), check_integer("min_spots", min_spots, 1)
    wanted = list(
        dict.fromkeys(result.labels) if regions is None else [regions] if isinstance(regions, str | int) else regions
    )
    parts, nodes = _parts([spots_of(result, region) for region in wanted], result.leaves >= 0)
    samples = read_samples(adata, sample_key, labelled := result.leaves >= 0)
    logged = Logged.of(stored_source(adata, result, layer), np.flatnonzero(labelled))
    require_counts(logged.values, "A pseudobulk")
    n, k = len(samples.table), nodes.shape[1]
    groups = np.where(labelled, samples.codes * k + parts, -1)
    counts = np.rint(nodes @ logged.sums(groups, n * k).reshape(n, k, -1)).astype(np.int64).reshape(n * len(wanted), -1)
    titles = [",".join(map(str, region)) if isinstance(region, tuple) else str(region) for region in wanted]
    obs = samples.table.loc[samples.table.index.repeat(len(wanted))]
    obs = obs.drop(columns=[name for name in obs if str(name).startswith(f"{key}_")]).assign(
        **{key: pd.Categorical(titles * n, list(dict.fromkeys(titles)))},
        n_spots=(set_sizes(groups, n * k).reshape(n, k) @ nodes.T).ravel(),
    )
    obs.index = obs.index + "_" + obs[key].astype(str).to_numpy()
    kept = obs["n_spots"].to_numpy() >= min_spots
    return as_pseudobulk(counts[kept], obs[kept], logged.names, adata)


def _parts(masks: list[Array], labelled: Array) -> tuple[Array, Array]:
    """Cut the spots into parts that no mask divides. Returns each spot's part, and each mask as a row of parts."""
    parts = labelled.astype(np.int64)
    for mask in masks:
        parts = pd.factorize(2 * parts + mask)[0]
    first = np.unique(parts, return_index=True)[1]
    return parts, np.array([mask[first] for mask in masks], np.int64)
