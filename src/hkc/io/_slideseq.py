"""Pucks of beads: Slide-seq as published, and Curio Seeker."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree

from hkc._text import Table
from hkc.io._counts import read_matrix
from hkc.io._frames import read_frame
from hkc.io._matrices import read_mtx
from hkc.io._tables import from_table, join

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array
    from hkc.io._bundles import Bundle


def read_slideseq(expression: str | Path, locations: str | Path) -> AnnData:
    """Read a puck, streaming its dense table into a sparse matrix.

    Beads are joined by barcode; those in only one file are left out and counted in a warning.

    Parameters
    ----------
    expression
        ``*.digital_expression.txt.gz`` or ``MappedDGEForR.csv``. Genes may be rows or columns.
    locations
        ``*_bead_locations.csv`` or ``BeadLocationsForR.csv``, with ``barcodes``, ``xcoord`` and ``ycoord``.

    Returns
    -------
    Counts in ``X`` and positions in ``obsm["spatial"]``.
    """
    expression, locations = Path(expression), Path(locations)
    positions = read_frame(
        locations, {"x": ("xcoord", "x"), "y": ("ycoord", "y")}, {"barcode": ("barcodes", "barcode", "")}
    )
    positions = positions.set_index("barcode")[["x", "y"]]
    adata = from_table(read_matrix(Table.open(expression)), expression, positions.index)
    return join(adata, expression, positions, locations, microns=puck_microns(positions.dropna().to_numpy()))


def puck_microns(xy: Array) -> float | None:
    """Pucks are published in pixels of 0.65 µm, or in µm. Touching beads are 10 µm apart, which tells the two."""
    if len(xy) < 100:
        return None
    pitch = np.quantile(cKDTree(xy).query(xy, [2])[0], 0.25)
    return next((microns for microns in (0.65, 1.0) if 8.5 < pitch * microns < 11.5), None)


def read_puck(files: Bundle) -> AnnData:
    """Read the puck that `files` holds."""
    return read_slideseq(files.need("bead counts"), files.need("beads"))


def read_seeker(files: Bundle) -> AnnData:
    """Beads, placed in µm."""
    counts, path = files.need("seeker counts"), files.need("seeker beads")
    table = read_frame(path, {"x": ("SPATIAL_1",), "y": ("SPATIAL_2",)}, {"barcode": ("", "barcode", "barcodes")})
    adata = read_mtx(counts, files.need("barcodes"), files.need("features"))
    return join(adata, counts, table.set_index("barcode"), path, microns=1)
