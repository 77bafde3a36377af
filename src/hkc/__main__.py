"""``python -m hkc``."""

from hkc.cli import main

raise SystemExit(main())
