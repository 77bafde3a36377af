"""Simulated tissue, and the public data sets that the method was shown on."""

from ._published import dlpfc, her2, slideseq
from ._simulate import simulate

__all__ = ["dlpfc", "her2", "simulate", "slideseq"]
