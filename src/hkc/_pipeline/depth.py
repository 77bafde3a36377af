"""Tell a region that is only a patch of poor capture from a tissue with little RNA."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from hkc.core.expression.rows import row_totals
from hkc.core.kernels.lda import one_hot

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.expression.projection import Sample

#: A region is suspect if its spots have less than this share of the usual counts. Fat and stroma seldom do.
SHALLOW = 1 / 8
#: It must hold this share of the spots to matter.
LEAST_SHARE = 0.03
#: It is a tissue of its own if no mixture of the others comes within this χ² a count, beyond chance.
DISTINCT = 0.25


def warn_if_a_region_is_shallow(sample: Sample, labels: Array) -> None:
    """`sample` holds counts. `labels` has one entry for each of all spots."""
    own, totals = labels[sample.spots], pd.Series(row_totals(sample.matrix))
    depths = (totals / totals.groupby(sample.layout.sections).transform("median").clip(lower=1)).groupby(own).median()
    for region in depths.index[(depths < SHALLOW) & (np.bincount(own)[depths.index] >= LEAST_SHARE * len(own))]:
        sums = (one_hot(own, own.max() + 1).T @ sample.matrix).toarray()
        if _unexplained(sums[region], sums[depths.index[depths >= SHALLOW]]) < DISTINCT:
            warnings.warn(
                f"Region {region} has {depths[region]:.0%} of the usual counts a spot, and no genes of its own. It may "
                "be a dried edge, a fold or glass, and no kind of tissue. Look at the total counts there, and leave "
                "it out with `mask_obs` if so.",
                stacklevel=2,
            )


def _unexplained(counts: Array, others: Array) -> float:
    """The χ² distance of a profile from the best mixture of the `others`, less what its few counts explain."""
    shares = others.sum(axis=0) / others.sum()
    if not (seen := shares * counts.sum() > 5).any():
        return 0
    ours, theirs, shares = counts[seen] / counts.sum(), (others.T / others.sum(axis=1))[seen], shares[seen]
    expected = theirs @ nnls(theirs / np.sqrt(shares)[:, None], ours / np.sqrt(shares))[0]
    return float(((ours - expected) ** 2 / np.maximum(expected, shares / 5)).sum() - seen.sum() / counts.sum())
