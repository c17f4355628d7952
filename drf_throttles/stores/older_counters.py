"""Counters in our own rows and files, for a subclass of those backends that is used through the cache API.

Release 1.0 kept every subclass's counters there. Each is read until the cache API holds its successor.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from django.core.exceptions import ImproperlyConfigured
from django.db import Error as DatabaseError

from ..engine.errors import StoreUnavailable
from .cas import CasNode

# The subclass may keep its values elsewhere, and have no such table or directory.
_NOT_THERE = (DatabaseError, ImproperlyConfigured, OSError, StoreUnavailable)


class OlderCounters:
    def __init__(self, node: Callable[[], CasNode], make_key: Callable[[str], str]) -> None:
        self._node = node  # asked each time, since the table or directory may follow the tenant
        self._make_key = make_key

    def read(self, name: str) -> bytes | None:
        try:
            return self._node().read(self._make_key(name))[0]
        except _NOT_THERE:
            return None

    def delete(self, name: str) -> None:
        if self.read(name) is not None:
            with suppress(*_NOT_THERE):
                self._node().delete(self._make_key(name))
