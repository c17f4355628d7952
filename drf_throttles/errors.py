"""A released import path. The code is in `engine/errors.py`."""

from .engine.errors import RateLimitExceeded, StoreUnavailable

__all__ = ["RateLimitExceeded", "StoreUnavailable"]
