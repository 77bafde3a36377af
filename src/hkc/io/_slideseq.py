"""Slide-seq pucks as published."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from hkc.io._tables import join, read_columns

if TYPE_CHECKING:
    from anndata import AnnData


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
    numbers = {"x": ("xcoord", "x"), "y": ("ycoord", "y")}
    positions = read_columns(Path(locations), numbers, {"barcode": ("barcodes", "barcode", "")})
    return join(Path(expression), positions.set_index("barcode"), Path(locations))
