"""One step for any algorithm: (state, now, entry) -> (state, answer). `algorithms/step.lua` is its twin."""

from __future__ import annotations

from .algorithms import CALENDAR
from .algorithms.base import MAX_USED, UNKNOWN, State
from .algorithms.calendar_window import KEPT
from .records import AHEAD, CHARGE, HISTORY, NEVER, REFUND, Answer, Entry, Mode


def step(stored: State, now: int, entry: Entry, mode: Mode) -> tuple[State, int | None, Answer]:
    """Return the new state, when it may be forgotten (None: do not save it), and the answer."""
    rule = entry.rule
    algorithm, burst, need, cost = rule.algorithm, rule.burst, entry.need, entry.cost
    idle = 0  # the reset of a counter with nothing in use
    if algorithm is CALENDAR:  # the caller chose the period, perhaps by a clock that lags the store's
        now = min(now, rule.start + rule.period - 1)
        idle = rule.start + rule.period - now
    if not burst:
        return stored, None, Answer(entry, 0, idle or rule.period, NEVER, now, None)
    state, used = algorithm.advance(stored, now, rule)
    if used == UNKNOWN:
        return stored, None, Answer(entry, 0, 0, AHEAD, now, None)
    expires = stamp = None
    retry = 0
    if need and used + need > burst and mode is not REFUND:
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
        if algorithm is CALENDAR:
            expires = algorithm.falls_to(state, rule, 0) + KEPT
    if need and mode is REFUND:  # a renewal: charged anew, room or not
        state, stamp, expires = algorithm.add(state, now, rule, need)
        used += need
    reset = algorithm.falls_to(state, rule, (used if used < burst else burst) - 1) - now if used else idle
    answer = Answer(entry, used, reset, retry, now, stamp)
    if mode is HISTORY:
        answer.history = algorithm.history(state)
    return state, expires, answer


def fits(stored: State, now: int, entry: Entry) -> bool:
    """Whether `step` would allow it, for a fraction of the work."""
    rule, need = entry.rule, entry.need
    return rule.burst > 0 and (not need or rule.algorithm.advance(stored, now, rule)[1] + need <= rule.burst)
