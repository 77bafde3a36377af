"""What the user's code calls the object that a viewer edits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Mapping
    from types import FrameType


def _name_in(namespace: Mapping[str, Any], target: object) -> str | None:
    # IPython's history is no name to rely on.
    known = {name: value for name, value in dict(namespace).items() if name[:1].isalpha() and name != "Out"}
    for name, value in list(known.items()):
        if type(value) in (dict, list) and len(value) < 1000:
            pairs = value.items() if isinstance(value, dict) else enumerate(value)
            known |= {f"{name}[{part!r}]": own for part, own in pairs if type(part) in (str, int)}
    return next((name for name, value in known.items() if value is target), None)


class Variable:
    """The name of `target` in the code that opened the viewer, or else a word to be replaced."""

    def __init__(self, target: object, caller: FrameType) -> None:
        self._target, self._globals = target, caller.f_globals
        self._was_global = _name_in(self._globals, target) is not None
        self.name = _name_in({**caller.f_globals, **caller.f_locals}, target) or "YOUR_ANNDATA"

    @property
    def warning(self) -> str:
        """What to say once no variable holds it any more, as after ``adata = adata[mask].copy()``."""
        if not self._was_global or _name_in(self._globals, self._target) is not None:
            return ""
        return (
            f"`{self.name}` is now another object, and this viewer still edits the old one. Run its cell again. "
            "“Download labels” keeps what you drew here."
        )
