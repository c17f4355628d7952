"""The store operation, and the parts that every store shares."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from base64 import urlsafe_b64encode
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b

from ..decision import Decision, Entry, Mode, uncounted

KEY_FORMAT = "thr1"

# Stores expire keys by their own clock, which a caller's clock may lag or outrun.
GRACE_MS = 60_000

POLICIES = ("local", "allow", "deny", "raise")


class Store(ABC):
    @abstractmethod
    def apply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        """Apply all entries or none, and answer for each. With no `now`, use the store's clock."""

    async def aapply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        return self.apply(mode, entries, now)


class Backend(ABC):
    """A place for counters, shared by all in the process who name it."""

    label: str  # for logs and reports, so it holds no password
    per_process = False

    @abstractmethod
    def store(self, on_error: str, deny_cache: float = 0) -> Store:
        """A view of this backend under one outage policy."""


class NullStore(Store, Backend):
    """Counts nothing and allows everything."""

    label = "none (limits are off)"

    def store(self, on_error: str, deny_cache: float = 0) -> Store:
        return self

    def apply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        return [uncounted(entry, wall_clock() if now is None else now) for entry in entries]


def wall_clock() -> int:
    return round(time.time() * 1_000_000)


def digest(text: str) -> str:
    """Short, legal in every cache, and no use to a reader of the store."""
    return urlsafe_b64encode(blake2b(text.encode(errors="surrogatepass"), digest_size=12).digest()).decode()


_recent_digest = lru_cache(maxsize=4096)(digest)


def name_of(entry: Entry) -> str:
    if not entry.name:
        key = entry.key
        entry.name = f"{KEY_FORMAT}:{_recent_digest(key) if len(key) < 200 else digest(key)}{entry.rule.tag}"
    return entry.name


def tagged_name_of(entry: Entry) -> str:
    """A name whose hash tag keeps one owner's limits on one shard."""
    return f"{name_of(entry)}{{{digest(entry.owner)[:4]}}}"
