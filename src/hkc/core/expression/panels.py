"""Find the genes that some batches did not measure, which an outer join fills with NaN or zeros."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.space.graph import members

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.expression.matrix import Expression

_PROBE = 4


def genes_with_gaps(expression: Expression, sections: Array) -> Array:
    """The mask of the genes that are NaN in the first spots of some section, and not in those of all."""
    rows = [own[:_PROBE] for own in members(sections)]
    if len(rows) == 1:
        return np.zeros(expression.matrix.shape[1], bool)
    block = expression.unchecked(np.concatenate(rows))
    gaps = sparse.csr_matrix((np.isnan(block.data).astype(np.float32), block.indices, block.indptr), block.shape)
    sizes = np.array([len(own) for own in rows])
    missing = _by_group(gaps, np.repeat(np.arange(len(rows)), sizes)) == sizes[:, None]
    return missing.any(axis=0) & ~missing.all(axis=0)


def genes_left_empty(sample: sparse.csr_matrix, batches: Array) -> Array:
    """The mask of the genes that a batch lacks because it has another panel.

    One region may lack a few markers, and a shallow batch rare genes. Another panel lacks many genes
    that the typical other batch has in dozens of as many spots.
    """
    present, batches = np.unique(batches, return_inverse=True)
    lacking = np.zeros(sample.shape[1], bool)
    if len(present) == 1:
        return lacking
    seen = _by_group(
        sparse.csr_matrix((np.ones(sample.nnz, np.float32), sample.indices, sample.indptr), sample.shape), batches
    )
    totals = np.maximum(seen.sum(axis=1), 1)
    rates = np.sort(seen / totals[:, None], axis=0)
    # For a gene that this batch lacks, the lower median of the others.
    expected, empty = totals[:, None] * rates[len(present) // 2], seen == 0
    other_panel = (empty & (expected > 30)).sum(axis=1) > np.maximum(2, 0.02 * (expected > 30).sum(axis=1))
    for batch in np.flatnonzero(other_panel):
        lacking |= empty[batch] & (totals[batch] * rates[-1] > 3)
    if other_panel.any():  # what only the few batches of one panel have
        lacking |= ((empty * totals[:, None]).sum(axis=0) * rates[-1] > 30) & (
            empty[~other_panel].all(axis=0) if not other_panel.all() else False
        )
    return lacking


def _by_group(matrix: sparse.csr_matrix, groups: Array) -> Array:
    n = len(groups)
    return (sparse.csr_matrix((np.ones(n, np.float32), (groups, np.arange(n)))) @ matrix).toarray()
