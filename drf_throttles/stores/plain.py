"""Any other Django cache, through get, set, add and delete. Exact only if its add is atomic."""

from __future__ import annotations

import re
from typing import Any

from ..engine.errors import StoreUnavailable
from ..engine.records import Answer, Entry
from .base import name_of
from .cas import Call, CasNode, CasStore, Contended, from_hex

LOCK_SECONDS = 2  # frees the lock of a worker that died holding it

# The backend's driver is unknown, and so are its exceptions, except by their usual names.
_OUTAGE = re.compile("OSError|Connection|Timeout|ServerDown|Unavailable|UnexpectedClose")


def is_outage(error: Exception) -> bool:
    kinds = " ".join(cls.__name__ for cls in type(error).__mro__)
    return bool(_OUTAGE.search(kinds)) and "Auth" not in kinds


class PlainNode(CasNode):
    def __init__(self, cache: Any, label: str, timeout: float) -> None:
        super().__init__(label, timeout)
        self._cache = cache

    def call(self, argument: Call) -> Answer:
        try:
            return super().call(argument)
        except Exception as error:
            if not is_outage(error):
                raise
            # The class only: an unknown backend's message may hold its URL.
            raise StoreUnavailable(type(error).__name__) from error

    def read(self, name: str) -> tuple[bytes | None, Any]:
        value = self._cache.get(_bare(name))
        return from_hex(value), value

    def write(self, name: str, data: bytes, token: Any, seconds: int) -> bool:
        name = _bare(name)
        locked = self._cache.add(f"{name}:lock", 1, LOCK_SECONDS)
        if locked is None:
            raise StoreUnavailable("the cache is ignoring its own errors")
        if not locked:
            raise Contended
        try:
            if self._cache.get(name) != token:
                return False
            self._cache.set(name, data.hex(), seconds)
        finally:
            self._cache.delete(f"{name}:lock")
        return True

    def delete(self, name: str) -> None:
        self._cache.delete(_bare(name))


def _bare(name: str) -> str:
    return name.partition(" ")[0]


class PlainStore(CasStore):
    def __init__(self, cache: Any, label: str, timeout: float) -> None:
        super().__init__([PlainNode(cache, label, timeout)], lambda name: cache.make_key(name))

    def name(self, entry: Entry) -> str:
        # The cache API wants the bare name; what this process remembers must follow KEY_FUNCTION.
        return f"{name_of(entry)} {super().name(entry)}"
