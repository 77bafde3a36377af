"""What the front end is given."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.annotation.marks.placing import Grid
from hkc._data.annotation.viewer.files import FORMAT, VERSION
from hkc._data.annotation.viewer.identity import Identity
from hkc._data.annotation.viewer.snapshot import as_bytes, packed, take_snapshot
from hkc._data.display.colours import BRIGHT, distinct_colours, name_colour
from hkc._data.display.layers import column_layer, column_names
from hkc._data.display.sections import Section, framed, sections_of
from hkc._data.read.expression import has_expression, stored_source, symbols_of
from hkc._data.read.samples import sample_codes
from hkc._data.result.levels import cut_result
from hkc._data.result.regions import node_names
from hkc._data.settings import scanpy_threads
from hkc._pipeline.markers import Ranker
from hkc.core.compute.parallel import thread_map
from hkc.core.expression.logged import Logged
from hkc.pl.viewer.layers import Genes, aliases_of, layer_values
from hkc.pl.viewer.stain import MAX_BYTES, TILE, Stain

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array

#: A report holds at most about this many values of genes, and as many of columns.
MAX_VALUES = 12_000_000
#: Genes beside the markers are added, the most expressed first, while it has fewer values than this.
FURTHER_VALUES = 6_000_000
#: Colours that are sent for the names to come.
_N_SPARE = 24
#: Haematoxylin and eosin, which a new name must stand out from.
_STAIN = ("#6a3d9a", "#cc79a7")
_MODULES = (
    "dom", "lasso", "spots", "names", "page_work", "kernel_work", "layers", "markers", "state", "stain", "borders",
    "map", "gestures", "doubt", "names_panel", "tree_panel", "bars", "viewer",
)  # fmt: skip


def asset(name: str) -> str:
    """A file of the front end."""
    return (files(__package__) / "static" / name).read_text(encoding="utf-8")


def script() -> str:
    """The front end as one module, since neither a widget nor a page on its own can import files."""
    return re.sub(r"(?m)^import .*\n", "", "\n".join(asset(f"{name}.js") for name in _MODULES))


@dataclass(frozen=True)
class Panel:
    """A section, as the front end gets it."""

    section: Section
    grid: Grid
    #: Its spots along a Z-shaped curve, so that any run of them is compact.
    order: Array
    stain: Stain | None

    @classmethod
    def of(cls, section: Section) -> Panel:
        """Positions become 16-bit shares of the longer side."""
        grid = Grid(float(section.extent[0]), float(section.extent[3]), float(65535 / section.size.max()))
        return cls(section, grid, _z_order(grid.steps(section.xy)), Stain.of(section))

    def describe(self) -> dict[str, Any]:
        """Lengths are in steps of the grid."""
        section, zoom = self.section, self.grid.zoom
        found: dict[str, Any] = {
            "name": section.name,
            "library": section.library,
            "z": section.z,
            "count": len(section.rows),
            "size": list(section.size * zoom),
            "diameter": section.diameter * zoom,
            "spacing": section.spacing * zoom,
            "grid": list(self.grid),
            "microns": section.microns,
        }
        if (stain := self.stain) is not None:
            found["stain"] = {
                "corner": list(
                    ((np.array(stain.box[:2]) - 0.5) / section.scale + section.origin - self.grid[:2]) * zoom
                ),
                "pixel": zoom / section.scale,
                "size": list(stain.size),
                "step": stain.overview_step,
                "tile": TILE,
                "overview": stain.overview(),
            }
        return found


@dataclass(frozen=True)
class Content:
    """A result, and its spots in the order in which they are sent."""

    result: Result
    panels: list[Panel]
    genes: Genes | None
    #: How each file of names begins.
    heading: dict[str, Any]
    key: str

    @classmethod
    def of(cls, adata: AnnData, key: str, n_genes: int, gene_symbols: str | None, sdata: Any = None) -> Content:
        """Read a result. `sdata` may be the SpatialData that holds `adata`."""
        result, n_genes, genes = store.read(adata, key), check_integer("n_genes", n_genes, 1), None
        panels = list(map(Panel.of, framed(sections_of(adata, result, image_key="hires", sdata=sdata, pixels=None))))
        if has_expression(adata, result):
            logged = Logged.of(stored_source(adata, result), np.flatnonzero(result.leaves >= 0))
            symbols = pd.Index(symbols_of(adata, logged.names, gene_symbols)).astype(str)
            if symbols.str.match(r"ENS[A-Z]*G\d").mean() > 0.9:
                warnings.warn(
                    "The genes have only Ensembl ids, which no reader knows. Name a column of `.var` with "
                    "`gene_symbols`.",
                    stacklevel=3,
                )
            genes = Genes(logged, symbols, n_genes, Ranker(sample_codes(adata, result), max_spots=1000))
        identity = Identity(adata, result)
        sections = [identity.describe(panel.section) | {"grid": list(panel.grid)} for panel in panels]
        return cls(
            result, panels, genes, {"format": FORMAT, "version": VERSION, "run": result.run, "sections": sections}, key
        )

    @cached_property
    def rows(self) -> Array:
        """The AnnData's row of each spot that is sent."""
        return np.concatenate([panel.section.rows[panel.order] for panel in self.panels])

    def annotation(self, result: Result) -> dict[str, Any]:
        """The names as they are in `result`."""
        annotation, names = result.annotation, result.annotation.names
        hinted, spare = {*annotation.used(annotation.carried), *annotation.used(annotation.markers)}, list[str]()
        shown = [*names.colours.values(), *_STAIN * any(panel.stain for panel in self.panels)]
        while len(spare) < len(set(BRIGHT) - {*shown, *result.colours}):
            taken = [*shown, *spare]
            spare.append(name_colour(taken, [*taken, *result.colours]))
        return {
            "names": [{"name": name, "hinted": name in hinted, **names[name]._asdict()} for name in names],
            "spare": spare + distinct_colours([*shown, *spare], _N_SPARE - len(spare)),
            "layers": [
                packed((own[self.rows] + 1).astype("<u2"))
                for own in (annotation.marks, annotation.learnt, annotation.branches)
            ],
            "origins": packed(_origins(result)[self.rows]),
            "confidence": None if annotation.confidence is None else packed(as_bytes(annotation.confidence[self.rows])),
        }

    def for_widget(self, adata: AnnData) -> dict[str, Any]:
        """The tree and the spots, and the names of what can be asked for."""
        genes = list(self.genes.symbols) if self.genes else []
        asked: dict[str, Any] = {"values": {}, "markers": {}}
        return self._describe() | {
            "genes": genes,
            "aliases": aliases_of(genes),
            "columns": column_names(adata),
            **asked,
        }

    def for_report(self, adata: AnnData, columns: Sequence[str] | None, wanted: Sequence[str]) -> dict[str, Any]:
        """The same with all markers, their values, some columns and the image's tiles, since a page cannot ask."""
        if unknown := [gene for gene in wanted if self.genes is None or gene not in self.genes.symbols]:
            raise KeyError(f"`genes` has {unknown}, which the data lack. For symbols, pass `gene_symbols`.")
        if columns is None:
            sections = [panel.section.rows for panel in self.panels]
            columns = column_names(adata, sections)[: MAX_VALUES // len(self.rows)]
        values = {f"column:{name}": layer_values(column_layer(adata, name), self.rows) for name in columns}
        markers, symbols = {}, []
        if (genes := self.genes) is not None:
            subjects = [f"node:{name}" for name in node_names(self.result).values()]
            subjects += [f"name:{name}" for name in self.result.annotation.names]
            with scanpy_threads(None):
                found = thread_map(lambda subject: genes.markers(self.result, subject), subjects, "ranking genes")
            markers = dict(zip(subjects, found, strict=True))
            symbols = sorted({row[0] for lists in found for rows in lists.values() for row in rows} | set(wanted))
            symbols = sorted(genes.filled_up(symbols, FURTHER_VALUES // len(self.rows), self.rows))
            values |= genes.values(symbols, self.rows, 1 + len(symbols) * len(self.rows) // MAX_VALUES)
        stains = {i: panel.stain for i, panel in enumerate(self.panels) if panel.stain is not None}
        tiles = {f"{i}/{at}": own for i in stains for at, own in stains[i].tiles(MAX_BYTES / len(stains)).items()}
        return self._describe() | {
            "genes": symbols,
            "aliases": aliases_of(symbols, () if genes is None else genes.symbols),
            "columns": list(columns),
            "values": values,
            "markers": markers,
            "tiles": tiles,
            "annotation": self.annotation(self.result),
            "start": take_snapshot(self.result.annotation, store.spots_of(adata), confidences=False),
        }

    def _describe(self) -> dict[str, Any]:
        result, names = self.result, node_names(self.result)
        finest = cut_result(result, result.whole.tree.n_leaves, None)
        tree, support = finest.tree, dict(enumerate(() if finest.support is None else finest.support, 1))
        # The reported regions, and the branches above them, keep their colours.
        above = {node: result.colour_of(own) for node, own in zip(tree.nodes, result.tree.nodes, strict=False)}
        region = tree.cut(result.tree.n_leaves).region
        nodes = [
            {
                "id": names[node],
                "title": _title(names[node], result.labels[region[node[0]] : region[node[-1]] + 1]),
                "first": node[0],
                "last": node[-1],
                "split": (split := tree.split_of.get(node, 0)),
                "colour": to_hex(above.get(node) or finest.colour_of(node)),
                "size": int(finest.sizes[list(node)].sum()),
                "support": f"{support[split]:.2f}" if np.isfinite(support.get(split, np.nan)) else "",
            }
            for node in tree.nodes
        ]
        pixels = [panel.grid.steps(panel.section.xy[panel.order]) for panel in self.panels]
        return {
            "heading": self.heading,
            "key": self.key,
            "level": result.tree.n_leaves,
            "nGenes": self.genes.n_genes if self.genes else 0,
            "nodes": nodes,
            "panels": [panel.describe() for panel in self.panels],
            "xy": packed(np.vstack(pixels).astype("<u2")),
            "leaves": packed((finest.leaves[self.rows] + 1).astype("<u2")),
            "confidence": packed(as_bytes(finest.confidence[self.rows])),
        }


def _origins(result: Result) -> Array:
    """1 where a spot has the label that a model gave it, and 2 where it resembles nothing known."""
    annotation = result.annotation
    unmatched = np.zeros(len(result.leaves), bool) if result.unmatched is None else result.unmatched
    if annotation.confidence is not None:
        unmatched = unmatched | (annotation.confidence == 0)
    from_model = (annotation.carried >= 0) & (annotation.carried == annotation.learnt)
    return np.where(from_model, 1, 2 * unmatched).astype(np.uint8)


def _title(name: str, labels: list[str]) -> str:
    """What a pathologist would call a node, which covers the regions `labels` or a part of one."""
    if len(labels) > 1:
        return f"Regions {labels[0]} {'and' if len(labels) == 2 else 'to'} {labels[-1]}"
    return f"Region {name}" if name == labels[0] else f"Part of region {labels[0]}"


def _z_order(pixels: Array) -> Array:
    spread: Array = pixels.astype(np.uint32)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        spread = (spread | spread << shift) & mask
    return np.argsort(spread[:, 0] | spread[:, 1] << 1, kind="stable")
