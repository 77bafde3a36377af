"""Public data sets, from a folder, the cache or the web. ``data_manifests`` has their sources and terms."""

from __future__ import annotations

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import pooch
import scanpy as sc
from scanpy import settings

from hkc._checks import check_choice
from hkc._data.read.frames import VISIUM, lattice_microns
from hkc.io import read_her2st, read_slideseq
from hkc.io._slideseq import puck_microns
from hkc.io._tables import with_unit

if TYPE_CHECKING:
    from anndata import AnnData


# Inside the package once installed, and at the top of a checkout.
_FOLDERS = Path(__file__).parent / "manifests", Path(__file__).parents[3] / "data_manifests"


@dataclass(frozen=True)
class Manifest:
    """One file of ``data_manifests``."""

    name: str
    content: dict[str, Any]

    @classmethod
    def load(cls, name: str) -> Manifest:
        """Read the manifest of a data set."""
        folder = next(folder for folder in _FOLDERS if folder.is_dir())
        return cls(name, tomllib.loads((folder / f"{name}.toml").read_text(encoding="utf-8")))

    def fetch(self, templates: list[str], section: str, folder: str | Path | None) -> list[Path]:
        """The paths of some of the files, for one section.

        Files in `folder`, or else under ``HKC_DATA``, are the user's own, and are neither
        checked nor downloaded.
        """
        names = [template.format(section=section) for template in templates]
        own = Path(folder) if folder is not None else Path(os.environ.get("HKC_DATA", ""), self.name)
        missing = [name for name in names if not (own / name).is_file()]
        if not missing and (folder is not None or "HKC_DATA" in os.environ):
            return [own / name for name in names]
        if folder is not None:
            raise FileNotFoundError(f"{own} lacks {missing}. Get them from {self.content['source']}.")
        return [self._download(template, name, section) for template, name in zip(templates, names, strict=True)]

    def _download(self, template: str, name: str, section: str) -> Path:
        url = self.content["urls"].get(template, "").format(section=section)
        if not url:
            raise FileNotFoundError(
                f"{name} needs a sign-in. Download it from {self.content['source']}, and pass its `folder`. "
                + self.content.get("instead", "")
            )
        if mirror := os.environ.get("HKC_MIRROR"):
            url = f"{mirror.rstrip('/')}/{self.name}/{name}"
        target = Path(os.environ.get("HKC_CACHE") or pooch.os_cache("hkc"), self.name, name)
        checksum = self.content.get("files", {}).get(name, {}).get("checksum")
        try:
            return Path(
                pooch.retrieve(url, checksum, target.name, target.parent, progressbar=int(settings.verbosity) > 0)
            )
        except OSError as error:
            raise OSError(
                f"Could not download {url} ({error}). Retry, or pass a `folder` that holds {name}."
            ) from error


def her2(section: str = "H1", *, folder: str | Path | None = None) -> AnnData:
    """A HER2-positive breast tumour (Andersson et al. 2021), as :func:`hkc.io.read_her2st` gives it.

    Files are downloaded once, into ``HKC_CACHE`` or the user's cache folder.

    Parameters
    ----------
    section
        ``"A1"`` to ``"D6"``, or ``"E1"`` to ``"H3"``. The study's pathologist labelled A1 to F1, G2 and H1.
    folder
        Read from this copy of the repository's ``data`` folder, and download nothing. By default
        ``$HKC_DATA/her2st``, if it has the files.
    """
    manifest = Manifest.load("her2st")
    check_choice("section", section, manifest.content["sections"])
    templates = list(manifest.content["urls"])[: 3 if section in manifest.content["labelled"] else 2]
    return read_her2st(manifest.fetch(templates, section, folder)[0].parents[1], section)


def dlpfc(section: str | int = "151673", *, folder: str | Path | None = None) -> AnnData:
    """Human prefrontal cortex on Visium (Maynard et al. 2021), with the authors' layers in ``obs["region"]``.

    Parameters
    ----------
    section
        151507 to 151510, or 151669 to 151676.
    folder
        Read the files that ``data_manifests/dlpfc.toml`` names from here, and download nothing.
        By default ``$HKC_DATA/dlpfc``, if it has them.
    """
    manifest, section = Manifest.load("dlpfc"), str(section)
    check_choice("section", section, manifest.content["sections"])
    counts, positions, layers = manifest.fetch(list(manifest.content["urls"]), section, folder)
    adata = sc.read_10x_h5(counts)
    adata.var_names_make_unique()
    columns = ["barcode", "in_tissue", "array_row", "array_col", "y", "x"]
    spots = pd.read_csv(positions, names=columns, index_col="barcode").loc[adata.obs_names]
    labels = pd.read_csv(layers, sep="\t", names=["barcode", "section", "layer"], dtype=str, index_col="barcode")
    adata.obs = spots[["array_row", "array_col"]].assign(
        region=labels["layer"][labels["section"] == section].astype("category")
    )
    adata.obsm["spatial"] = spots[["x", "y"]].to_numpy(float)
    return with_unit(adata, lattice_microns(adata.obs, adata.obsm["spatial"], VISIUM))


def slideseq(*, folder: str | Path | None = None, source: Literal["portal", "squidpy"] = "portal") -> AnnData:
    """A Slide-seq V2 puck of the mouse hippocampus (Stickels et al. 2021).

    Parameters
    ----------
    folder
        Where the portal's two files are; by default ``$HKC_DATA/slideseq``. For Squidpy's puck, where it is kept.
    source
        ``"portal"`` is Puck_200115_08, which H-KC's paper uses. The Single Cell Portal asks for a sign-in, so
        download its files yourself. ``"squidpy"`` downloads Squidpy's processed puck, with no sign-in.
    """
    check_choice("source", source, ("portal", "squidpy"))
    if source == "squidpy":
        from squidpy.datasets import slideseqv2

        adata = slideseqv2(None if folder is None else str(Path(folder, "slideseqv2.h5ad")))
        return with_unit(adata, puck_microns(adata.obsm["spatial"]))
    manifest = Manifest.load("slideseq")
    expression, locations = manifest.fetch(list(manifest.content["urls"]), "", folder)
    return read_slideseq(expression, locations)
