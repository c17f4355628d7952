"""A released import path. The code is in `engine/rules.py`."""

from .engine.rules import EXEMPTED, Exempted, RateLike

__all__ = ["EXEMPTED", "Exempted", "RateLike"]
