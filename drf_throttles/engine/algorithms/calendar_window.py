"""One counter per calendar period. State: (its start, used, its end), in seconds since the epoch.

The caller's rule says which period it is. A caller whose clock lags joins the later period that it finds.
"""

from __future__ import annotations

from .base import Algorithm, Rule, Triple

SECOND = 1_000_000
KEPT = 86_400 * SECOND  # past its end, for a caller whose clock is still inside it


class CalendarWindow(Algorithm):
    twin = ("counters", "calendar_window")
    letter = "c"

    def advance(self, state: Triple | None, now: int, rule: Rule) -> tuple[Triple, int]:
        start = rule.start // SECOND
        if state is not None and state[0] > start:
            return state, state[1]
        used = state[1] if state is not None and state[0] == start else 0
        return (start, used, start + rule.period // SECOND), used

    def add(self, state: Triple, now: int, rule: Rule, cost: int) -> tuple[Triple, int, int]:
        start, used, end = state
        return (start, used + cost, end), start, end * SECOND + KEPT

    def refund(self, state: Triple, rule: Rule, cost: int, stamp: int, held: int) -> Triple:
        start, used, end = state
        return (start, max(used - cost, 0), end) if stamp == start else state

    def falls_to(self, state: Triple, rule: Rule, level: int) -> int:
        return state[2] * SECOND
