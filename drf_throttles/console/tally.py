"""Counting a process's decisions, and its heaviest clients, in bounded memory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..stores.base import digest
from ..stores.runtime.forks import after_fork, fork_safe_lock
from .models import MAX_SCOPE, MAX_TARGET

MAX_SCOPES = 200
ROOM = 1000  # clients per scope that a process is sure to keep


def storable(identity: str) -> str:
    """What is too long or odd for a database, or for a terminal, is known by its digest."""
    return identity if len(identity) <= MAX_TARGET and identity.isprintable() else digest(identity)


class Sketch:
    """The most frequent names, after Misra and Gries. A count is never too high, nor low by more than total / room."""

    def __init__(self, room: int, stored: Mapping[str, Any] | None = None) -> None:
        self._room = room
        self._floor: int = stored["floor"] if stored else 0  # the most that a name which is not here can have had
        # Each name's count, and the floor when it came in.
        self._names: dict[str, list[int]] = stored["clients"] if stored else {}

    def add(self, name: str, count: int = 1) -> None:
        if known := self._names.get(name):
            known[0] += count
            return
        self._names[name] = [count, self._floor]
        if len(self._names) >= 2 * self._room:
            self._trim()

    def _trim(self) -> None:
        ranked = sorted(self._names.items(), key=lambda item: -item[1][0] - item[1][1])
        if len(ranked) > self._room:
            self._floor = sum(ranked[self._room][1])
            self._names = dict(ranked[: self._room])

    def counts(self) -> dict[str, int]:
        return {name: count for name, (count, _) in self._names.items()}

    def stored(self) -> dict[str, Any]:
        self._trim()
        return {"floor": self._floor, "clients": self._names}


class Traffic:
    """Of one scope."""

    def __init__(self) -> None:
        self.allowed = self.refused = 0
        self.heaviest, self.most_refused = Sketch(ROOM), Sketch(ROOM)


class Tally:
    def __init__(self) -> None:
        self._lock = fork_safe_lock()
        self._scopes: dict[str, Traffic] = {}
        after_fork(self._leave_to_parent)

    def add(self, scope: str, identity: str | None, refused: bool) -> None:
        with self._lock:
            traffic = self._scopes.get(scope)
            if traffic is None:
                # A project may let the request choose its scope.
                if len(self._scopes) >= MAX_SCOPES or len(scope) > MAX_SCOPE or not scope.isprintable():
                    return
                traffic = self._scopes[scope] = Traffic()
            if refused:
                traffic.refused += 1
            else:
                traffic.allowed += 1
            if identity is not None:
                traffic.heaviest.add(identity := storable(identity))
                if refused:
                    traffic.most_refused.add(identity)

    def __bool__(self) -> bool:
        return bool(self._scopes)

    def take(self) -> dict[str, Traffic]:
        """All since the last call."""
        with self._lock:
            scopes, self._scopes = self._scopes, {}
        return scopes

    def _leave_to_parent(self) -> None:
        self._scopes = {}
