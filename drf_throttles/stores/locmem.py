"""LocMemCache: counters beside the cache's own entries, out of reach of its culling."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2s
from typing import Any

from ..engine.records import Entry, Group, Mode
from .base import KEY_FORMAT, Answers, Store, name_of
from .memory import MemoryStore


class LocMemStore(Store):
    label = "LocMemCache (per process)"
    per_process = True

    def __init__(self, cache: Any, own_make_key: Callable[[str], str] | None) -> None:
        self._cache = cache
        self._name: Callable[[Entry], Hashable] = self._hashed
        if own_make_key:
            self._name = lambda entry: own_make_key(name_of(entry))
        # Shared per LOCATION, emptied by clear(), and not culled unless the entry is in `_cache` too.
        self._shelf: dict[str, MemoryStore] = cache._expire_info  # noqa: SLF001

    def name(self, entry: Entry) -> Hashable:
        return self._name(entry)

    def _hashed(self, entry: Entry) -> bytes:
        """No other process reads these names, so they need not be in the stored format."""
        text = f"{self._cache.key_prefix}:{self._cache.version}{entry.rule.tag}:{entry.key}"
        return blake2s(text.encode("utf-8", "surrogatepass")).digest()

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        memory = self._shelf.get(KEY_FORMAT)
        if memory is None:
            memory = self._shelf.setdefault(KEY_FORMAT, MemoryStore())
        return memory.apply(mode, groups, now, self._name)
