"""A stored result as tables and text."""

from ._margin import margin
from ._modalities import modalities
from ._names import names
from ._patches import patches
from ._study import comparison, pseudobulk, sharing
from ._tree import evidence, newick, split_markers, tree

__all__ = [
    "comparison",
    "evidence",
    "margin",
    "modalities",
    "names",
    "newick",
    "patches",
    "pseudobulk",
    "sharing",
    "split_markers",
    "tree",
]
