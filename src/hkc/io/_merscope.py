"""MERSCOPE's tables of counts and cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc._text import Table
from hkc.io._counts import read_matrix
from hkc.io._frames import read_frame
from hkc.io._tables import from_table, join

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc.io._bundles import Bundle


def read_merscope(files: Bundle) -> AnnData:
    """Cells, placed in µm."""
    counts_path, path = files.need("cell_by_gene"), files.need("cell_metadata")
    table = read_frame(
        path, {"x": ("center_x",), "y": ("center_y",)}, {"id": ("EntityID", "cell", "cell_id", "", "Unnamed: 0")}
    )
    table = table.assign(center_x=table["x"], center_y=table["y"]).set_index("id")
    adata = from_table(read_matrix(Table.open(counts_path)), counts_path, table.index)
    return join(adata, counts_path, table, path, microns=1)
