"""One HTML file in which to explore the tree."""

from __future__ import annotations

import base64
import io
import json
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.image import imsave

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.sections import Section, sections_of
from hkc._files import whole_or_nothing
from hkc.pl._tissue import mosaic

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result import Result
    from hkc._types import Array

MAX_SPOTS = 300_000
_NO_LEAF = 255


def hkc_report(
    adata: AnnData,
    path: str | Path = "hkc_report.html",
    key: str = "hkc",
    *,
    title: str = "Tissue regions",
    n_genes: int = 10,
) -> Path:
    """Write a page where a click on a branch lights up its spots, and a slider sets the level.

    The file needs no server and no network. It shows markers and support where
    :func:`hkc.tl.rank_splits` and :func:`hkc.tl.split_support` have been run. Of more than
    300,000 spots it draws a random 300,000, and says so.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    path
        The file to write.
    key
        Where the result is.
    title
        Heading of the page.
    n_genes
        Markers to list for each branch.

    Returns
    -------
    The path.
    """
    result = store.read(adata, key)
    nodes = _nodes(result, check_integer("n_genes", n_genes, 1))
    data = {"title": str(title), "nodes": nodes, **_spots(sections_of(adata, result, image_key="hires"), result)}
    assets = files(__package__) / "report"
    page, script = ((assets / name).read_text(encoding="utf-8") for name in ("page.html", "page.js"))
    # With "<" escaped, no name can end the script element that holds the data.
    payload = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    with whole_or_nothing(Path(path)) as scratch:
        scratch.write_text(page.replace("{{script}}", script).replace("{{data}}", payload), encoding="utf-8")
    return Path(path)


def _nodes(result: Result, n_genes: int) -> list[dict[str, Any]]:
    """The root, then the left and the right side of each split in turn."""
    nodes, sizes = [], result.sizes
    for place, node in enumerate(result.tree.nodes):
        split, markers = result.tree.split_of.get(node, 0), []
        if result.markers is not None and place:
            table = result.markers
            table = table[(table["split"] == (place + 1) // 2) & (table["side"] == ("right", "left")[place % 2])].head(
                n_genes
            )
            folds = [f"{fold:.1f}" if np.isfinite(fold) else "" for fold in table["logfoldchanges"]]
            markers = list(zip(map(str, table["names"]), folds, strict=True))
        support = np.nan if result.support is None or not split else result.support[split - 1]
        nodes.append(
            {
                "first": node[0],
                "last": node[-1],
                "split": split,
                "name": result.title_of(node),
                "label": result.labels[node[0]] if len(node) == 1 else "",
                "colour": to_hex(result.colour_of(node)),
                "size": int(sizes[list(node)].sum()),
                "support": f"{support:.2f}" if np.isfinite(support) else "",
                "markers": markers,
            }
        )
    return nodes


def _encoded(array: Array | memoryview) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _spots(sections: list[Section], result: Result) -> dict[str, Any]:
    """Positions as 16-bit shares of the mosaic's longer side, section after section."""
    places, size = mosaic(sections)
    total = sum(len(section.rows) for section in sections)
    share, rng = min(1, MAX_SPOTS / total), np.random.default_rng(0)
    positions, leaves, panels = [], [], []
    for section, (scale, corner) in zip(sections, places, strict=True):
        kept = rng.random(len(section.rows)) < share
        zoom, origin = scale / size.max(), np.array(section.extent)[[0, 3]] - corner / scale
        positions.append((section.xy[kept] - origin) * zoom)
        leaves.append(result.leaves[section.rows[kept]])
        box = [*(corner / size.max()), *(section.size * zoom)]
        panel = {
            "name": section.name,
            "count": int(kept.sum()),
            "box": box,
            "diameter": section.diameter * zoom / share**0.5,
        }
        if section.image is not None:
            left, right, bottom, top = section.image_extent
            panel["imageBox"] = [*(([left, top] - origin) * zoom), (right - left) * zoom, (bottom - top) * zoom]
            step, buffer = -(-max(section.image.shape) // 2000), io.BytesIO()
            imsave(buffer, np.ascontiguousarray(section.image[::step, ::step]), format="jpeg", cmap="gray")
            panel["image"] = "data:image/jpeg;base64," + _encoded(buffer.getbuffer())
        panels.append(panel)
    return {
        "total": total,
        "shape": (size / size.max()).tolist(),
        "panels": panels,
        "xy": _encoded(np.rint(np.vstack(positions) * 65535).astype("<u2")),
        "leaves": _encoded(np.where((found := np.concatenate(leaves)) < 0, _NO_LEAF, found).astype(np.uint8)),
    }
