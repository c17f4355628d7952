"""Stores outside the process: spreading a call over servers, and what to do when one is down."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from ..engine.errors import StoreUnavailable
from ..engine.records import (
    AHEAD,
    BUSY,
    CHARGE,
    MICROS,
    PEEK,
    POLICY,
    REFUND,
    RESET,
    Answer,
    Entry,
    Group,
    Mode,
    Policy,
    admitted,
    refunds,
    uncounted,
)
from .base import Answers, MakeKey, Store, name_of, wall_clock
from .clock_skew import EntryBehind, any_ahead, give_up
from .memory import steady_clock
from .outages.breaker import COOLDOWN, FAILURES_TO_OPEN, Breaker
from .outages.denials import Denials
from .outages.fallback import Fallback
from .runtime.io import PerLoop, Steps, arun, run

MAX_IN_FLIGHT = 32  # calls per event loop; the rest queue, outside any timeout
MAX_HOPS = 4
BUSY_WAIT = MICROS // 10


class Moved(Exception):
    """Nothing ran, and the store now knows better what these keys are called or where they live."""


class Node(ABC):
    """One server."""

    def __init__(self, label: str) -> None:
        self.breaker = Breaker(label)

    @abstractmethod
    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        """The store operation, atomically, on entries that `locate` put in one place."""

    def charge(self, groups: Sequence[Group], now: int | None) -> Answers | None:
        """A sync charge without the generators, which cost a tenth of a call. None if nothing ran: use `apply`."""
        return None


class Place(NamedTuple):
    node: Node
    slot: Hashable


def too_busy(entry: Entry, now: int | None) -> Answer:
    """Losing every race is not an outage, so it must not let the request through."""
    return uncounted(entry, wall_clock() if now is None else now, BUSY_WAIT, BUSY)


class Remote(Store):
    only_node: Node | None = None  # where `locate` gives the same place for every key

    def __init__(self, label: str, make_key: MakeKey, name_of: Callable[[Entry], str] = name_of) -> None:
        self.label = label
        self._make_key = make_key
        self._name_of = name_of
        self.fallback = Fallback()
        self.denials = Denials()
        self._gate = PerLoop(lambda: asyncio.Semaphore(MAX_IN_FLIGHT))

    def name(self, entry: Entry) -> str:
        """The entry's key in the store."""
        return self._make_key(self._name_of(entry))

    @abstractmethod
    def locate(self, name: str) -> Place:
        """Where that key lives. Keys with equal places can be changed in one atomic call."""

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        self._name_all(groups)
        if mode is not CHARGE:
            return run(self._steps(mode, groups, now))
        if not groups[0].policy.deny_cache:
            return self._charge(groups, now)
        asked_at = steady_clock() if now is None else now
        answers = []
        for group in groups:
            if (repeated := self.denials.recall(group, asked_at)) is None:
                break
            answers.append(repeated)
        else:
            return answers
        answers = self._charge(groups, now)
        for group, found in zip(groups, answers, strict=True):
            if group.policy.deny_cache and not admitted(found):
                self.denials.remember(group, found, asked_at)
        return answers

    async def aapply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        self._name_all(groups)
        async with await self._gate.get():
            return await arun(self._steps(mode, groups, now))

    def pin(self, entry: Entry) -> Entry:
        entry.name = self.name(entry)
        return super().pin(entry)

    def forget(self) -> None:
        """Drop all that this process remembers of the store's counters."""
        self.denials.forget()
        self.fallback.clear()

    def _name_all(self, groups: Sequence[Group]) -> None:
        for group in groups:
            for entry in group.entries:
                if not entry.pinned:
                    entry.name = self.name(entry)

    def _charge(self, groups: Sequence[Group], now: int | None) -> Answers:
        node = self.only_node
        if node is not None and not node.breaker.failures:
            recoveries = node.breaker.recoveries
            try:
                answers = node.charge(groups, now)
            except StoreUnavailable as outage:
                node.breaker.failed(outage, recoveries)
                return self._without_store(CHARGE, groups, now, outage)
            if answers:
                if any_ahead(answers):
                    run(self._ask_beside(CHARGE, groups, answers, now))
                self.fallback.note(answers, now)
                return answers
        return run(self._steps(CHARGE, groups, now))

    def _steps(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        if mode is REFUND:
            for group in groups:
                for entry in group.entries:
                    self.denials.forget(entry.name)
        elif mode is RESET:
            self.denials.forget()
            self.fallback.reset(groups, now)
        return (yield from self._route(mode, groups, now, MAX_HOPS))

    def _route(self, mode: Mode, groups: Sequence[Group], now: int | None, hops: int) -> Steps[Answers]:
        entries = [entry for group in groups for entry in group.entries]
        if len(entries) == 1 or len({(self.locate(entry.name), entry.local) for entry in entries}) == 1:
            return (yield from self._ask(mode, groups, now, hops))
        answers: Answers = []
        for group in groups:
            answers.append((yield from self._ask_in_turn(_mode_for(group, mode, answers), group, now)))
        return answers

    def _ask_in_turn(self, mode: Mode, group: Group, now: int | None) -> Steps[list[Answer]]:
        """Charge each place; after a refusal only look at the rest, and give back what was taken."""
        places: dict[Hashable, list[Entry]] = {}
        # Checks go first. A ban that was checked last could have begun because of this very charge, and refuse it.
        for entry in sorted(group.entries, key=lambda entry: not entry.need or entry.cost > 0):
            places.setdefault((self.locate(entry.name), entry.local), []).append(entry)
        answers: list[Answer] = []
        try:
            for entries in places.values():
                refused = mode is CHARGE and not admitted(answers)
                answers += (yield from self._ask(PEEK if refused else mode, [Group(entries, group.policy)], now))[0]
        except StoreUnavailable:
            yield from self._undo(answers, group.policy, now)
            raise
        if not admitted(answers):
            yield from self._undo(answers, group.policy, now)
        return sorted(answers, key=lambda answer: group.entries.index(answer.entry))

    def _undo(self, answers: list[Answer], policy: Policy, now: int | None) -> Steps[None]:
        for answer in answers:
            for refund in refunds([answer]):
                ((after,),) = yield from self._ask(REFUND, [Group([refund], policy)], now)
                answer.follow(after)

    def _ask(self, mode: Mode, groups: Sequence[Group], now: int | None, hops: int = MAX_HOPS) -> Steps[Answers]:
        first = groups[0].entries[0]
        if first.local:
            return [self.fallback.apply(mode, group, now) for group in groups]
        node = self.locate(first.name).node
        breaker = node.breaker
        failures, recoveries = breaker.failures, breaker.recoveries
        probing = failures >= FAILURES_TO_OPEN
        if probing and not breaker.start_probe():
            return self._without_store(mode, groups, now, StoreUnavailable(f"{breaker.label} is down"))
        answers = None
        try:
            answers = yield from node.apply(mode, groups, now)
        except Moved:
            pass
        except StoreUnavailable as outage:
            breaker.failed(outage, recoveries)
            return self._without_store(mode, groups, now, outage)
        finally:
            if probing:
                breaker.end_probe()
        if failures:  # only a call that began after a failure shows that it is over
            breaker.recovered()
        if answers is not None:
            if any_ahead(answers):
                yield from self._ask_beside(mode, groups, answers, now)
            self.fallback.note(answers, now)
            return answers
        if hops == 1:
            return [[too_busy(entry, now) for entry in group.entries] for group in groups]
        self._name_all(groups)
        return (yield from self._route(mode, groups, now, hops - 1))

    def _ask_beside(self, mode: Mode, groups: Sequence[Group], answers: Answers, now: int | None) -> Steps[None]:
        """Replace the answers of counters that are ahead, and of the charges that those held back."""
        holding = False
        for index, (group, found) in enumerate(zip(groups, answers, strict=True)):
            if not (any_ahead([found]) or (holding and group.yields)):
                continue
            holding = mode is CHARGE
            if give_up(found):
                continue
            again = {at: answer.entry for at, answer in enumerate(found)} if holding else {}
            again |= {at: EntryBehind(answer.entry) for at, answer in enumerate(found) if answer.retry == AHEAD}
            asked = [Group(list(again.values()), group.policy, group.yields)]
            self._name_all(asked)
            (fresh,) = yield from self._route(_mode_for(group, mode, answers[:index]), asked, now, MAX_HOPS)
            for at, answer in zip(again, fresh, strict=True):
                answer.entry, found[at] = found[at].entry, answer

    def _without_store(self, mode: Mode, groups: Sequence[Group], now: int | None, outage: StoreUnavailable) -> Answers:
        answers: Answers = []
        for group in groups:
            on_error = group.policy.on_error
            if on_error == "raise":
                raise outage
            if on_error == "local" and mode is not REFUND:
                answers.append(self.fallback.apply(_mode_for(group, mode, answers), group, now))
                continue
            if on_error == "local":
                for entry in group.entries:
                    self.fallback.refund(entry, now)
            wait = int(COOLDOWN * MICROS) if on_error == "deny" else 0
            moment = wall_clock() if now is None else now
            answers.append([uncounted(entry, moment, wait, POLICY) for entry in group.entries])
        return answers


def _mode_for(group: Group, mode: Mode, earlier: Answers) -> Mode:
    return PEEK if mode is CHARGE and group.yields and not all(map(admitted, earlier)) else mode
