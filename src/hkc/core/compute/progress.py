"""What long work tells the user: notes on what it assumed, and progress bars."""

from __future__ import annotations

import warnings
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

T = TypeVar("T")
PROGRESS_DELAY = 1.0


@dataclass(frozen=True)
class Listener:
    """Who hears the notes, and whether bars are drawn."""

    hear: Callable[[str], object] = str
    bars: bool = False


# Pool threads see the default, so work nested in a chunk is silent.
_NOBODY = Listener()
_listener = ContextVar("listener", default=_NOBODY)
_hidden = ContextVar("hidden", default=False)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the notes and bars of the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def no_bars() -> Iterator[None]:
    """Draw no bars in the block, whoever listens."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def note(text: str) -> None:
    """Say what was assumed or done."""
    _listener.get().hear(f"    {text}")


def track(items: Iterable[T], total: int, label: str | None) -> Iterable[T]:
    """Iterate, with a progress bar once it has taken long enough to wonder."""
    if label is None or total < 2 or not _listener.get().bars or _hidden.get():
        return items
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and draws text
        from tqdm.auto import tqdm
    return tqdm(items, total=total, desc=label, delay=PROGRESS_DELAY, leave=False)
