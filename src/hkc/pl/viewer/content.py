"""What the front end is given."""

from __future__ import annotations

import base64
import io
import zlib
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from matplotlib.image import imsave

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.choices import FORMAT
from hkc._data.edits import cut_result
from hkc._data.expression import has_expression, stored_source, symbols_of
from hkc._data.sections import Section, sections_of
from hkc._data.settings import scanpy_threads
from hkc._pipeline.markers import rank_markers, read_logged
from hkc.core.compute.parallel import blocks

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._data.result import Result
    from hkc._types import Array
    from hkc.core.expression.logged import Logged

#: A report holds at most about this many expression values.
MAX_VALUES = 12_000_000


def asset(name: str) -> str:
    """A file of the front end."""
    return (files(__package__) / name).read_text(encoding="utf-8")


def script() -> str:
    """The front end as one module."""
    return "\n".join(map(asset, ("map.js", "viewer.js")))


def _packed(array: Array) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes(), 1)).decode()


@dataclass(frozen=True)
class Content:
    """A result at its finest level, and its spots in the order in which they are sent."""

    result: Result
    finest: Result
    sections: list[Section]
    #: For each section, its spots along a Z-shaped curve, so that any run of them is a compact tile.
    orders: list[Array]
    logged: Logged | None
    symbols: pd.Index
    #: For each node, its markers' columns and log fold changes.
    markers: list[list[tuple[int, str]]]

    @classmethod
    def of(cls, adata: AnnData, key: str, n_genes: int, gene_symbols: str | None) -> Content:
        """Read a result, and rank the markers that it lacks."""
        result, n_genes = store.read(adata, key), check_integer("n_genes", n_genes, 1)
        finest = cut_result(result, result.whole.tree.n_leaves, key)
        sections = sections_of(adata, result, image_key="hires")
        logged = read_logged(stored_source(adata, result), result) if has_expression(adata, result) else None
        symbols = pd.Index([])
        markers: list[list[tuple[int, str]]] = [[] for _ in finest.tree.nodes]
        if logged is not None:
            symbols = pd.Index(symbols_of(adata, logged.names, gene_symbols)).astype(str)
            with scanpy_threads(None):
                ranked = rank_markers(logged, finest, n_genes=n_genes, max_spots=1000)
            column = dict(zip(logged.names, range(len(symbols)), strict=True))
            for table in (table for table in (ranked, finest.markers) if table is not None):
                for (split, side), rows in table.groupby(["split", "side"]):
                    found = zip(rows["names"].head(n_genes), rows["logfoldchanges"], strict=False)
                    markers[2 * split - (side == "left")] = [
                        (column[name], f"{fold:.1f}" if np.isfinite(fold) else "")
                        for name, fold in found
                        if name in column
                    ]
        return cls(
            result, finest, sections, [_z_order(_pixels(section)) for section in sections], logged, symbols, markers
        )

    @cached_property
    def rows(self) -> Array:
        """The AnnData's row of each spot that is sent."""
        return np.concatenate([section.rows[order] for section, order in zip(self.sections, self.orders, strict=True)])

    def describe(self) -> dict[str, Any]:
        """The tree, the sections and the spots."""
        finest, tree, reported = self.finest, self.finest.tree, self.result.tree.n_leaves
        labels = dict(zip(tree.nodes_at(reported), self.result.labels, strict=True))
        support = dict(enumerate(() if finest.support is None else finest.support, 1))
        # The reported regions, and the branches above them, keep their colours.
        above = {
            node: self.result.colour_of(own) for node, own in zip(tree.nodes, self.result.tree.nodes, strict=False)
        }
        nodes = [
            {
                "first": node[0],
                "last": node[-1],
                "split": (split := tree.split_of.get(node, 0)),
                "label": labels.get(node, ""),
                "colour": to_hex(above.get(node) or finest.colour_of(node)),
                "size": int(finest.sizes[list(node)].sum()),
                "support": f"{support[split]:.2f}" if np.isfinite(support.get(split, np.nan)) else "",
                "markers": [(self.symbols[gene], fold) for gene, fold in markers],
            }
            for node, markers in zip(tree.nodes, self.markers, strict=True)
        ]
        return {
            "format": FORMAT,
            "run": self.result.run,
            "level": reported,
            "nodes": nodes,
            "names": finest.names or [""] * tree.n_leaves,
            "panels": list(map(_panel, self.sections)),
            "xy": _packed(
                np.vstack([_pixels(section)[order] for section, order in zip(self.sections, self.orders, strict=True)])
            ),
            "leaves": _packed((finest.leaves[self.rows] + 1).astype("<u2")),
            "confidence": _packed(np.rint(100 * np.nan_to_num(finest.confidence[self.rows])).astype(np.uint8)),
        }

    def gene_values(self, genes: Sequence[int], stride: int = 1) -> dict[str, Any]:
        """For each of `genes`, its means over runs of `stride` spots, as bytes up to its 99.5th percentile."""
        assert self.logged is not None
        groups, rows = np.argsort(self.rows) // stride, np.sort(self.rows)
        sums = np.zeros((len(genes), groups.max() + 1), np.float32)
        for part in blocks(len(rows), 50_000):
            found = self.logged.take(rows[part])[:, list(genes)].tocoo()
            np.add.at(sums, (found.col, groups[part][found.row]), found.data)
        sums = (sums / np.bincount(groups)).clip(0)
        tops = [np.quantile(values[values > 0], 0.995) if values.any() else 1 for values in sums]
        return {
            self.symbols[gene]: _packed(np.rint(255 * (values / top).clip(max=1)).astype(np.uint8))
            for gene, values, top in zip(genes, sums, tops, strict=True)
        }

    def marker_values(self) -> dict[str, Any]:
        """The values of all markers, for a page that cannot ask for them."""
        genes = sorted({gene for markers in self.markers for gene, _ in markers})
        stride = 1 + len(genes) * len(self.rows) // MAX_VALUES
        return {"stride": stride, "genes": self.gene_values(genes, stride) if genes else {}}


def _pixels(section: Section) -> Array:
    """Positions as 16-bit shares of the section's longer side."""
    return np.rint((section.xy - np.take(section.extent, [0, 3])) / section.size.max() * 65535).astype("<u2")


def _z_order(pixels: Array) -> Array:
    spread: Array = pixels.astype(np.uint32)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        spread = (spread | spread << shift) & mask
    return np.argsort(spread[:, 0] | spread[:, 1] << 1, kind="stable")


def _panel(section: Section) -> dict[str, Any]:
    zoom = 65535 / section.size.max()
    panel = {
        "name": section.name,
        "count": len(section.rows),
        "size": list(section.size * zoom),
        "diameter": section.diameter * zoom,
    }
    if section.image is not None:
        left, right, bottom, top = section.image_extent
        panel["imageBox"] = list(
            np.array([left - section.extent[0], top - section.extent[3], right - left, bottom - top]) * zoom
        )
        step, buffer = -(-max(section.image.shape) // 3000), io.BytesIO()
        imsave(buffer, np.ascontiguousarray(section.image[::step, ::step]), format="jpeg", cmap="gray")
        panel["image"] = "data:image/jpeg;base64," + base64.b64encode(buffer.getbuffer()).decode()
    return panel
