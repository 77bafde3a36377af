"""A stored result as tables and text."""

from ._patches import patches
from ._study import comparison, pseudobulk
from ._tree import evidence, newick, split_markers, tree

__all__ = ["comparison", "evidence", "newick", "patches", "pseudobulk", "split_markers", "tree"]
