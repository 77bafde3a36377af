"""``python -m hkc``."""

from .cli import main

raise SystemExit(main())
