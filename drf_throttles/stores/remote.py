"""Stores outside the process: spreading a call over servers, and what to do when one is down."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ..decision import (
    BUSY,
    CHARGE,
    LOCAL,
    MICROS,
    PEEK,
    POLICY,
    REFUND,
    RESET,
    Decision,
    Entry,
    Mode,
    refunds,
    uncounted,
)
from ..errors import StoreUnavailable
from .base import Backend, Store, wall_clock
from .breaker import COOLDOWN, FAILURES_TO_OPEN, Breaker
from .denials import Denials
from .io import PerLoop, Steps, arun, run
from .memory import MemoryStore, steady_clock

MAX_IN_FLIGHT = 32  # calls per event loop; the rest queue, outside any timeout
MAX_HOPS = 4
BUSY_WAIT = MICROS // 10


class Moved(Exception):
    """Nothing ran, and the backend now knows a better server for these keys."""


class Node(ABC):
    """One server."""

    def __init__(self, label: str) -> None:
        self.breaker = Breaker(label)

    @abstractmethod
    def apply(
        self, names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None
    ) -> Steps[list[Decision]]:
        """The store operation, atomically, on entries that `locate` put in one group."""

    def charge(self, names: Sequence[str], entries: Sequence[Entry], now: int | None) -> list[Decision] | None:
        """A sync charge without the generators, which cost a tenth of a call. None if nothing ran: use `apply`."""
        return None


class Place(NamedTuple):
    node: Node
    group: Hashable


class Remote(Backend):
    only_node: Node | None = None  # where `locate` gives the same place for every key

    def __init__(self, label: str) -> None:
        self.label = label
        self.local = MemoryStore()
        self.denials = Denials()
        self.gate = PerLoop(lambda: asyncio.Semaphore(MAX_IN_FLIGHT))

    @abstractmethod
    def name(self, entry: Entry) -> str:
        """The entry's key in the store."""

    @abstractmethod
    def locate(self, name: str) -> Place:
        """Where that key lives. Keys with equal places can be changed in one atomic call."""

    def store(self, on_error: str, deny_cache: float = 0) -> Store:
        return Guard(self, on_error, deny_cache)


def too_busy(entries: Sequence[Entry], now: int | None) -> list[Decision]:
    """Losing every race is not an outage, so it must not let the request through."""
    return [uncounted(entry, wall_clock() if now is None else now, BUSY_WAIT, BUSY) for entry in entries]


class Guard(Store):
    def __init__(self, backend: Remote, on_error: str, deny_cache: float) -> None:
        self._backend = backend
        self._on_error = on_error
        self._deny_cache = deny_cache

    def apply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        backend = self._backend
        names = (backend.name(entries[0]),) if len(entries) == 1 else tuple(map(backend.name, entries))
        if mode is not CHARGE:
            return run(self._steps(names, mode, entries, now))
        if not self._deny_cache:
            return self._charge(names, entries, now)
        asked_at = steady_clock() if now is None else now
        if repeated := backend.denials.recall(names, entries, asked_at):
            return repeated
        decisions = self._charge(names, entries, now)
        if not all(decisions):
            backend.denials.remember(names, decisions, asked_at, self._deny_cache)
        return decisions

    def _charge(self, names: tuple[str, ...], entries: Sequence[Entry], now: int | None) -> list[Decision]:
        node = self._backend.only_node
        if node is not None and not node.breaker.failures:
            recoveries = node.breaker.recoveries
            try:
                if decisions := node.charge(names, entries, now):
                    return decisions
            except StoreUnavailable as outage:
                node.breaker.failed(outage, recoveries)
                return self._without_store(names, CHARGE, entries, now, outage)
        return run(self._steps(names, CHARGE, entries, now))

    async def aapply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        names = tuple(map(self._backend.name, entries))
        async with await self._backend.gate.get():
            return await arun(self._steps(names, mode, entries, now))

    def _steps(
        self, names: tuple[str, ...], mode: Mode, entries: Sequence[Entry], now: int | None
    ) -> Steps[list[Decision]]:
        backend = self._backend
        if mode is REFUND:
            backend.denials.forget(names)
        elif mode is RESET:
            backend.denials.forget()
            backend.local.apply_to(names, mode, entries, now)
        together = len(names) == 1 or (backend.only_node and mode is not REFUND)
        return (self._ask if together else self._ask_in_turn)(names, mode, entries, now)

    def _ask_in_turn(
        self, names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None
    ) -> Steps[list[Decision]]:
        """Charge each group; after a refusal only look at the rest, and give back what was taken."""
        groups: dict[Hashable, list[int]] = {}
        for index, name in enumerate(names):
            groups.setdefault((self._backend.locate(name), entries[index].local), []).append(index)
        if len(groups) == 1:
            return (yield from self._ask(names, mode, entries, now))
        answers: dict[int, Decision] = {}
        try:
            for indexes in groups.values():
                refused = mode is CHARGE and not all(answers.values())
                decisions = yield from self._ask(
                    [names[i] for i in indexes], PEEK if refused else mode, [entries[i] for i in indexes], now
                )
                answers.update(zip(indexes, decisions, strict=True))
        except StoreUnavailable:
            yield from self._undo(names, answers, now)
            raise
        if not all(answers.values()):
            yield from self._undo(names, answers, now)
        return [answers[index] for index in range(len(names))]

    def _undo(self, names: Sequence[str], answers: dict[int, Decision], now: int | None) -> Steps[None]:
        for index, decision in answers.items():
            if entries := refunds([decision]):
                (after,) = yield from self._ask([names[index]], REFUND, entries, now)
                decision._follow(after)

    def _ask(
        self, names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None
    ) -> Steps[list[Decision]]:
        if entries[0].local:
            return self._locally(names, mode, entries, now)
        for _ in range(MAX_HOPS):
            node = self._backend.locate(names[0]).node
            breaker = node.breaker
            failures, recoveries = breaker.failures, breaker.recoveries
            probing = failures >= FAILURES_TO_OPEN
            if probing and not breaker.start_probe():
                return self._without_store(names, mode, entries, now, StoreUnavailable(f"{breaker.label} is down"))
            decisions = None
            try:
                decisions = yield from node.apply(names, mode, entries, now)
            except Moved:
                pass
            except StoreUnavailable as outage:
                breaker.failed(outage, recoveries)
                return self._without_store(names, mode, entries, now, outage)
            finally:
                if probing:
                    breaker.end_probe()
            if failures:  # only a call that began after a failure shows that it is over
                breaker.recovered()
            if decisions is not None:
                return decisions
        return too_busy(entries, now)

    def _without_store(
        self, names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None, outage: StoreUnavailable
    ) -> list[Decision]:
        if self._on_error == "raise":
            raise outage
        # A refund of what the store took must not free what was counted here.
        if self._on_error == "local" and mode is not REFUND:
            return self._locally(names, mode, entries, now)
        wait = int(COOLDOWN * MICROS) if self._on_error == "deny" else 0
        return [uncounted(entry, wall_clock() if now is None else now, wait, POLICY) for entry in entries]

    def _locally(self, names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        decisions = self._backend.local.apply_to(names, mode, entries, now)
        for decision in decisions:
            decision._source = LOCAL
        return decisions
