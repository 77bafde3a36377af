"""A simulated user, who knows a section's published regions and draws straight strokes."""

import harness
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree


class Drawer:
    """`marks` holds a region's code for each spot drawn on so far, and -1 for the others."""

    def __init__(self, adata, seed=0):
        self.xy, self.rng = adata.obsm["spatial"][:, :2], np.random.default_rng(seed)
        self.truth, self.names = pd.factorize(adata.obs["region"].astype(object).where(harness.scored(adata)[0]))
        self.marks = np.full(adata.n_obs, -1)
        self.near = KDTree(self.xy).query(self.xy, 7)[1]
        for code in range(len(self.names)):
            piece = self._largest_piece(self.truth == code)
            self._stroke(piece, self.xy[self.rng.choice(piece)])

    @property
    def open(self):
        """The spots that are scored: labelled, and not drawn on."""
        return (self.truth >= 0) & (self.marks < 0)

    @property
    def column(self):
        return pd.Categorical.from_codes(self.marks, self.names.astype(str))

    def correct(self, found):
        """Draw through the middle of the largest piece that `found` has wrong."""
        if (wrong := self.open & (found != self.truth)).any():
            piece = self._largest_piece(wrong)
            self._stroke(piece, np.median(self.xy[piece], axis=0))

    def _largest_piece(self, mask):
        spot, rank = np.nonzero(mask[:, None] & mask[self.near] & (self.truth[self.near] == self.truth[:, None]))
        edges = sparse.coo_matrix((np.ones(len(spot)), (spot, self.near[spot, rank])), (len(mask),) * 2)
        piece = connected_components(edges, directed=False)[1]
        return np.flatnonzero(piece == np.bincount(piece[mask]).argmax())

    def _stroke(self, piece, middle):
        """One spot wide, along the piece's long axis, and as many spots as the root of its size."""
        offsets, n = self.xy[piece] - middle, max(3, int(len(piece) ** 0.5))
        across, along = np.abs(offsets @ np.linalg.eigh(np.cov(offsets.T, bias=True))[1]).T
        chosen = piece[np.argsort(np.maximum(across * n, along))[:n]]
        self.marks[chosen] = self.truth[chosen]
