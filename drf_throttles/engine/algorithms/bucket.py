"""Token bucket, leaky bucket and GCRA, which admit the same calls. State: (when, used, part).

`part` is how much of the next unit has drained, in 1/period of a unit. Carrying it is what
keeps a rate such as 7/3s from drifting.
"""

from __future__ import annotations

from .base import FOREVER, UNKNOWN, Algorithm, Rule, Triple


class Bucket(Algorithm):
    twin = ("counters", "muldiv", "bucket")
    letter = "b"

    def advance(self, state: Triple | None, now: int, rule: Rule) -> tuple[Triple, int]:
        if state is None:
            return (now, 0, 0), 0
        when, used, part = state
        if now <= when:
            return state, UNKNOWN if rule.is_leap(when - now) else used
        drained, part = divmod((now - when) * rule.limit + part, rule.period)
        used -= drained
        return ((now, used, part), used) if used > 0 else ((now, 0, 0), 0)

    def add(self, state: Triple, now: int, rule: Rule, cost: int) -> tuple[Triple, int, int]:
        when, used, part = state
        state = when, used + cost, part
        return state, when, self.falls_to(state, rule, 0)

    def refund(self, state: Triple, rule: Rule, cost: int, stamp: int, held: int) -> Triple:
        when, used, part = state
        # Whatever drained between the charge and the last write may have been this charge, and spent again.
        left = held * rule.period - max(when - stamp, 0) * rule.limit
        credit = min(cost * rule.period, max(left, 0))
        drained, part = divmod(credit + part, rule.period)
        return (when, used - drained, part) if used > drained else (when, 0, 0)

    def falls_to(self, state: Triple, rule: Rule, level: int) -> int:
        when, used, part = state
        wait = -((part - (used - level) * rule.period) // rule.limit)
        return when + (wait if wait < FOREVER else FOREVER)

    def retrace(self, rule: Rule, now: int, used: int, reset: int) -> list[tuple[int, int]]:
        takes = self.falls_to((0, used, 0), rule, min(used, rule.burst) - 1)
        return [(now - max(takes - reset, 0), used)]
