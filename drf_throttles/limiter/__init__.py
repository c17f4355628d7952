"""The same limits outside DRF."""

from .limiters import AsyncLimiter, Limiter

__all__ = ["AsyncLimiter", "Limiter"]
