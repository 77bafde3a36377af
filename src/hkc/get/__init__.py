"""A stored result as tables and text."""

from ._copy_number import clones, copy_number
from ._differential_expression import differential_expression
from ._margin import margin
from ._modalities import modalities
from ._names import names
from ._patches import patches
from ._regions import regions
from ._study import comparison, pseudobulk, sharing
from ._tree import evidence, newick, split_markers, tree

__all__ = [
    "clones",
    "comparison",
    "copy_number",
    "differential_expression",
    "evidence",
    "margin",
    "modalities",
    "names",
    "newick",
    "patches",
    "pseudobulk",
    "regions",
    "sharing",
    "split_markers",
    "tree",
]
