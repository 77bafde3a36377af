"""The table that recognises instruments by their files."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hkc.io._bundles import WHOLE, Bundle, Found, is_store, list_files, recognise_file, to_unpack
from hkc.io._chips import ROLES as CHIP_ROLES
from hkc.io._chips import best_of_chip, chip_of, is_protein, run_of, unit_of
from hkc.io._her2st import read_array
from hkc.io._imaging import read_cosmx, read_merscope, read_xenium
from hkc.io._slideseq import read_puck, read_seeker
from hkc.io._stereoseq import read_stereoseq
from hkc.io._stored import read_h5ad, read_zarr
from hkc.io._visium import read_aggr, read_visium

if TYPE_CHECKING:
    from collections.abc import Callable

    from anndata import AnnData


@dataclass(frozen=True)
class Instrument:
    """How to tell a kind of sample, and read it."""

    #: A file of one of these roles shows that there is such a sample.
    signs: tuple[str, ...]
    #: The roles that hold its counts.
    counts: tuple[str, ...]
    read: Callable[[Bundle], AnnData]
    #: Whether it is an instrument's own output, and not an object that someone has stored.
    original: bool = True


def _read_tenx(files: Bundle) -> AnnData:
    if files.get("aggr"):
        return read_aggr(files)
    xenium = files.get("cells") or "cell_feature_matrix" in str(files.anchor.path.relative_to(files.anchor.folder))
    return read_xenium(files) if xenium and not files.get("spots") else read_visium(files)


INSTRUMENTS = {
    "Visium or Xenium": Instrument(("h5", "mtx", "spots", "segments", "cells"), ("h5", "mtx"), _read_tenx),
    "CosMx": Instrument(("expression", "metadata"), ("expression",), read_cosmx),
    "MERSCOPE": Instrument(("cell_by_gene", "cell_metadata"), ("cell_by_gene",), read_merscope),
    "Stereo-seq": Instrument(("gem", "gef"), ("gem", "gef"), read_stereoseq),
    "Seeker": Instrument(("seeker counts", "seeker beads"), ("seeker counts",), read_seeker),
    "Slide-seq": Instrument(("bead counts", "beads"), ("bead counts",), read_puck),
    "her2st": Instrument(("selection",), ("array counts",), read_array),
    "h5ad": Instrument(("h5ad",), ("h5ad",), read_h5ad, original=False),
    "zarr": Instrument(("zarr",), ("zarr",), read_zarr, original=False),
}
HD_BIN_SIZE = 8


class Specimen(NamedTuple):
    """One sample's files, and what reads them."""

    instrument: Instrument
    files: Bundle


def find_specimens(path: Path, bin_size: int | str | None) -> list[Specimen]:
    """The samples in a folder, or the one that a file belongs to."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    path = Path(os.path.abspath(path))
    single = path.is_file() or is_store(path)
    if not single:
        files = list(list_files(path))
    elif (own := recognise_file(path)) is None:
        files = []
    else:
        files = [own] if own.role in WHOLE else list(list_files(own.folder, 3))

    found: list[Specimen] = []
    for instrument in INSTRUMENTS.values():
        for anchor in (file for role in instrument.signs for file in files if file.role == role):
            # A second file of counts with another prefix is another sample. Any other file may be a known sample's.
            counts = anchor.role in (instrument.signs[0], "mtx", "gef")
            known = [other.files for other in found if other.instrument is instrument and anchor in other.files.files]
            if not any(
                not counts or (other.anchor.prefix, other.anchor.unit) == (anchor.prefix, anchor.unit)
                for other in known
            ):
                found.append(
                    Specimen(
                        instrument, Bundle(anchor, tuple(file for file in files if file.belongs_with(anchor)), bin_size)
                    )
                )
    if single:
        holding = [one for one in found if any(file.path == path for file in one.files.files)]
        found = [one for one in holding if one.files.anchor.path == path] or holding
    found = [one for one in found if not _is_stray(one, found)]
    # Results that were saved beside an instrument's files are no further samples.
    found = [one for one in found if one.instrument.original] or found
    if not found:
        raise ValueError(
            f"{path} is not a Visium, Xenium, CosMx, MERSCOPE, Stereo-seq, Slide-seq, Seeker or her2st sample, nor "
            "h5ad or zarr."
            + (
                to_unpack(path)
                or " Keep the instrument's file names. For other Slide-seq tables, use "
                "`hkc.io.read_slideseq` or --locations."
            )
        )
    return _one_unit(_one_per_chip(found, bin_size), bin_size)


def _is_stray(one: Specimen, found: list[Specimen]) -> bool:
    """Whether a table without counts merely lies among the files of a whole sample, as a viewer's export does."""

    def whole(specimen: Specimen) -> bool:
        anchor, files = specimen.files.anchor, specimen.files.files
        # Any table may pass for an array's counts, so those must have the sample's name.
        return any(
            file.role in specimen.instrument.counts and (file.role != "array counts" or file.prefix == anchor.prefix)
            for file in files
        )

    return not whole(one) and any(
        whole(other)
        and other.instrument.original
        and one.files.anchor.folder.is_relative_to(other.files.anchor.folder)
        and (other.instrument is not one.instrument or not other.files.anchor.prefix)
        for other in found
    )


def _one_per_chip(found: list[Specimen], bin_size: int | str | None) -> list[Specimen]:
    chips: dict[tuple[Path, str], list[Found]] = {}
    for anchor in (one.files.anchor for one in found):
        if anchor.role in CHIP_ROLES and (anchor.role != "h5ad" or unit_of(anchor)):
            chips.setdefault((run_of(anchor), chip_of(anchor)), []).append(anchor)
    spare, antibodies = set[Found](), {}
    for files in chips.values():
        proteins = list(filter(is_protein, files)) if len(files) > 1 else []
        best = best_of_chip([file for file in files if file not in proteins] or files, bin_size)
        spare |= set(files) - {best}
        if best not in proteins and (proteins := [file for file in proteins if file.role != "h5ad"]):
            antibodies[best] = best_of_chip(proteins, bin_size)
    return [
        one._replace(files=replace(one.files, proteins=antibodies.get(one.files.anchor)))
        for one in found
        if one.files.anchor not in spare
    ]


def _one_unit(found: list[Specimen], bin_size: int | str | None) -> list[Specimen]:
    """Of a Visium HD sample's bins and cells, those that were asked for."""
    samples: dict[tuple[Path, str], list[Specimen]] = {}
    for one in found:
        samples.setdefault((one.files.anchor.folder, one.files.name), []).append(one)
    kept = []
    for same in samples.values():
        units = [one.files.anchor.unit for one in same]
        wanted = bin_size or (units[0] if len(set(units)) == 1 else HD_BIN_SIZE)
        if any(units) and wanted not in units:
            raise ValueError(
                f"{same[0].files.name} has no bins of {wanted} µm. Choose `bin_size` from {list(filter(None, units))}."
            )
        if (
            not any(units)
            and bin_size is not None
            and (anchor := same[0].files.anchor).role not in ("gem", "gef")
            and not unit_of(anchor)
        ):
            raise ValueError(
                f"`bin_size` is for the binned outputs of Visium HD and for Stereo-seq, and {same[0].files.name} is "
                "neither. Drop it."
            )
        kept.append(same[units.index(wanted) if any(units) else 0])
    return kept
