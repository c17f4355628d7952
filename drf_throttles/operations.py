"""A released import path. The code is in `inspection/operations.py`."""

from .inspection.operations import peek, reset

__all__ = ["peek", "reset"]
