"""The DRF throttle classes."""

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
