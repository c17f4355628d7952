"""`THROTTLE_RATES`, and whatever else a class would inherit from DRF if our attributes did not come first."""

from __future__ import annotations

from typing import Any

from django.conf import settings
from rest_framework import throttling as drf
from rest_framework.settings import DEFAULTS, api_settings

from ..pipeline.throttle import Throttle

_DRF_RATES = drf.SimpleRateThrottle.THROTTLE_RATES
_NO_RATES = DEFAULTS["DEFAULT_THROTTLE_RATES"]


def drf_parents(cls: type[Throttle]) -> object:
    """What `super(Throttle, cls)` is. Usually one of DRF's classes will do, in which a lookup is far quicker."""
    parents = cls.__mro__[cls.__mro__.index(Throttle) + 1 : cls.__mro__.index(drf.SimpleRateThrottle) + 1]
    return parents[0] if parents[0].__mro__[: len(parents)] == parents else super(Throttle, cls)


class RatesAttribute:
    """DRF binds THROTTLE_RATES at import. Ours follow the settings, unless someone has patched DRF's."""

    def __get__(self, throttle: object, owner: Any) -> Any:
        inherited = owner.drf_throttles_parents.THROTTLE_RATES
        if inherited is not _DRF_RATES:
            return inherited
        rates = api_settings.DEFAULT_THROTTLE_RATES
        return rates_in_settings() if rates is _NO_RATES else rates


def rates_in_settings() -> Any:
    rates = api_settings.DEFAULT_THROTTLE_RATES
    if rates is _NO_RATES:
        # An override_settings that leaves the rates out does not remove them from DRF's classes.
        layer = getattr(settings, "_wrapped", None)
        while (layer := getattr(layer, "default_settings", None)) is not None:
            if (earlier := getattr(layer, "REST_FRAMEWORK", {}).get("DEFAULT_THROTTLE_RATES")) is not None:
                return earlier
    return rates
