"""Figures of a stored result."""

from ._comparison import hkc_comparison
from ._composition import hkc_composition
from ._dendrogram import hkc_dendrogram
from ._evidence import hkc_evidence
from ._explorer import hkc_explorer
from ._margin import hkc_margin
from ._report import hkc_report
from ._spatial import hkc_spatial

__all__ = [
    "hkc_comparison",
    "hkc_composition",
    "hkc_dendrogram",
    "hkc_evidence",
    "hkc_explorer",
    "hkc_margin",
    "hkc_report",
    "hkc_spatial",
]
