"""Find the regions and their tree, then work with them."""

from ._annotate import annotate, sync
from ._border_distance import border_distance
from ._compare import compare
from ._concat import concat
from ._cut import cut
from ._differential_expression import differential_expression
from ._hkc import hkc
from ._malignancy import malignancy
from ._margin import margin
from ._mark import mark
from ._nest import delete_names, nest
from ._patches import patches
from ._rank_splits import rank_splits
from ._spread import spread
from ._subcluster import subcluster
from ._suggest_names import suggest_names
from ._support import split_support
from ._transfer import transfer

__all__ = [
    "annotate",
    "border_distance",
    "compare",
    "concat",
    "cut",
    "delete_names",
    "differential_expression",
    "hkc",
    "malignancy",
    "margin",
    "mark",
    "nest",
    "patches",
    "rank_splits",
    "split_support",
    "spread",
    "subcluster",
    "suggest_names",
    "sync",
    "transfer",
]
