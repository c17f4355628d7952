"""This window's count plus a shrinking share of the last. State: (window number, previous, current)."""

from __future__ import annotations

from .base import UNKNOWN, Algorithm, Rule, Triple


class SlidingWindow(Algorithm):
    twin = ("counters", "muldiv", "sliding_window")
    letter = "w"

    def advance(self, state: Triple | None, now: int, rule: Rule) -> tuple[Triple, int]:
        period = rule.period
        window = now // period
        if state is None or window > state[0] + 1:
            return (window, 0, 0), 0
        if window > state[0]:
            state = window, state[2], 0
        elif window < state[0] and rule.is_leap(state[0] * period - now):
            return state, UNKNOWN
        window, previous, current = state
        left = min((window + 1) * period - now, period)
        return state, current - (-previous * left // period)

    def add(self, state: Triple, now: int, rule: Rule, cost: int) -> tuple[Triple, int, int]:
        window, previous, current = state
        return (window, previous, current + cost), window, (window + 2) * rule.period

    def refund(self, state: Triple, rule: Rule, cost: int, stamp: int, held: int) -> Triple:
        window, previous, current = state
        if stamp == window:
            current = max(current - cost, 0)
        elif stamp == window - 1:
            previous = max(previous - cost, 0)
        return window, previous, current

    def falls_to(self, state: Triple, rule: Rule, level: int) -> int:
        window, previous, current = state
        if current <= level:
            return (window + 1) * rule.period - (level - current) * rule.period // previous
        return (window + 2) * rule.period - level * rule.period // current
