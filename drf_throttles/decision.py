"""A released import path. The code is in `engine/decision.py`."""

from .engine.decision import Decision

__all__ = ["Decision"]
