"""The default: one divisive tree for all levels. Its constants are in `core/constants.py`."""
