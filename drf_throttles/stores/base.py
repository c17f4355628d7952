"""The store operation, and the parts that every store shares."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from binascii import b2a_base64
from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2b
from typing import Any, TypeAlias

from ..engine.records import Answer, Entry, Group, Mode, uncounted

KEY_FORMAT = "thr1"

# Stores expire keys by their own clock, which a caller's clock may lag or outrun.
GRACE_MS = 60_000

POLICIES = ("local", "allow", "deny", "raise")

_URL_SAFE = bytes.maketrans(b"+/", b"-_")
_new_hasher = blake2b(digest_size=12).copy  # faster than making one

Answers: TypeAlias = list[list[Answer]]  # one list per group, one answer per entry
MakeKey: TypeAlias = Callable[[str], str]


class Store(ABC):
    """A place for counters, shared by all in the process who name it."""

    label: str  # for logs and reports, so it holds no password
    per_process = False
    is_costly = False  # to write to, so it is asked last, and not charged for a request that is already refused

    def name(self, entry: Entry) -> Hashable:
        """What tells the entry's counter from others here, for the present caller."""
        return entry.key, entry.rule.tag

    def pin(self, entry: Entry) -> Entry:
        """An entry for the present caller's counter, to be sent later, when the tenant may no longer be set."""
        return entry.asking(entry.need, entry.cost)

    @abstractmethod
    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        """Apply each group in turn, all or none, and answer for every entry. With no `now`, use the store's clock."""

    async def aapply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        return self.apply(mode, groups, now)


class CacheWrapper:
    """Stands for a Django cache, and has that cache's store."""

    __slots__ = ("wrapped",)
    wrapped: Any


class NullStore(Store):
    """Counts nothing and allows everything."""

    label = "none (limits are off)"

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        return [[uncounted(entry, wall_clock() if now is None else now) for entry in group.entries] for group in groups]


def wall_clock() -> int:
    return int(time.time() * 1e6 + 0.5)


def digest(text: str) -> str:
    """Short, legal in every cache, and no use to a reader of the store."""
    hasher = _new_hasher()
    hasher.update(text.encode("utf-8", "surrogatepass"))
    return b2a_base64(hasher.digest(), newline=False).translate(_URL_SAFE).decode()


def name_of(entry: Entry) -> str:
    return f"{KEY_FORMAT}:{digest(entry.key)}{entry.rule.tag}"


def tagged_name_of(entry: Entry) -> str:
    """A name whose hash tag keeps one owner's limits on one shard."""
    return f"{name_of(entry)}{{{digest(entry.owner)[:4]}}}"
