"""A result in an AnnData.

Users rename, reorder and drop categories, and Scanpy drops unused ones on subsetting. So
each spot also carries a leaf id that none of this touches: ``1000 * run + leaf``, where
``run`` is a checksum of the result. It ties the visible labels back to the tree, and gives
away spots that came from another run.
"""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data import logg
from hkc._data.annotation.as_regions import as_regions, names_tree
from hkc._data.annotation.base import Annotation
from hkc._data.display.colours import as_hex
from hkc._data.display.palettes import with_name_colours
from hkc._data.read.slots import all_or_nothing, check_anndata
from hkc._data.result.base import Comparison, Finer, Result
from hkc._data.result.column import column_result
from hkc._data.store.columns import BASE, has_result, integers, is_result, level_of, owner, strings
from hkc._data.store.measures import review_measures
from hkc._data.store.names import chosen_colours, names_have_changed, names_table, read_annotation, write_annotation
from hkc._data.store.scanpy_slots import forget_scanpy_results, write_column
from hkc.core.clustering.dendrogram import Dendrogram
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from hkc._types import Array

FORMAT_VERSION = 2
#: Stored apart, so that `params` can be passed to `tl.hkc` again.
_NO_ARGUMENTS = "values", "modality_shares"


@all_or_nothing
def write(adata: AnnData, key: str, result: Result) -> None:
    """Store `result` under `key`."""
    if result.run is None:
        forget_scanpy_results(adata, key)
        result = replace(
            result,
            run=zlib.crc32(result.whole.leaves.tobytes() + result.tree.to_linkage()[:, :2].tobytes()) % 2_000_000,
        )
    assert result.run is not None
    labelled, ids = result.leaves >= 0, result.run * BASE + result.leaves
    write_column(adata, key, result.unnamed())
    adata.obs[f"{key}_confidence"] = np.where(labelled, result.confidence, np.nan).astype(np.float32)
    adata.obs[f"{key}_leaf_id"] = np.where(labelled, ids, -1).astype(np.int32)
    if result.finer is not None:
        adata.obs[f"{key}_finest"] = result.finer.leaves.astype(np.int16)
    elif f"{key}_finest" in adata.obs:
        del adata.obs[f"{key}_finest"]
    if result.unmatched is not None:
        adata.obs[f"{key}_unmatched"] = result.unmatched
    update(adata, key, result)


@all_or_nothing
def update(adata: AnnData, key: str, result: Result) -> None:
    """Store new names, markers or support, and leave the labels as the user has them."""
    entry: dict[str, Any] = {
        "linkage": result.tree.to_linkage(),
        "labels": strings(result.labels),
        "support": result.support,
        "count_ratio": result.count_ratio,
        "markers": None if result.markers is None else _columns(result.markers),
        "comparison": result.comparison and {**vars(result.comparison), "table": _columns(result.comparison.table)},
    }
    if (own := owner(adata, key)) != key:
        update(adata, own, read(adata, own, quiet=True))
        entry["names_of"] = own
    else:
        if result.is_annotated:
            write_annotation(adata, key, result := with_name_colours(result))
            entry["name_table"] = names_table(result.annotation.names) if result.annotation.names else None
            entry["chosen_colors"] = chosen_colours(result.annotation.names) or None
        known = {name: value for name, value in result.params.items() if value is not None}
        entry |= {
            "format_version": FORMAT_VERSION,
            "hkc_version": result.version or None,
            "params": {name: value for name, value in known.items() if name not in _NO_ARGUMENTS},
            "reading": {name: value for name, value in known.items() if name in _NO_ARGUMENTS} or None,
            "finest_linkage": result.finer and result.finer.tree.to_linkage(),
            "colors": strings(result.colours),
            "run": result.run,
            "names": None if result.names is None else strings(result.names),
            "evidence": None if result.evidence is None else _columns(result.evidence),
            "modalities": None if result.modalities is None else _columns(result.modalities),
            "genes": {kind: strings(names) for kind, names in result.genes.items()} or None,
            "parent": result.parent,
        }
    adata.uns[key] = {name: value for name, value in entry.items() if value is not None}
    if own == key:
        review_measures(adata, key, lambda measured: read(adata, measured, quiet=True))


def _columns(frame: pd.DataFrame) -> dict[str, Array]:
    return {
        name: column.to_numpy() if column.dtype.kind in "iuf" else strings(column) for name, column in frame.items()
    }


def _table(entry: Mapping[str, Any], name: str) -> pd.DataFrame | None:
    return pd.DataFrame({title: np.asarray(values) for title, values in entry[name].items()}) if name in entry else None


def _with_findings(result: Result, entry: Mapping[str, Any]) -> Result:
    return replace(
        result,
        support=np.asarray(entry["support"]) if "support" in entry else None,
        count_ratio=np.asarray(entry["count_ratio"]) if "count_ratio" in entry else None,
        markers=_table(entry, "markers"),
        comparison=_read_comparison(entry.get("comparison")),
    )


def read(adata: AnnData, key: str, *, quiet: bool = False) -> Result:
    """The result under `key`, brought into line with what the user has done to the AnnData since."""
    check_anndata(adata)
    if (own := owner(adata, key)) != key:
        return _read_names(adata, own, key)
    entry = adata.uns.get(key)
    if not is_result(entry) or "linkage" not in entry:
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
    categories, written = [str(category) for category in visible.categories], _written_leaves(adata, key, visible.codes)
    leaves, labels = _match_leaves(key, written, list(map(str, entry["labels"])), visible.codes, categories)
    colours = list(map(str, entry["colors"]))
    if len(shown := as_hex(adata.uns.get(f"{key}_colors", ()))) == len(categories):
        chosen = dict(zip(categories, shown, strict=True))
        colours = [chosen.get(label, colour) for label, colour in zip(labels, colours, strict=True)]
    confidence, unmatched = adata.obs.get(f"{key}_confidence"), adata.obs.get(f"{key}_unmatched")
    result = Result(
        tree=Dendrogram.from_linkage(entry["linkage"]),
        leaves=leaves,
        confidence=np.full(adata.n_obs, np.nan) if confidence is None else confidence.to_numpy(np.float32),
        finer=_read_finer(adata, key, leaves, len(labels)),
        labels=labels,
        annotation=Annotation.empty(adata.n_obs),
        colours=colours,
        params=_params(entry),
        names=list(map(str, entry["names"])) if "names" in entry else None,
        evidence=_table(entry, "evidence"),
        modalities=_table(entry, "modalities"),
        genes={kind: np.asarray(names) for kind, names in entry.get("genes", {}).items()},
        parent=entry.get("parent"),
        unmatched=None if unmatched is None else unmatched.isin([True]).to_numpy(),
        run=int(entry["run"]),
        version=str(entry.get("hkc_version", "")),
    )
    gone = [label for label, size in zip(labels, result.sizes, strict=True) if size == 0]
    if gone and not quiet and unmatched is None:  # a section that was given another's regions may well lack some
        logg.warning(f"regions {gone} of {key!r} have no spots in this AnnData; they stay in the tree, empty")
    annotation = read_annotation(adata, key, result, written if f"{key}_leaf_id" in adata.obs else leaves)
    return _with_findings(result if annotation is None else with_name_colours(result.annotated(annotation)), entry)


def read_regions(adata: AnnData, key: str, *, names: bool, sample_key: str | None = None) -> Result:
    """A result, or any categorical column. Logs whether the caller goes by its `names` or by its leaves."""
    check_anndata(adata)
    if has_result(adata, key) or key not in adata.obs or f"{key}_leaf_id" in adata.obs:
        return read_tree(adata, key, names=names)
    # The result that a column was derived from comes first.
    results = sorted((own for own in adata.uns if is_result(adata.uns[own])), key=lambda own: not key.startswith(own))
    params = _params(adata.uns[results[0]]) if results else {}
    return column_result(adata, key, params, sample_key)


def read_tree(adata: AnnData, key: str, *, names: bool = False) -> Result:
    """A result. Logs whether the caller goes by its `names` or by its leaves."""
    result = read(adata, key)
    if result.annotation.names and owner(adata, key) == key:
        numbered = f"the numbered regions; for the labels, pass `key='{key}_name'`"
        logg.info(
            f"`key={key!r}` means here "
            + ("the labels, and a region's number where it has none" if names else numbered)
        )
    return result


def _params(entry: Mapping[str, Any]) -> dict[str, Any]:
    params = {**entry["params"], **entry.get("reading", {})}
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in params.items()}


def _read_names(adata: AnnData, key: str, column: str) -> Result:
    """The labels of the result `key` as regions. Their markers and tests hold until a spot changes its name."""
    result, entry = read(adata, key, quiet=True), adata.uns.get(column, {})
    if not result.is_annotated or not result.titled.titles:
        raise KeyError(f"{key!r} has no labels yet. Give some with `hkc.tl.mark` or `hkc.tl.annotate`.")
    holds = {"names_of", "linkage", "labels"} <= set(entry) and not names_have_changed(adata, key, result)
    if (level := level_of(column)) is not None:
        if level > (depth := result.annotation.names.depth):
            raise KeyError(f"The names of {key!r} have {depth} level(s), so there is no {column!r}. See `hkc.tl.nest`.")
        result = result.at_level(level)
    titles = result.titled.titles
    if holds and set(titles) <= set(labels := list(map(str, entry["labels"]))):
        return _with_findings(as_regions(result, Dendrogram.from_linkage(entry["linkage"]), labels), entry)
    tree, order = names_tree(result)
    return as_regions(result, tree, [titles[code] for code in order])


def _read_comparison(entry: Mapping[str, Any] | None) -> Comparison | None:
    if entry is None:
        return None
    names = {name: strings(entry[name]) for name in ("samples", "groups", "order")}
    table = pd.DataFrame({name: np.asarray(column) for name, column in entry["table"].items()})
    return Comparison(table=table, shares=np.asarray(entry["shares"]), groupby=str(entry["groupby"]), **names)


def _written_leaves(adata: AnnData, key: str, codes: Array) -> Array:
    """Each spot's leaf by its id."""
    if (column := adata.obs.get(f"{key}_leaf_id")) is None:
        return np.full(len(codes), -1, np.int32)
    entry, ids = adata.uns[key], integers(column)
    known, ids = (ids >= 0) & (codes >= 0), ids - int(entry["run"]) * BASE
    if foreign := np.count_nonzero(known & ((ids < 0) | (ids >= len(entry["labels"])))):
        raise ValueError(
            f"{foreign} spots got their {key!r} label in another run than the stored tree, as happens when "
            "results are concatenated. Run `hkc.tl.hkc` on all sections together, with `library_key`."
        )
    return np.where(known, ids, np.int32(-1))


def _match_leaves(
    key: str, written: Array, labels: list[str], codes: Array, categories: list[str]
) -> tuple[Array, list[str]]:
    """Each spot's leaf and each leaf's label. A leaf goes by the label that most of its spots have."""
    k, width, leaves = len(labels), len(categories) + 1, written.copy()
    table = np.bincount((leaves + 1) * width + codes + 1, minlength=(k + 1) * width).reshape(k + 1, width)[:, 1:]
    labels = [categories[row.argmax()] if row.any() else label for row, label in zip(table[1:], labels, strict=True)]
    for code, category in enumerate(categories):
        homes = [leaf for leaf, label in enumerate(labels) if label == category]
        if table[:, code].sum() > table[1:][homes, code].sum():
            if not homes:
                raise ValueError(
                    f"The label {category!r} in `.obs[{key!r}]` belongs to no leaf of the stored tree. Name spots with "
                    "`hkc.tl.mark`, split a region with `hkc.tl.subcluster`, or run `hkc.tl.hkc` again."
                )
            leaves[(codes == code) & ~np.isin(leaves, homes)] = homes[0]
    return leaves, labels


def _read_finer(adata: AnnData, key: str, leaves: Array, k: int) -> Finer | None:
    """The whole tree. A spot that the user moved to another region joins the largest leaf there."""
    if "finest_linkage" not in adata.uns[key] or f"{key}_finest" not in adata.obs:
        return None
    tree, finest = Dendrogram.from_linkage(adata.uns[key]["finest_linkage"]), integers(adata.obs[f"{key}_finest"])
    nodes = tree.nodes_at(k)
    region = np.repeat(np.array([*range(k), -1], np.int32), [*map(len, nodes), 1])
    if (moved := region[finest] != leaves).any():
        sizes = set_sizes(finest[~moved], tree.n_leaves)
        largest = np.array([*(node[sizes[list(node)].argmax()] for node in nodes), -1], np.int32)
        finest = np.where(moved, largest[leaves], finest)
    return Finer(tree, finest)
