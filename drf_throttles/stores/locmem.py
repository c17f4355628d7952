"""LocMemCache: counters beside the cache's own entries, out of reach of its culling."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from ..engine.records import Entry, Group, Mode
from .base import KEY_FORMAT, Answers, Store, name_of
from .memory import MemoryStore, short_name


class LocMemStore(Store):
    label = "LocMemCache (per process)"
    per_process = True

    def __init__(self, cache: Any, own_make_key: Callable[[str], str] | None) -> None:
        self._cache = cache
        # No other process reads these names, so only a key function needs them in the stored format.
        self._name = partial(_named, own_make_key) if own_make_key else short_name
        # Shared per LOCATION, emptied by clear(), and not culled unless the entry is in `_cache` too.
        self._shelf: dict[str, MemoryStore] = cache._expire_info  # noqa: SLF001

    def name(self, entry: Entry) -> Hashable:
        return self._cache.key_prefix, self._cache.version, self._name(entry)

    def pin(self, entry: Entry) -> Entry:
        self.name(entry)
        return super().pin(entry)

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        place = f"{KEY_FORMAT}:{self._cache.key_prefix}:{self._cache.version}"
        memory = self._shelf.get(place)
        if memory is None:
            memory = self._shelf.setdefault(place, MemoryStore())
        return memory.apply(mode, groups, now, self._name)


def _named(make_key: Callable[[str], str], entry: Entry) -> str:
    if not entry.pinned:
        entry.name = make_key(name_of(entry))
    return entry.name
