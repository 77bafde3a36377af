"""The copy number of regions, each against the reference of its own sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.read.counts import gene_positions, read_counts
from hkc._data.read.samples import Samples, read_samples
from hkc.core.malignancy.copy_number import FoldChanges, clonal_difference
from hkc.core.malignancy.genome import Genome

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.expression.logged import Logged

#: A sample's region needs this many spots for a profile.
MIN_SPOTS = 5
#: Spots from which the most expressed genes are chosen.
_SPOTS = 50_000


@dataclass(frozen=True)
class GenomeCounts:
    """The counts of an AnnData, with its genes along the chromosomes, and its samples."""

    counts: Logged
    genome: Genome
    symbols: pd.Series
    samples: Samples

    @classmethod
    def of(cls, adata: AnnData, result: Result, labelled: Array, options: Mapping[str, str]) -> GenomeCounts:
        """For the spots of the mask `labelled`, with the options of :func:`hkc.tl.malignancy`."""
        rows, groups = np.flatnonzero(labelled), np.full(adata.n_obs, -1)
        counts = read_counts(adata, result, options.get("layer"), rows, "Inferring copy number")
        genes = gene_positions(adata, counts.names, options.get("gene_symbols"))
        groups[rows[:: 1 + len(rows) // _SPOTS]] = 0
        samples = read_samples(adata, options.get("sample_key"), labelled, {})
        return cls(counts, Genome.of(genes, counts.sums(groups, 1)[0]), genes["symbol"], samples)

    def profiles(self, masks: list[Array], reference: Array, *, denoise: bool = False) -> tuple[Array, Array]:
        """The log₂ ratios as (sample, mask, gene), NaN for too few spots; and the spots as (sample, mask)."""
        shape = len(self.samples.table), 1
        normal = self.counts.sums_by_sample(self.samples.codes, reference - 1, shape)
        profiles = np.full((shape[0], len(masks), len(self.genome.columns)), np.nan, np.float32)
        sizes = np.zeros(profiles.shape[:2], int)
        for column, mask in enumerate(masks):
            own = self.counts.sums_by_sample(self.samples.codes, mask - 1, shape)
            for sample in np.flatnonzero((np.minimum(own.sizes, normal.sizes) >= MIN_SPOTS)[:, 0]):
                changes = FoldChanges.of(self.genome, own.counts[sample, 0], normal.counts[sample, 0])
                profiles[sample, column] = changes.denoised_profile() if denoise else changes.profile()
                sizes[sample, column] = own.sizes[sample, 0]
        return profiles, sizes

    def clones(self, result: Result, found: store.StoredMalignancy) -> pd.DataFrame:
        """A row for each sample and split whose two sides are both mostly called cancer. Only called spots count."""
        shape, cancer = (len(self.samples.table), result.tree.n_leaves), found.scores > 0.5
        normal = self.counts.sums_by_sample(self.samples.codes, found.reference - 1, (shape[0], 1))
        called = self.counts.sums_by_sample(self.samples.codes, np.where(cancer, result.leaves, -1), shape)
        rows = []
        for code, sample in enumerate(self.samples.table.index):
            leaves = result.leaves[(self.samples.codes == code) & (result.leaves >= 0)]
            sizes = np.bincount(leaves, minlength=shape[1])
            for split, sides in enumerate(result.tree.splits, 1):
                n_called = [called.sizes[code, list(side)].sum() for side in sides]
                needed = [max(MIN_SPOTS, sizes[list(side)].sum() / 2) for side in sides]
                if np.greater_equal(n_called, needed).all():
                    left, right = (called.counts[code, list(side)].sum(axis=0) for side in sides)
                    difference = clonal_difference(self.genome, left, right, normal.counts[code, 0])
                    rows.append((sample, split, *n_called, *difference))
        return pd.DataFrame(rows, columns=["sample", "split", "n_left", "n_right", "autocorrelation", "z"])


def stored_counts(adata: AnnData, key: str, result: Result) -> tuple[GenomeCounts, store.StoredMalignancy]:
    """As :func:`hkc.tl.malignancy` read them."""
    found = store.read_malignancy(adata, key)
    return GenomeCounts.of(adata, result, np.isfinite(found.scores), found.options), found
