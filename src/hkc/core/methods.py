"""Choose between the default and the paper's steps."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

from hkc._checks import check_choice
from hkc.core.default.fit import Default
from hkc.core.expression.recipe import VIEWS, WHITENED
from hkc.core.paper.cores import CORE_FINDERS
from hkc.core.paper.fit import Paper
from hkc.core.paper.options import KERNELS
from hkc.core.paper.tree import TREE_METHODS

if TYPE_CHECKING:
    from hkc.core.clustering.model import Method, Request
    from hkc.core.expression.recipe import Components


def choose_method(request: Request, n: int) -> Method:
    """The method for `n` points, with checked options. Any step that only the paper has takes the paper's."""
    check_choice("kernel", request.kernel, KERNELS)
    check_choice("core_method", request.core_method, ("auto", *CORE_FINDERS))
    check_choice("tree_method", request.tree_method, TREE_METHODS)
    # Stored parameters of every release choose the default by "linkage".
    plain = request.core_method in ("auto", "linkage") and not request.changed("kernel", "tau", "tree_method")
    return Default.of(request, n) if plain else Paper.of(request, n)


def components_of(kernel: str) -> Components:
    """The embedding that the kernel of that name reads."""
    return VIEWS if kernel == "fitted" else WHITENED


def warn_of_ignored(request: Request, method: Method) -> None:
    """Say which of the options that were set have no effect."""
    for name in request.changed(*method.ignores):
        way = "Drop it, or pass `core_method='pskc'`." if name == "rho" else "Drop it."
        warnings.warn(f"`{name}={getattr(request, name)!r}` has no effect on the chosen method. {way}", stacklevel=3)
