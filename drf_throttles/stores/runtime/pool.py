"""Idle connections, kept per process."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

T = TypeVar("T")

MAX_IDLE = 64

# A parent process's connections. Closing one, or even freeing it, may hang up on the parent.
_from_parent: list[object] = []


class Idle(Generic[T]):
    """Never full and never waits: a caller who finds none idle opens its own."""

    def __init__(self, make: Callable[[], T], close: Callable[[T], object]) -> None:
        self._make = make
        self._close = close
        self._idle: list[T] = []
        self._pid = os.getpid()
        weakref.finalize(self, _close_all, self._idle, close)

    def take(self) -> tuple[T, bool]:
        """A connection, and whether it has been used before."""
        # Compared on every call, since some servers fork without running Python's fork hooks.
        if self._pid != os.getpid():
            _close_all(self._idle, _from_parent.append)
            self._pid = os.getpid()
        try:
            return self._idle.pop(), True
        except IndexError:
            return self._make(), False

    def give(self, connection: T) -> None:
        if len(self._idle) < MAX_IDLE:
            self._idle.append(connection)
        else:
            self._close(connection)

    def drop_all(self) -> None:
        _close_all(self._idle, self._close)


def _close_all(idle: list[T], close: Callable[[T], object]) -> None:
    with suppress(IndexError):
        while True:
            close(idle.pop())
