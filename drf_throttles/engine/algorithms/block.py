"""A ban or a pause: a limit of one, in use until a time. State: (until, 0, 0).

The cost is the length in milliseconds. Charged with a need of one it starts a block but
never extends one; charged with no need it keeps whichever end is later.
"""

from __future__ import annotations

from .base import FOREVER, Algorithm, Rule, Triple


class Block(Algorithm):
    twin = ("counters", "block")
    letter = "x"

    def advance(self, state: Triple | None, now: int, rule: Rule) -> tuple[Triple, int]:
        return (state, 1) if state and state[0] > now else ((now, 0, 0), 0)

    def add(self, state: Triple, now: int, rule: Rule, cost: int) -> tuple[Triple, int, int]:
        until = max(state[0], now + min(cost * 1000, FOREVER))
        return (until, 0, 0), until, until

    def refund(self, state: Triple, rule: Rule, cost: int, stamp: int, held: int) -> Triple:
        return state  # only a reset lifts a block

    def falls_to(self, state: Triple, rule: Rule, level: int) -> int:
        return state[0]

    def retrace(self, rule: Rule, now: int, used: int, reset: int) -> list[tuple[int, int]]:
        ms = -(-reset // 1000)
        return [(now + reset - ms * 1000, ms)]
