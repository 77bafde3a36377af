"""Read published files into AnnData."""

from ._her2st import read_her2st
from ._slideseq import read_slideseq

__all__ = ["read_her2st", "read_slideseq"]
