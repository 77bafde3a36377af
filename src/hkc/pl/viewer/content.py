"""What the front end is given."""

from __future__ import annotations

import base64
import io
import re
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
from hkc._data.annotation.report_file import FORMAT
from hkc._data.display.layers import column_layer, column_names
from hkc._data.display.sections import Section, framed, sections_of
from hkc._data.read.expression import has_expression, stored_source, symbols_of
from hkc._data.result.levels import cut_result
from hkc._data.result.regions import node_names
from hkc._data.settings import scanpy_threads
from hkc.core.compute.parallel import thread_map
from hkc.core.expression.logged import Logged
from hkc.pl.viewer.layers import Genes, as_bytes, layer_values, packed

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array

#: A report holds at most about this many values of genes, and as many of columns.
MAX_VALUES = 12_000_000
_MODULES = ("dom", "state", "layers", "map", "tools", "tree", "panels", "viewer")


def asset(name: str) -> str:
    """A file of the front end."""
    return (files(__package__) / name).read_text(encoding="utf-8")


def script() -> str:
    """The front end as one module, since neither a widget nor a page on its own can import files."""
    return re.sub(r"(?m)^import .*\n", "", "\n".join(asset(f"{name}.js") for name in _MODULES))


@dataclass(frozen=True)
class Content:
    """A result, and its spots in the order in which they are sent."""

    result: Result
    sections: list[Section]
    #: For each section, its spots along a Z-shaped curve, so that any run of them is a compact tile.
    orders: list[Array]
    genes: Genes | None

    @classmethod
    def of(cls, adata: AnnData, key: str, n_genes: int, gene_symbols: str | None) -> Content:
        """Read a result."""
        result, n_genes = store.read(adata, key), check_integer("n_genes", n_genes, 1)
        sections, genes = framed(sections_of(adata, result, image_key="hires")), None
        if has_expression(adata, result):
            logged = Logged.of(stored_source(adata, result), np.flatnonzero(result.leaves >= 0))
            genes = Genes(logged, pd.Index(symbols_of(adata, logged.names, gene_symbols)).astype(str), n_genes)
        return cls(result, sections, [_z_order(_pixels(section)) for section in sections], genes)

    @cached_property
    def rows(self) -> Array:
        """The AnnData's row of each spot that is sent."""
        return np.concatenate([section.rows[order] for section, order in zip(self.sections, self.orders, strict=True)])

    def annotation(self, result: Result) -> dict[str, Any]:
        """The names as they are in `result`."""
        annotation = result.annotation
        return {
            "names": [{"name": name, "colour": annotation.names[name].colour} for name in annotation.names],
            "layers": [
                packed((own[self.rows] + 1).astype("<u2"))
                for own in (annotation.marks, annotation.learnt, annotation.branches)
            ],
            "confidence": None if annotation.confidence is None else as_bytes(annotation.confidence[self.rows]),
        }

    def for_widget(self, adata: AnnData) -> dict[str, Any]:
        """The tree and the spots, and the names of what can be asked for."""
        genes = list(self.genes.symbols) if self.genes else []
        return self._describe() | {"genes": genes, "columns": column_names(adata), "values": {}, "markers": {}}

    def for_report(self, adata: AnnData, columns: Sequence[str] | None) -> dict[str, Any]:
        """The same with all markers, their values and some columns, since a page cannot ask."""
        if columns is None:
            columns = column_names(adata, [section.rows for section in self.sections])[: MAX_VALUES // len(self.rows)]
        values = {f"column:{name}": layer_values(column_layer(adata, name), self.rows) for name in columns}
        markers, symbols = {}, []
        if (genes := self.genes) is not None:
            subjects = [f"node:{name}" for name in node_names(self.result).values()]
            subjects += [f"name:{name}" for name in self.result.annotation.names]
            with scanpy_threads(None):
                found = thread_map(lambda subject: genes.markers(self.result, subject), subjects, "ranking genes")
            markers = dict(zip(subjects, found, strict=True))
            symbols = sorted({row[0] for lists in found for rows in lists.values() for row in rows})
            values |= genes.values(symbols, self.rows, 1 + len(symbols) * len(self.rows) // MAX_VALUES)
        return self._describe() | {"genes": symbols, "columns": list(columns), "values": values, "markers": markers}

    def _describe(self) -> dict[str, Any]:
        result, names = self.result, node_names(self.result)
        finest = cut_result(result, result.whole.tree.n_leaves, None)
        tree, support = finest.tree, dict(enumerate(() if finest.support is None else finest.support, 1))
        # The reported regions, and the branches above them, keep their colours.
        above = {node: result.colour_of(own) for node, own in zip(tree.nodes, result.tree.nodes, strict=False)}
        nodes = [
            {
                "id": names[node],
                "first": node[0],
                "last": node[-1],
                "split": (split := tree.split_of.get(node, 0)),
                "colour": to_hex(above.get(node) or finest.colour_of(node)),
                "size": int(finest.sizes[list(node)].sum()),
                "support": f"{support[split]:.2f}" if np.isfinite(support.get(split, np.nan)) else "",
            }
            for node in tree.nodes
        ]
        pixels = [_pixels(section)[order] for section, order in zip(self.sections, self.orders, strict=True)]
        return {
            "format": FORMAT,
            "run": result.run,
            "level": result.tree.n_leaves,
            "nGenes": self.genes.n_genes if self.genes else 0,
            "nodes": nodes,
            "panels": list(map(_panel, self.sections)),
            "xy": packed(np.vstack(pixels)),
            "leaves": packed((finest.leaves[self.rows] + 1).astype("<u2")),
            "confidence": as_bytes(finest.confidence[self.rows]),
            "annotation": self.annotation(result),
        }


def _pixels(section: Section) -> Array:
    """Positions as 16-bit shares of the section's longer side."""
    shares = (section.xy - np.take(section.extent, [0, 3])) / section.size.max()
    return np.rint(shares.clip(0, 1) * 65535).astype("<u2")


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
        "spacing": section.spacing * zoom,
        "library": section.library,
        "z": section.z,
        "origin": [section.extent[0], section.extent[3]],
        "zoom": zoom,
        "microns": section.microns,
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
