"""LocMemCache: counters beside the cache's own entries, out of reach of its culling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..decision import Decision, Entry, Mode
from .base import KEY_FORMAT, Backend, Store, name_of
from .memory import MemoryStore


class LocMemStore(Store, Backend):
    label = "LocMemCache (per process)"
    per_process = True

    def __init__(self, cache: Any, make_key: Callable[[str], str]) -> None:
        self._make_key = make_key
        # Shared per LOCATION, emptied by clear(), and not culled unless the entry is in `_cache` too.
        self._shelf: dict[str, MemoryStore] = cache._expire_info

    def store(self, on_error: str, deny_cache: float = 0) -> Store:
        return self

    def apply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        memory = self._shelf.get(KEY_FORMAT)
        if memory is None:
            memory = self._shelf.setdefault(KEY_FORMAT, MemoryStore())
        return memory.apply_to([self._make_key(name_of(entry)) for entry in entries], mode, entries, now)
