"""From counts to node attributes and their WL embedding."""

from ._sctransform import sctransform
from ._spark import spark
from ._sparkx import sparkx
from ._wl import wl_embedding

__all__ = ["sctransform", "spark", "sparkx", "wl_embedding"]
