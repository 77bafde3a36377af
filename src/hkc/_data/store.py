"""The stored format. No other module knows what lies under ``.uns[key]``.

Users rename, reorder and drop categories, and Scanpy drops unused ones on subsetting. So
each spot also carries a leaf id that none of this touches: ``1000 * run + leaf``, where
``run`` is a checksum of the result. It ties the visible labels back to the tree, and gives
away spots that came from another run.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from hkc._data import logg
from hkc._data.colours import as_hex
from hkc._data.result import Comparison, Finer, Result
from hkc._data.slots import check_anndata
from hkc.core.clustering.dendrogram import Dendrogram
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array

FORMAT_VERSION = 1
_IDS_PER_RUN = 1000
#: How Scanpy and Squidpy end the keys of what they work out for a column.
_DERIVED = "colors|sizes|nhood_enrichment|interactions|co_occurrence|centrality_scores|ripley_[FGL]|ligrec"
_SUFFIXES = ("", "_confidence", "_leaf_id", "_finest", "_distance", "_name", "_unmatched")


def check_key(key: Any) -> None:
    """Raise unless `key` can name entries in h5ad and zarr."""
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`key_added` must be a non-empty string without '/', got {key!r}.")


def _is_result(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "format_version" in entry


def _strings(values: Any) -> Array:
    return np.array([str(value) for value in values], dtype=object)


def _columns(frame: pd.DataFrame) -> dict[str, Array]:
    return {
        name: column.to_numpy() if column.dtype.kind in "iuf" else _strings(column) for name, column in frame.items()
    }


def _categorical(result: Result, titles: list[str]) -> tuple[pd.Categorical, Array]:
    """Each spot's title, where leaves may share one, and a colour for each title."""
    codes, categories = pd.factorize(_strings(titles))
    colours = [result.colour_of(tuple(np.flatnonzero(codes == code))) for code in range(len(categories))]
    return pd.Categorical.from_codes(
        np.append(codes, -1).astype(np.int16)[result.leaves], list(categories), validate=False
    ), _strings(colours)


def clear(adata: AnnData, key: str) -> None:
    """Remove a result and all that was derived from it."""
    if _is_result(adata.uns.get(key)):
        for suffix in _SUFFIXES[1:]:
            if key + suffix in adata.obs:
                del adata.obs[key + suffix]
        del adata.uns[key]
    for cut in [name for name, entry in adata.uns.items() if _is_result(entry) and entry.get("parent") == key]:
        remove_cut(adata, cut, key)
    forget_scanpy_results(adata, key)


def remove_cut(adata: AnnData, key: str, parent: str) -> None:
    """Remove the result `key` with its labels, if it is a cut of `parent`."""
    if _is_result(entry := adata.uns.get(key)) and entry.get("parent") == parent:
        clear(adata, key)
        if key in adata.obs:
            del adata.obs[key]


def forget_scanpy_results(adata: AnnData, key: str) -> None:
    """Remove what Scanpy and Squidpy worked out for labels that are about to change."""
    for column in (key, f"{key}_name"):
        for name, entry in list(adata.uns.items()):
            params = entry.get("params") if isinstance(entry, Mapping) else None
            ranked = isinstance(params, Mapping) and "names" in entry and str(params.get("groupby")) == column
            paga = isinstance(entry, Mapping) and name == "paga" and str(entry.get("groups")) == column
            derived = re.fullmatch(rf"dendrogram_{re.escape(column)}|{re.escape(column)}_({_DERIVED})", str(name))
            if (ranked or paga or derived) and not _is_result(entry):
                del adata.uns[name]


def write(adata: AnnData, key: str, result: Result) -> None:
    """Store `result` under `key`."""
    if result.run is None:
        result = replace(
            result,
            run=zlib.crc32(result.whole.leaves.tobytes() + result.tree.to_linkage()[:, :2].tobytes()) % 2_000_000,
        )
    assert result.run is not None
    labelled, ids = result.leaves >= 0, result.run * _IDS_PER_RUN + result.leaves
    adata.obs[key], adata.uns[f"{key}_colors"] = _categorical(result, result.labels)
    adata.obs[f"{key}_confidence"] = np.where(labelled, result.confidence, np.nan).astype(np.float32)
    adata.obs[f"{key}_leaf_id"] = np.where(labelled, ids, -1).astype(np.int32)
    if result.finer is not None:
        adata.obs[f"{key}_finest"] = result.finer.leaves.astype(np.int16)
    elif f"{key}_finest" in adata.obs:
        del adata.obs[f"{key}_finest"]
    if result.unmatched is not None:
        adata.obs[f"{key}_unmatched"] = result.unmatched
    update(adata, key, result)
    _write_scanpy_dendrogram(adata, key, result, result.labels)


def update(adata: AnnData, key: str, result: Result) -> None:
    """Store new names, markers or support, and leave the labels as the user has them."""
    if result.names is not None:
        adata.obs[f"{key}_name"], adata.uns[f"{key}_name_colors"] = _categorical(result, result.titles)
        _write_scanpy_dendrogram(adata, f"{key}_name", result, result.titles)
    entry = {
        "format_version": FORMAT_VERSION,
        "params": {name: value for name, value in result.params.items() if value is not None},
        "linkage": result.tree.to_linkage(),
        "finest_linkage": result.finer and result.finer.tree.to_linkage(),
        "labels": _strings(result.labels),
        "colors": _strings(result.colours),
        "run": result.run,
        "names": None if result.names is None else _strings(result.names),
        "support": result.support,
        "markers": None if result.markers is None else _columns(result.markers),
        "evidence": None if result.evidence is None else _columns(result.evidence),
        "genes": {kind: _strings(names) for kind, names in result.genes.items()} or None,
        "comparison": result.comparison and {**vars(result.comparison), "table": _columns(result.comparison.table)},
        "parent": result.parent,
    }
    adata.uns[key] = {name: value for name, value in entry.items() if value is not None}


def _write_scanpy_dendrogram(adata: AnnData, key: str, result: Result, titles: list[str]) -> None:
    """Scanpy needs a tree over exactly the categories. Those of several leaves are placed by average linkage."""
    adata.uns.pop(f"dendrogram_{key}", None)
    present = result.sizes > 0
    labels = [label for label, kept in zip(titles, present, strict=True) if kept]
    if not present.all():
        colours = dict(zip(adata.obs[key].cat.categories, adata.uns[f"{key}_colors"], strict=True))
        adata.obs[key] = adata.obs[key].cat.remove_unused_categories()
        adata.uns[f"{key}_colors"] = _strings(colours[label] for label in adata.obs[key].cat.categories)
    if len(set(labels)) < 2:
        return
    linkage = result.tree.prune(present).to_linkage()
    if len(set(labels)) < len(labels):
        codes, shared = pd.factorize(_strings(labels))
        weights = np.eye(len(shared))[codes] * result.sizes[present, None]
        weights /= weights.sum(axis=0)
        distances = weights.T @ squareform(hierarchy.cophenet(linkage)) @ weights
        labels, linkage = list(shared), hierarchy.average(squareform(distances, checks=False))
    info = hierarchy.dendrogram(linkage, labels=labels, no_plot=True)
    cophenetic = squareform(hierarchy.cophenet(linkage))
    adata.uns[f"dendrogram_{key}"] = {
        "linkage": linkage,
        "groupby": [key],
        "cor_method": "cophenetic",
        "linkage_method": "hkc",
        "categories_ordered": info["ivl"],
        "categories_idx_ordered": info["leaves"],
        "dendrogram_info": info,
        "correlation_matrix": 1 - cophenetic / cophenetic.max(),
    }


def read(adata: AnnData, key: str) -> Result:
    """The result under `key`, brought into line with what the user has done to the AnnData since."""
    check_anndata(adata)
    entry = adata.uns.get(key)
    if not _is_result(entry) or "linkage" not in entry:
        hint = " `anndata.concat` drops `.uns` unless given `uns_merge='same'`." if key in adata.obs else ""
        raise KeyError(
            f"No H-KC tree in `.uns[{key!r}]`. Run `hkc.tl.hkc` first, or pass its `key_added` as `key`.{hint}"
        )
    if (version := int(entry["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"`.uns[{key!r}]` has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade scanpy-hkc."
        )
    if key not in adata.obs:
        raise KeyError(f"The labels `.obs[{key!r}]` are gone. Restore the column, or run `hkc.tl.hkc` again.")

    visible = pd.Categorical(adata.obs[key])
    categories = [str(category) for category in visible.categories]
    leaves, labels = _match_leaves(adata, key, visible.codes, categories)
    colours = list(map(str, entry["colors"]))
    if len(shown := as_hex(adata.uns.get(f"{key}_colors", ()))) == len(categories):
        chosen = dict(zip(categories, shown, strict=True))
        colours = [chosen.get(label, colour) for label, colour in zip(labels, colours, strict=True)]

    def table(name: str) -> pd.DataFrame | None:
        return (
            pd.DataFrame({column: np.asarray(values) for column, values in entry[name].items()})
            if name in entry
            else None
        )

    confidence = adata.obs.get(f"{key}_confidence")
    result = Result(
        tree=Dendrogram.from_linkage(entry["linkage"]),
        leaves=leaves,
        confidence=np.full(adata.n_obs, np.nan) if confidence is None else confidence.to_numpy(np.float32),
        finer=_read_finer(adata, key, leaves, len(labels)),
        labels=labels,
        colours=colours,
        params={name: value.tolist() if hasattr(value, "tolist") else value for name, value in entry["params"].items()},
        names=list(map(str, entry["names"])) if "names" in entry else None,
        support=np.asarray(entry["support"]) if "support" in entry else None,
        markers=table("markers"),
        evidence=table("evidence"),
        genes={kind: np.asarray(names) for kind, names in entry.get("genes", {}).items()},
        comparison=_read_comparison(entry.get("comparison")),
        parent=entry.get("parent"),
        run=int(entry["run"]),
    )
    if gone := [label for label, size in zip(labels, result.sizes, strict=True) if size == 0]:
        logg.warning(f"regions {gone} of {key!r} have no spots in this AnnData; they stay in the tree, empty")
    return result


def _read_comparison(entry: Mapping[str, Any] | None) -> Comparison | None:
    if entry is None:
        return None
    names = {name: _strings(entry[name]) for name in ("samples", "groups", "order")}
    table = pd.DataFrame({name: np.asarray(column) for name, column in entry["table"].items()})
    return Comparison(table=table, shares=np.asarray(entry["shares"]), groupby=str(entry["groupby"]), **names)


def _match_leaves(adata: AnnData, key: str, codes: Array, categories: list[str]) -> tuple[Array, list[str]]:
    """Each spot's leaf and each leaf's label. A leaf goes by the label that most of its spots have."""
    entry = adata.uns[key]
    labels = list(map(str, entry["labels"]))
    k, width = len(labels), len(categories) + 1
    leaves = np.full(len(codes), -1, np.int32)
    if (column := adata.obs.get(f"{key}_leaf_id")) is not None:
        ids = _integers(column)
        known, ids = (ids >= 0) & (codes >= 0), ids - int(entry["run"]) * _IDS_PER_RUN
        if foreign := np.count_nonzero(known & ((ids < 0) | (ids >= k))):
            raise ValueError(
                f"{foreign} spots got their {key!r} label in another run than the stored tree, as happens when "
                "results are concatenated. Run `hkc.tl.hkc` on all sections together, with `library_key`."
            )
        leaves = np.where(known, ids, leaves)
    table = np.bincount((leaves + 1) * width + codes + 1, minlength=(k + 1) * width).reshape(k + 1, width)[:, 1:]
    labels = [categories[row.argmax()] if row.any() else label for row, label in zip(table[1:], labels, strict=True)]
    for code, category in enumerate(categories):
        homes = [leaf for leaf, label in enumerate(labels) if label == category]
        if table[:, code].sum() > table[1:][homes, code].sum():
            if not homes:
                raise ValueError(
                    f"The label {category!r} in `.obs[{key!r}]` belongs to no leaf of the stored tree. Keep your own "
                    "edits in another column, split a region with `hkc.tl.subcluster`, or run `hkc.tl.hkc` again."
                )
            leaves[(codes == code) & ~np.isin(leaves, homes)] = homes[0]
    return leaves, labels


def _integers(column: pd.Series) -> Array:
    """Concatenating turns a column that some parts lack into floats with gaps."""
    return (column if column.dtype == np.int16 or column.dtype == np.int32 else column.fillna(-1)).to_numpy(np.int32)


def _read_finer(adata: AnnData, key: str, leaves: Array, k: int) -> Finer | None:
    """The whole tree. A spot that the user moved to another region joins the largest leaf there."""
    if "finest_linkage" not in adata.uns[key] or f"{key}_finest" not in adata.obs:
        return None
    tree, finest = Dendrogram.from_linkage(adata.uns[key]["finest_linkage"]), _integers(adata.obs[f"{key}_finest"])
    nodes = tree.nodes_at(k)
    region = np.repeat(np.array([*range(k), -1], np.int32), [*map(len, nodes), 1])
    if (moved := region[finest] != leaves).any():
        sizes = set_sizes(finest[~moved], tree.n_leaves)
        largest = np.array([*(node[sizes[list(node)].argmax()] for node in nodes), -1], np.int32)
        finest = np.where(moved, largest[leaves], finest)
    return Finer(tree, finest)
