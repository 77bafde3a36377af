"""Choose among the files that SAW writes for one Stereo-seq chip."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from hkc.io._gef import gef_omics
from hkc.io._gem import gem_omics
from hkc.io._stereoseq import BIN_SIZE

if TYPE_CHECKING:
    from pathlib import Path

    from hkc.io._bundles import Found

ROLES = ("gef", "gem", "h5ad")
_STAGE = re.compile(
    r"(?:[._](?:raw|tissue|tissuecut|adjusted|cellbin|gem|protein|bin\d+)(?:_\d+\.\d+)?)+$", re.IGNORECASE
)
#: The folders of one run, in SAW 7 and in SAW 8.
_STEP = re.compile(r"\d\d\w?\.\w+|visualization|feature_expression|analysis|segmentation|outs|result")


def chip_of(file: Found) -> str:
    """A file's prefix without the words for SAW's stages. Of an h5ad, only one that names its bins is SAW's."""
    return file.prefix if file.role == "h5ad" and unit_of(file) is None else _STAGE.sub("", file.prefix)


def run_of(file: Found) -> Path:
    """The folder above those of SAW's steps."""
    return next(folder for folder in (file.folder, *file.folder.parents) if not _STEP.fullmatch(folder.name))


def is_protein(file: Found) -> bool:
    """Whether a file holds a chip's antibodies, by its name or by what it says of itself."""
    said = "" if file.role == "h5ad" else (gef_omics if file.role == "gef" else gem_omics)(file.path)
    return "prote" in (file.prefix.removeprefix(chip_of(file)) + said).lower()


def unit_of(file: Found) -> int | str | None:
    """What a file's name says that it is summed in."""
    stage = (found[0] if (found := _STAGE.search(file.prefix)) else "").lower()
    return "cells" if "cellbin" in stage else int(size[1]) if (size := re.search(r"bin(\d+)", stage)) else None


def best_of_chip(files: list[Found], bin_size: int | str | None) -> Found:
    """The counts within the tissue, in the finest bins or in adjusted cells. An h5ad must have the very size."""
    units = [unit_of(file) for file in files]
    if files[0].role == "h5ad":
        wanted = bin_size or (units[0] if len(set(units)) == 1 else BIN_SIZE)
        if wanted not in units:
            raise ValueError(f"The chip {chip_of(files[0])} is stored in the bins {units}. Choose one with `bin_size`.")
        return files[units.index(wanted)]

    def rank(file: Found) -> tuple[int, ...]:
        unit, stage = unit_of(file), file.prefix.removeprefix(chip_of(file)).lower()
        return (
            (unit == "cells") != (bin_size == "cells"),
            "tissue" not in stage and "adjusted" not in stage,
            unit if isinstance(unit, int) else 1,
            ROLES.index(file.role),
        )

    return min(files, key=rank)
