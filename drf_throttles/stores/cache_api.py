"""Any other Django cache, through get, set, add and delete. Exact only if its add is atomic."""

from __future__ import annotations

import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import BaseCache

from ..engine.errors import StoreUnavailable
from ..engine.records import Answer, Entry, Group, Mode
from .base import Answers, name_of
from .cas import Call, CasNode, CasStore, Contended, from_hex
from .older_counters import OlderCounters
from .outages.classify import outages

LOCK_SECONDS = 2  # frees the lock of a worker that died holding it
BUSY_SECONDS = 1.0  # a table that takes no write for this long is down


def _bare(name: str) -> str:
    return name.partition(" ")[0]


class CacheApiNode(CasNode):
    older_counters: OlderCounters | None = None

    def __init__(self, cache: BaseCache, label: str, timeout: float) -> None:
        super().__init__(label, timeout)
        self.cache = cache

    def call(self, argument: Call) -> Answer:
        with outages():
            if argument.entry.pinned and hasattr(argument.entry, "context"):
                return argument.entry.context.copy().run(super().call, argument)
            return super().call(argument)

    def key_in(self, name: str) -> str:
        return _bare(name)

    def read(self, name: str) -> tuple[bytes | None, object]:
        value = self.cache.get(self.key_in(name))
        if value is None and self.older_counters:
            return self.older_counters.read(_bare(name)), None
        return value if isinstance(value, bytes) else from_hex(value), value

    def write(self, name: str, data: bytes, token: object, seconds: int) -> bool:
        name = self.key_in(name)
        with self.locked(name):
            if self.cache.get(name) != token:
                return False
            # Text suits every serializer. Bytes are what our own memcached clients write, and all that they read.
            self.put(name, data if isinstance(token, bytes) else data.hex(), seconds)
        return True

    def put(self, name: str, value: bytes | str, seconds: int) -> None:
        self.cache.set(name, value, seconds)

    def delete(self, name: str) -> None:
        if self.older_counters:
            self.older_counters.delete(_bare(name))
        self.cache.delete(self.key_in(name))

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        lock = f"{name}:lock"
        if not self.cache.add(lock, 1, LOCK_SECONDS):
            if self.cache.get(lock) is None:
                self._check_alive(lock)
            raise Contended
        try:
            yield
        finally:
            self.cache.delete(lock)

    def _check_alive(self, name: str) -> None:
        """To a client that hides its errors every key is taken, even one that nobody else could have."""
        unique = f"{name}:{secrets.token_hex(6)}"
        if not self._takes(unique):
            raise StoreUnavailable("the cache stores nothing")
        self.cache.delete(unique)

    def _takes(self, unique: str) -> bool:
        return bool(self.cache.add(unique, 1, LOCK_SECONDS))


class CacheApiMemcachedNode(CacheApiNode):
    def put(self, name: str, value: bytes | str, seconds: int) -> None:
        # memcached drops at once what is to expire after 2038.
        self.cache.set(name, value, seconds if time.time() + seconds < 2**31 else None)
        if self.cache.get(name) is None:  # the lock may be on a live server, and the counter on a dead one
            raise StoreUnavailable("the cache stores nothing")


class CacheApiTableNode(CacheApiNode):
    """Django's database cache drops a write without an error, as it does whenever SQLite has another writer."""

    def key_in(self, name: str) -> str:
        # Apart from the rows of our own statements, which are not pickles and would make `cache.get` raise.
        return f"{super().key_in(name)}:p"

    def put(self, name: str, value: bytes | str, seconds: int) -> None:
        super().put(name, value, seconds)
        if self.cache.get(name) != value:
            raise Contended

    def _takes(self, unique: str) -> bool:
        deadline = time.monotonic() + BUSY_SECONDS
        while not super()._takes(unique):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True


class CacheApiStore(CasStore):
    def name(self, entry: Entry) -> str:
        # The cache API wants the bare name; what this process remembers must follow KEY_FUNCTION.
        name = f"{name_of(entry)} {super().name(entry)}"
        entry.context = copy_context()  # the cache makes the key anew on each call, so a refund must bring the tenant
        return name

    async def aapply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        # In one thread, as in `cache.aget`: tasks share a cache object, which may not be thread-safe.
        return await sync_to_async(self.apply)(mode, groups, now)
