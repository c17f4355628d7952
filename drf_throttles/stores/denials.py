"""Recent refusals, so that a flood is answered without asking the store."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Sequence

from ..decision import MICROS, NEVER, STORE, Decision, Entry

MAX_DENIALS = 10_000


class Denials:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._refusals: OrderedDict[tuple[str, ...], tuple[int, int, Sequence[Decision]]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._refusals)

    def recall(self, names: tuple[str, ...], entries: Sequence[Entry], now: int) -> list[Decision] | None:
        refusal = self._refusals.get(names)
        if refusal is None:
            return None
        since, lifetime, decisions = refusal
        age = now - since
        if not 0 <= age < lifetime:
            return None
        repeats = []
        for entry, old in zip(entries, decisions, strict=True):
            # Another cost or another limit has another answer.
            if entry.need != old._entry.need or entry.rule is not old._entry.rule:
                return None
            retry = old._retry - age if old._retry > age else NEVER if old._retry == NEVER else 0
            reset = old._reset - age if old._reset > age else 0
            repeats.append(Decision(entry, not retry, old.remaining, reset, retry, old._now + age, None))
        return repeats

    def remember(self, names: tuple[str, ...], decisions: Sequence[Decision], asked_at: int, seconds: float) -> None:
        if any(decision._source is not STORE for decision in decisions):
            return
        lifetime = round(seconds * MICROS)
        if all(decision._retry != NEVER for decision in decisions):
            lifetime = min(lifetime, max(decision._retry for decision in decisions))
        with self._lock:
            self._refusals[names] = asked_at, lifetime, decisions
            self._refusals.move_to_end(names)
            if len(self._refusals) > MAX_DENIALS:
                self._refusals.popitem(last=False)

    def forget(self, names: tuple[str, ...] | None = None) -> None:
        with self._lock:
            if names is None:
                self._refusals.clear()
            else:
                self._refusals.pop(names, None)
