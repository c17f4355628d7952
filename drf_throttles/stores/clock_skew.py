"""A caller whose clock is far behind a counter's counts in a second counter, which stands beside the first.

Waiting for the clock to catch up could refuse a client for hours. Rewinding the counter would never refuse anyone:
to a worker whose clock is right, it would look expired each time.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..engine.records import AHEAD, Answer, Entry

MAX_DEPTH = 3  # counters beside the first, each for a clock that is further behind


class EntryBehind(Entry):
    __slots__ = ("depth", "held", "stamp")

    def __init__(self, entry: Entry) -> None:
        super().__init__(f"B{entry.key}", entry.owner, entry.rule, entry.need, entry.cost)
        self.stamp, self.held = entry.stamp, entry.held
        self.depth: int = entry.depth + 1 if isinstance(entry, EntryBehind) else 1


def give_up(answers: Sequence[Answer]) -> bool:
    """Whether there is no counter left to try. If so, those that are ahead refuse for a period."""
    ahead = [answer for answer in answers if answer.retry == AHEAD]
    if not any(isinstance(answer.entry, EntryBehind) and answer.entry.depth == MAX_DEPTH for answer in ahead):
        return False
    for answer in ahead:
        answer.used = answer.entry.rule.burst
        answer.retry = answer.reset = answer.entry.rule.period
    return True


def any_ahead(answers: Sequence[Sequence[Answer]]) -> bool:
    for group in answers:
        for answer in group:
            if answer.retry == AHEAD:
                return True
    return False
