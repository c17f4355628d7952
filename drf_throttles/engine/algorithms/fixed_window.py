"""One counter per window, aligned to the epoch. State: (window number, used, 0)."""

from __future__ import annotations

from .base import UNKNOWN, Algorithm, Rule, Triple


class FixedWindow(Algorithm):
    twin = ("counters", "fixed_window")
    letter = "f"

    def advance(self, state: Triple | None, now: int, rule: Rule) -> tuple[Triple, int]:
        window = now // rule.period
        if state is None or window > state[0]:
            return (window, 0, 0), 0
        if window < state[0] and rule.is_leap(state[0] * rule.period - now):
            return state, UNKNOWN
        return state, state[1]

    def add(self, state: Triple, now: int, rule: Rule, cost: int) -> tuple[Triple, int, int]:
        window, used, _ = state
        return (window, used + cost, 0), window, (window + 1) * rule.period

    def refund(self, state: Triple, rule: Rule, cost: int, stamp: int, held: int) -> Triple:
        window, used, _ = state
        return (window, max(used - cost, 0), 0) if stamp == window else state

    def falls_to(self, state: Triple, rule: Rule, level: int) -> int:
        return (state[0] + 1) * rule.period
