"""Get the files that a manifest lists: from a local folder, the cache or the web."""

from __future__ import annotations

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pooch
from scanpy import settings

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
