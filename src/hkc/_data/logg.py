"""Scanpy's log. Importing Scanpy takes longer than clustering a section, so it waits until it is needed."""

from __future__ import annotations

import os
import sys
from datetime import UTC, datetime
from importlib import import_module


def configured() -> bool:
    """Whether Scanpy's settings may differ from its defaults."""
    return "scanpy" in sys.modules or any(name.upper().startswith("SCANPY_") for name in os.environ)


def info(message: str, *, time: datetime | None = None, deep: str | None = None) -> datetime:
    """Hidden at Scanpy's default verbosity."""
    return import_module("scanpy").logging.info(message, time=time, deep=deep) if configured() else datetime.now(UTC)


def warning(message: str) -> datetime:
    return import_module("scanpy").logging.warning(message)
