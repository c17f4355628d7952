"""One step for any algorithm: (state, now, entry) -> (state, decision). `step.lua` is its twin."""

from __future__ import annotations

from typing import Any

from ..decision import CHARGE, HISTORY, NEVER, REFUND, Decision, Entry, Mode
from .base import MAX_USED


def step(state: Any, now: int, entry: Entry, mode: Mode) -> tuple[Any, int | None, Decision]:
    """Return the new state, when it may be forgotten (None: do not save it), and the decision."""
    rule = entry.rule
    if not rule.limit:
        return state, None, Decision(entry, False, 0, rule.period, NEVER, now, None)
    algorithm, burst, need, cost = rule.algorithm, rule.burst, entry.need, entry.cost
    stored = state
    state, used = algorithm.advance(stored, now, rule)
    expires = stamp = None
    retry = 0
    if need and used + need > burst:
        retry = NEVER if need > burst else algorithm.falls_to(state, rule, burst - need) - now
    elif mode is CHARGE:
        if not need and used + cost > MAX_USED:  # only debt can grow that far
            cost = MAX_USED - used
        if cost > 0:
            state, stamp, expires = algorithm.add(state, now, rule, cost)
            used += cost
    elif mode is REFUND and used:
        state, used = algorithm.advance(algorithm.refund(stored, rule, cost, entry.stamp, entry.held), now, rule)
        expires = algorithm.falls_to(state, rule, 0) if used else now
    if used > burst:
        used = burst
    reset = algorithm.falls_to(state, rule, used - 1) - now if used else 0
    decision = Decision(entry, not retry, burst - used, reset, retry, now, stamp)
    if mode is HISTORY:
        decision._history = algorithm.history(state)
    return state, expires, decision
