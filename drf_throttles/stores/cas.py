"""The store operation as read, compute, and write if nothing has changed."""

from __future__ import annotations

import random
import time
import zlib
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ..engine.records import RESET, Answer, Entry, Group, Mode
from ..engine.step import step
from .base import GRACE_MS, Answers, MakeKey, digest, wall_clock
from .remote import Node, Place, Remote, too_busy
from .runtime.io import Channel, Steps

PATIENCE = 3.0  # seconds of lost races before a request is refused, unless the store's timeout is longer

_jitter = random.SystemRandom()  # leaves the application's seeded generator alone


class Call(NamedTuple):
    mode: Mode
    entry: Entry
    now: int | None


class Contended(Exception):
    """Another writer is in the way; try again."""


class CasNode(Node, Channel):
    """A server that can swap one value at a time."""

    def __init__(self, label: str, timeout: float) -> None:
        super().__init__(label)
        self._timeout = timeout

    @abstractmethod
    def read(self, name: str) -> tuple[bytes | None, object]:
        """The value, and a token that `write` uses to notice a change."""

    @abstractmethod
    def write(self, name: str, data: bytes, token: object, seconds: int) -> bool:
        """Store `data` for at least `seconds`, unless the value changed since it was read."""

    @abstractmethod
    def delete(self, name: str) -> None: ...

    def place(self) -> Place:
        """Equal to no other, since `apply` takes one entry: two charges of one counter need two calls."""
        return Place(self, object())

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        (entry,) = groups[0].entries
        return [[(yield self, Call(mode, entry, now))]]

    def call(self, argument: Call) -> Answer:
        mode, entry, now = argument
        deadline, pause = time.monotonic() + max(PATIENCE, self._timeout), 0.0005
        while True:
            try:
                return self._try(mode, entry, now)
            except Contended:
                if time.monotonic() > deadline:
                    return too_busy(entry, now)
                time.sleep(_jitter.uniform(0, pause))
                pause = min(pause * 2, 0.03)

    def _try(self, mode: Mode, entry: Entry, now: int | None) -> Answer:
        if mode is RESET:
            self.delete(entry.name)
        data, token = self.read(entry.name)
        algorithm = entry.rule.algorithm
        # The checksum makes anything that is not ours read as a new client.
        state = algorithm.load(data[4:]) if data and len(data) > 4 and data == _sealed(data[4:]) else None
        clock = wall_clock() if now is None else now
        state, expires, answer = step(state, clock, entry, mode)
        if expires is not None:
            # These stores expire by whole seconds, and up to one early.
            seconds = (expires - clock) // 1_000_000 + 3 + (0 if now is None else GRACE_MS // 1000)
            if not self.write(entry.name, _sealed(algorithm.dump(state, entry.rule)), token, seconds):
                raise Contended
        return answer


def _sealed(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "big") + data


def from_hex(text: object) -> bytes | None:
    """For stores that hold text. Hex, unlike base64, survives a case-blind comparison."""
    try:
        return bytes.fromhex(text) if isinstance(text, str) else None
    except ValueError:
        return None


class CasStore(Remote):
    def __init__(self, nodes: Sequence[CasNode], make_key: MakeKey) -> None:
        super().__init__(", ".join(node.breaker.label for node in nodes), make_key)
        self.nodes = nodes

    def locate(self, name: str) -> Place:
        if len(self.nodes) == 1:
            return self.nodes[0].place()
        # Rendezvous hashing: adding a server moves only the keys that it takes over.
        return max(self.nodes, key=lambda node: digest(node.breaker.label + name)).place()
