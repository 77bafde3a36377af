"""Download the public HER2 sections into a folder, laid out as the tests and tutorials expect under HKC_DATA."""

import argparse
import os
from pathlib import Path

import hkc

FOLDERS = {"sections": ["A1", "B1", "D1", "H1", "H2", "H3"], "more": ["C1", "E1", "F1", "G2"]}
#: The reader's tests want the published files of these.
RAW = ["B1", "H1"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    root = parser.parse_args().folder
    for folder, sections in FOLDERS.items():
        (root / folder).mkdir(parents=True, exist_ok=True)
        for section in sections:
            os.environ["HKC_CACHE"] = str(root if section in RAW else root / "downloads")
            hkc.datasets.her2(section).write_h5ad(root / folder / f"her2_{section}.h5ad", compression="gzip")


if __name__ == "__main__":
    main()
