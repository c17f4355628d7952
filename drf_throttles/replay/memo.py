"""A cache for text from a log, whose length the clients choose."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")

_PER_ENTRY = 100  # what an entry takes besides its key's text, roughly


class Memo(dict[Key, Value]):
    """`memo[key]` is `compute(key)`. It holds about `room` characters, where `lru_cache` would count only entries."""

    def __init__(self, compute: Callable[[Key], Value], room: int) -> None:
        self.compute = compute
        self.room = room
        self.used = 0

    def __missing__(self, key: Key) -> Value:
        if self.used > self.room:
            self.clear()
            self.used = 0
        self.used += _PER_ENTRY + len(str(key))
        value = self[key] = self.compute(key)
        return value
