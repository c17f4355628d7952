"""The DRF throttle classes."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "AnonRateThrottle",
    "BandwidthRateThrottle",
    "BaseThrottle",
    "BurstRateThrottle",
    "BurstSustainedRateThrottle",
    "CombinedThrottle",
    "ConcurrencyThrottle",
    "CredentialRateThrottle",
    "GlobalRateThrottle",
    "RecordRateThrottle",
    "ScopedRateThrottle",
    "SimpleRateThrottle",
    "SustainedRateThrottle",
    "UserRateThrottle",
]

if TYPE_CHECKING:
    from .base import BaseThrottle, SimpleRateThrottle
    from .classes import (
        AnonRateThrottle,
        BurstRateThrottle,
        CredentialRateThrottle,
        GlobalRateThrottle,
        ScopedRateThrottle,
        SustainedRateThrottle,
        UserRateThrottle,
    )
    from .combined import BurstSustainedRateThrottle, CombinedThrottle
    from .metered import BandwidthRateThrottle, ConcurrencyThrottle, RecordRateThrottle
else:

    def __getattr__(name: str) -> object:
        # Importing DRF's classes reads the settings, which `addresses` and `marks` must do without.
        for module in ("base", "classes", "combined", "metered") if name in __all__ else ():
            if found := getattr(import_module(f".{module}", __name__), name, None):
                return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
