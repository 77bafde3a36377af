"""What each modality contributes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc._data import store

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData


def modalities(adata: AnnData, key: str = "hkc", *, splits: bool = False) -> pd.DataFrame:
    """One row a modality of :func:`hkc.tl.hkc`: the ``kind`` that its values were taken for, and its ``share``.

    Parameters
    ----------
    splits
        Return instead one row a split, after :func:`hkc.tl.rank_splits`. Each modality's column says how well
        it tells single spots of the two sides apart, from 0 to 1, and ``best`` names the highest.
    """
    result = store.read(adata, key)
    if result.modalities is None:
        raise KeyError(f"{key!r} was found from the expression alone. Pass `modalities` to `hkc.tl.hkc`.")
    if not splits:
        return result.modalities.set_index("modality")[["kind", "share"]]
    if result.markers is None:
        raise KeyError("The splits have no markers yet. Run `hkc.tl.rank_splits`.")
    table = result.markers.pivot_table("separation", "split", "modality").filter(result.modalities["modality"])
    return table.assign(best=table.idxmax(axis=1)).rename_axis(columns=None)
