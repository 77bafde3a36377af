"""From counts to components and their WL embedding."""

from ._image import image_features
from ._sctransform import sctransform
from ._spark import spark, sparkx
from ._wl import wl_embedding

__all__ = ["image_features", "sctransform", "spark", "sparkx", "wl_embedding"]
