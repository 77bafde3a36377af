"""The HER2-positive breast tumours of Andersson et al. (2021), as published."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from hkc._data.read.frames import ST_ARRAY, lattice_microns
from hkc._data.read.images import MAX_PIXELS
from hkc._data.read.stains import read_picture
from hkc._text import Table
from hkc.io._counts import read_matrix
from hkc.io._frames import read_frame
from hkc.io._tables import from_table, join, with_unit

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc.io._bundles import Bundle


def read_her2st(root: str | Path, section: str) -> AnnData:
    """Read one section from the files of the her2st repository.

    Spots are joined by their place on the array; a few in only one file are usual,
    and many, or those at the end of a file, get a warning.

    Parameters
    ----------
    root
        The folder that holds ``ST-cnts``, ``ST-spotfiles`` and ``ST-pat``, or the one above it.
    section
        Such as ``"H1"``.

    Returns
    -------
    Counts in ``X``, pixel positions in ``obsm["spatial"]``, ``obs["array_col"]`` and
    ``obs["array_row"]``, and the study's pathologist's labels in ``obs["region"]`` if there are any.
    The image in ``ST-imgs``, if it is there, goes to ``uns["spatial"]``.
    """
    root = Path(root) / "data" if (Path(root) / "data" / "ST-cnts").is_dir() else Path(root)
    counts, spots = _find(root / "ST-cnts", section), _find(root / "ST-spotfiles", f"{section}_selection")
    if counts is None or spots is None:
        known = sorted({file.name.split(".")[0] for file in (root / "ST-cnts").glob("*")})
        raise FileNotFoundError(
            f"Need ST-cnts/{section}.tsv.gz and ST-spotfiles/{section}_selection.tsv under {root}. "
            f"The sections with counts there are {known}."
        )
    adata = _read(counts, spots, _find(root / "ST-pat" / "lbl", f"{section}_labeled_coordinates"))
    if (path := min((root / "ST-imgs" / section[:1] / section).glob("[!.]*.jp*g"), default=None)) is not None:
        try:
            pixels, scale = read_picture(path, MAX_PIXELS)
        except ValueError as error:
            warnings.warn(f"The image is left out: {error}", stacklevel=2)
        else:
            library = {"images": {"hires": pixels}, "scalefactors": {"tissue_hires_scalef": scale}}
            adata.uns["spatial"] = {section: library}
    return adata


def read_array(files: Bundle) -> AnnData:
    """Read the section that `files` holds."""
    return _read(files.need("array counts"), files.need("selection"), files.get("labels"))


def _read(counts: Path, spots: Path, labels: Path | None) -> AnnData:
    table = _by_place(spots, {"x": ("pixel_x",), "y": ("pixel_y",)}, {})[["x", "y", "array_col", "array_row"]]
    adata = join(from_table(read_matrix(Table.open(counts)), counts, table.index), counts, table, spots, lenient=True)
    if labels is not None:
        adata.obs.insert(0, "region", _read_labels(labels, adata.obs_names))
    return with_unit(adata, lattice_microns(adata.obs, adata.obsm["spatial"], ST_ARRAY))


def _find(folder: Path, stem: str) -> Path | None:
    names = (f"{stem}.{kind}{packed}" for kind in ("tsv", "csv", "txt") for packed in (".gz", ""))
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _by_place(path: Path, numbers: dict[str, tuple[str]], texts: dict[str, tuple[str]]) -> pd.DataFrame:
    """A table indexed as the counts are, ``XxY``. Labels have fractional places, and some have none."""
    table = read_frame(path, {"array_col": ("x",), "array_row": ("y",), **numbers}, texts).dropna(
        subset=["array_col", "array_row"]
    )
    table = table.assign(**table[["array_col", "array_row"]].round().astype(int))
    return table.set_index(pd.Index([f"{x}x{y}" for x, y in zip(table["array_col"], table["array_row"], strict=True)]))


def _read_labels(path: Path, spots: pd.Index) -> pd.Categorical:
    labels = _by_place(path, {}, {"label": ("label",)})["label"]
    labels = labels[~labels.isin(["", "NA"])].str.replace(r"\s+", " ", regex=True)
    # A label takes its commonest spelling, or else the one in lower case.
    labels = (
        labels.groupby(labels.str.casefold().to_numpy()).transform(lambda same: same.mode().iloc[-1]).groupby(level=0)
    )
    agreed = labels.first()[labels.nunique() == 1]
    found = agreed.reindex(spots)
    if (n_bare := int(found.isna().sum())) | (n_spare := int((~agreed.index.isin(spots)).sum())):
        warnings.warn(
            f"{n_bare} spot(s) have no label, or conflicting ones, in {path}, and {n_spare} label(s) have no spot.",
            stacklevel=3,
        )
    return pd.Categorical(found)
