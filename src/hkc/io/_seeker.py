"""Curio Seeker's matrix and table of beads."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc.io._frames import read_frame
from hkc.io._mtx import read_mtx
from hkc.io._tables import join

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc.io._bundles import Bundle


def read_seeker(files: Bundle) -> AnnData:
    """Beads, placed in µm."""
    counts, path = files.need("seeker counts"), files.need("seeker beads")
    table = read_frame(path, {"x": ("SPATIAL_1",), "y": ("SPATIAL_2",)}, {"barcode": ("", "barcode", "barcodes")})
    adata = read_mtx(counts, files.need("barcodes"), files.need("features"))
    return join(adata, counts, table.set_index("barcode"), path, microns=1)
