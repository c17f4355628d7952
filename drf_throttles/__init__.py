"""Exact, fast rate limits for Django REST Framework, and for any Python code."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from .engine.decision import Decision
from .engine.errors import RateLimitExceeded, StoreUnavailable
from .engine.rates import Rate, parse_rates, per_calendar, per_day, per_duration, per_hour, per_min, per_sec, per_week
from .engine.rules import EXEMPTED
from .limiter import AsyncLimiter, Limiter

__version__ = "1.2.0"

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
    "acharge",
    "charge",
    "decisions",
    "parse_rates",
    "peek",
    "per_calendar",
    "per_day",
    "per_duration",
    "per_hour",
    "per_min",
    "per_sec",
    "per_week",
    "reset",
    "throttle_class",
    "throttle_options",
    "throttle_view",
    "usage",
]

# Submodules that a program may reach as attributes, without importing them.
_SUBMODULES = ("clients", "decision", "errors", "operations", "rates", "rules")

# Importing DRF reads settings, which must not happen in settings.py or in a plain script. So these load on first use,
# as do the classes.
_LAZY = {
    "acharge": "decorators",
    "charge": "decorators",
    "decisions": "inspection.usage",
    "peek": "inspection.operations",
    "reset": "inspection.operations",
    "throttle_class": "decorators",
    "throttle_options": "decorators",
    "throttle_view": "decorators",
    "usage": "inspection.usage",
}


if TYPE_CHECKING:
    from .decorators import acharge, charge, throttle_class, throttle_options, throttle_view
    from .inspection.operations import peek, reset
    from .inspection.usage import decisions, usage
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
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_LAZY.get(name, 'throttling')}", __name__), name)
