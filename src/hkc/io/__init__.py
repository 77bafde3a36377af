"""Files to AnnData, and regions to files."""

from ._her2st import read_her2st
from ._labels import write_labels
from ._model import write_model
from ._outlines import write_outlines
from ._read import read
from ._slideseq import read_slideseq

__all__ = ["read", "read_her2st", "read_slideseq", "write_labels", "write_model", "write_outlines"]
