"""Carrying over what a class with its own `throttle_success` has counted in DRF's list, as it did up to release 1.1.

The list stays in the cache until it expires, for any worker that still runs the older release.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from contextlib import suppress

from ..engine.algorithms import BLOCK, CALENDAR
from ..engine.errors import StoreUnavailable
from ..engine.records import CHARGE, MICROS, PEEK, STORE, Entry, Group, micros
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle
from ..stores.base import Store, wall_clock
from ..stores.memory import MemoryStore
from .history import History, is_list_of_times

MAX_REMEMBERED = 10_000  # clients, per class and process
MAX_CHARGES = 100  # store calls to carry one list over


class CarryOver(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return throttle.drf_throttles_overrides("throttle_success")

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self._done: set[Hashable] = set()  # counters whose list this process need not look for again

    def on_claim(self, claim: Claim) -> None:
        if claim.exchange.peeking or _counter(claim) in self._done or claim.entries[0].rule.algorithm is CALENDAR:
            return
        history = History(claim)
        counted = Counter(history.read())
        # The store goes first, because it has a timeout and an outage policy, and the cache's own `get` has neither.
        times = read_drf_list(claim) if history.source is STORE else None
        if times is not None:
            with suppress(StoreUnavailable):
                _charge_once(claim, claim.store, times, counted)
                if len(self._done) >= MAX_REMEMBERED:
                    self._done.clear()
                self._done.add(_counter(claim))

    def on_final(self, claim: Claim) -> None:
        """A class that records nothing itself may leave that to a view, which goes on writing DRF's list."""
        if claim.answers[0].refunded:
            self._done.discard(_counter(claim))

    def on_answers(self, claim: Claim) -> None:
        """A peek must write nothing, so it shows a list that is not yet carried over from a copy in memory."""
        first, *rest = claim.answers
        if claim.exchange.peeking and first.source is STORE and not (first.used or first.retry):
            copy = MemoryStore()
            _charge_once(claim, copy, read_drf_list(claim) or (), Counter())
            claim.answers = [*copy.apply(PEEK, [Group([first.entry], claim.policy)], first.now)[0], *rest]

    def on_reset(self, claim: Claim) -> None:
        if read_drf_list(claim):
            claim.throttle.drf_throttles_find_cache().delete(_drf_key(claim))


def _counter(claim: Claim) -> Hashable:
    """By the store's own name for it, which tells tenants apart."""
    return claim.store, claim.store.name(claim.entries[0])


def _drf_key(claim: Claim) -> str:
    return f"{claim.plan.salt}{claim.key}"


def read_drf_list(claim: Claim) -> list[float] | None:
    """Empty if there is none, and None if the cache cannot say."""
    try:
        times = claim.throttle.drf_throttles_find_cache().get(_drf_key(claim))
    except Exception:  # an outage, or a key that the cache refuses. Our own counter still limits the client
        return None
    return times if is_list_of_times(times) else []


def _charge_once(claim: Claim, store: Store, times: Iterable[float], counted: Counter[float]) -> None:
    """Charge each that is not yet counted at its own time, with a marker, so that of all the workers only one can."""
    entry = claim.entries[0]
    period, now = entry.rule.period, wall_clock() if claim.now is None else claim.now
    live = sorted(when for when in times if abs(when * MICROS - now) < period)
    seen: Counter[float] = Counter()
    charges: dict[str, list[int]] = {}  # by the name of their marker
    for when in live:
        seen[when] += 1
        if seen[when] > counted[when]:
            # In a long list, times that are close go together, as the latest of them.
            name = f"{when}:{seen[when]}" if len(live) <= MAX_CHARGES else f"{micros(when) * MAX_CHARGES // period}"
            charges.setdefault(name, []).append(micros(when))
    for name, together in charges.items():
        marker = Entry(f"C{name}{entry.rule.tag}:{entry.key}", entry.owner, BLOCK, 1, period // 1000 + 1)
        store.apply(CHARGE, [Group([marker, entry.asking(0, len(together))], claim.policy)], min(together[-1], now))
