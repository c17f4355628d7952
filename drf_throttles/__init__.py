"""Exact, fast rate limits for Django REST Framework, and for any Python code."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from .decision import Decision
from .errors import RateLimitExceeded, StoreUnavailable
from .limiter import AsyncLimiter, Limiter
from .rates import Rate, parse_rates, per_day, per_duration, per_hour, per_min, per_sec, per_week
from .rules import EXEMPTED

__version__ = "1.0.0"

__all__ = [
    "EXEMPTED",
    "AnonRateThrottle",
    "AsyncLimiter",
    "BandwidthRateThrottle",
    "BaseThrottle",
    "BurstRateThrottle",
    "BurstSustainedRateThrottle",
    "CombinedThrottle",
    "ConcurrencyThrottle",
    "CredentialRateThrottle",
    "Decision",
    "GlobalRateThrottle",
    "Limiter",
    "Rate",
    "RateLimitExceeded",
    "RecordRateThrottle",
    "ScopedRateThrottle",
    "SimpleRateThrottle",
    "StoreUnavailable",
    "SustainedRateThrottle",
    "UserRateThrottle",
    "parse_rates",
    "peek",
    "per_day",
    "per_duration",
    "per_hour",
    "per_min",
    "per_sec",
    "per_week",
    "reset",
    "throttle_options",
]

if TYPE_CHECKING:
    from .decorators import throttle_options
    from .operations import peek, reset
    from .throttling import (
        AnonRateThrottle,
        BandwidthRateThrottle,
        BaseThrottle,
        BurstRateThrottle,
        BurstSustainedRateThrottle,
        CombinedThrottle,
        ConcurrencyThrottle,
        CredentialRateThrottle,
        GlobalRateThrottle,
        RecordRateThrottle,
        ScopedRateThrottle,
        SimpleRateThrottle,
        SustainedRateThrottle,
        UserRateThrottle,
    )
else:

    def __getattr__(name: str) -> object:
        # Importing DRF reads settings, which must not happen in settings.py or in a plain script.
        if name == "clients":
            return import_module(".clients", __name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = {"peek": "operations", "reset": "operations", "throttle_options": "decorators"}.get(name, "throttling")
        return getattr(import_module(f".{module}", __name__), name)
