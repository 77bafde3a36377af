"""Which steps of each report an AnnData has had, so that a later download takes the place of an earlier."""

from __future__ import annotations

import json
from itertools import count
from typing import TYPE_CHECKING, Any

from hkc._data import logg
from hkc._data.read.slots import all_or_nothing
from hkc._data.store.results import update

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result


def applied_steps(adata: AnnData, key: str, work: str) -> list[dict[str, Any]]:
    """Those of the last file of this piece of work."""
    return json.loads(adata.uns.get(f"{key}_downloads", {}).get(work, "[]"))


def applied_revision(adata: AnnData, key: str, editor: str) -> int:
    """That of the last file of this editor."""
    return int(adata.uns.get(f"{key}_downloads", {}).get(editor, 0))


@all_or_nothing
def update_with_steps(adata: AnnData, key: str, result: Result, records: dict[str, Any]) -> None:
    """Store the names, with each work's steps and each editor's revision. Those outlast a second run."""
    update(adata, key, result)
    texts = {name: json.dumps(record) for name, record in records.items()}
    adata.uns[f"{key}_downloads"] = {**adata.uns.get(f"{key}_downloads", {}), **texts}


@all_or_nothing
def update_keeping_marks(adata: AnnData, key: str, result: Result) -> None:
    """Store the names, and set aside the marks that were there."""
    aside = next(name for i in count(1) if (name := f"{key}_mark_old{i if i > 1 else ''}") not in adata.obs)
    adata.obs[aside] = adata.obs[f"{key}_mark"].array.copy()
    update(adata, key, result)
    logg.warning(f"the marks that were there differ from the viewer's, and are now in `.obs[{aside!r}]`")
