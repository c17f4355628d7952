"""Recent refusals, so that a flood is answered without asking the store."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from ...engine.records import MICROS, NEVER, STORE, Answer, Group
from ..runtime.forks import fork_safe_lock

MAX_DENIALS = 10_000


class _Refusal(NamedTuple):
    since: int
    lifetime: int
    answers: Sequence[Answer]


class Denials:
    """Refusals go by the name of their group's first entry."""

    def __init__(self) -> None:
        self._lock = fork_safe_lock()
        self._refusals: OrderedDict[str, _Refusal] = OrderedDict()

    def recall(self, group: Group, now: int) -> list[Answer] | None:
        entries = group.entries
        refusal = self._refusals.get(entries[0].name)
        if refusal is None or not group.policy.deny_cache:
            return None
        since, lifetime, answers = refusal
        age = now - since
        if not 0 <= age < lifetime or len(answers) != len(entries):
            return None
        repeats: list[Answer] = []
        for old in answers:
            entry, asked = entries[len(repeats)], old.entry
            # Another cost or another limit has another answer.
            if entry.need != asked.need or entry.name != asked.name:
                return None
            if entry.rule.limit != asked.rule.limit or entry.rule.burst != asked.rule.burst:
                return None
            retry = old.retry - age if old.retry > age else NEVER if old.retry == NEVER else 0
            reset = old.reset - age if old.reset > age else 0
            repeats.append(Answer(entry, old.used, reset, retry, old.now + age, None))
        return repeats

    def remember(self, group: Group, answers: Sequence[Answer], asked_at: int) -> None:
        if any(answer.source is not STORE for answer in answers):
            return
        lifetime = round(group.policy.deny_cache * MICROS)
        if all(answer.retry != NEVER for answer in answers):
            lifetime = min(lifetime, max(answer.retry for answer in answers))
        name = group.entries[0].name
        with self._lock:
            self._refusals[name] = _Refusal(asked_at, lifetime, answers)
            self._refusals.move_to_end(name)
            if len(self._refusals) > MAX_DENIALS:
                self._refusals.popitem(last=False)

    def forget(self, name: str | None = None) -> None:
        with self._lock:
            if name is None:
                self._refusals.clear()
            else:
                self._refusals.pop(name, None)
