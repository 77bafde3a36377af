"""Xenium's matrix and table of cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc.io._frames import read_frame
from hkc.io._tables import join
from hkc.io._tenx import matrix_path, read_features

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc.io._bundles import Bundle


def read_xenium(files: Bundle) -> AnnData:
    """Cells, placed in µm."""
    path = files.need("cells")
    table = read_frame(path, {"x": ("x_centroid",), "y": ("y_centroid",)}, {"cell_id": ("cell_id",)})
    table = table.assign(x_centroid=table["x"], y_centroid=table["y"]).set_index("cell_id")
    return join(read_features(files), matrix_path(files), table, path, microns=1)
