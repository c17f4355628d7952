"""Attributes that DRF binds at import, made to follow the settings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.core.cache import caches
from django.utils.connection import ConnectionProxy
from rest_framework import throttling as drf

from ..conf import get_settings


class FollowsSettings:
    """Gives the current value, unless someone has patched the attribute on DRF's own class."""

    def __init__(self, current: Callable[[], Any]) -> None:
        self._current = current

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner = owner
        self._name = name
        self._original = getattr(drf.SimpleRateThrottle, name)

    def __get__(self, instance: object, owner: type) -> Any:
        inherited = getattr(super(self._owner, owner), self._name)
        return self._current() if inherited is self._original else inherited


class _ConfiguredCache(ConnectionProxy):  # type: ignore[type-arg]
    def __init__(self) -> None:
        vars(self)["_connections"] = caches

    @property
    def _alias(self) -> str:
        return get_settings().CACHE


# Stands for "no cache of its own", and works as the cache that the CACHE setting names.
configured_cache = _ConfiguredCache()
