"""The store operation on a server that runs no scripts: read, compute, and write under a lock.

It needs only GET, SET and DEL, as a cache does.
"""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic

from ..cas import CasNode, Contended
from .driver import Command

SUFFIX = ":plain"  # the script's keys hold another format, and other workers may still be running it
LOCK_MS = 2000  # frees the lock of a worker that died holding it


class LockingNode(CasNode):
    def __init__(self, label: str, ask: Callable[[str, Command], object], timeout: float) -> None:
        super().__init__(label, timeout)
        self._ask = ask

    def read(self, name: str) -> tuple[bytes | None, object]:
        value = self._ask(name, ("GET", name + SUFFIX))
        return value if isinstance(value, bytes) else None, value

    def write(self, name: str, data: bytes, token: object, seconds: int) -> bool:
        lock, started = f"{name}{SUFFIX}:lock", monotonic()
        if not self._ask(name, ("SET", lock, 1, "NX", "PX", LOCK_MS)):
            raise Contended
        unchanged = self.read(name)[1] == token
        if monotonic() - started > LOCK_MS / 2000:  # the lock may pass on first, and we would undo later charges
            raise Contended
        if unchanged:
            self._ask(name, ("SET", name + SUFFIX, data, "EX", seconds))
        self._ask(name, ("DEL", lock))  # after an outage it expires, which spares the caller a second timeout
        return unchanged

    def delete(self, name: str) -> None:
        self._ask(name, ("DEL", name + SUFFIX))
