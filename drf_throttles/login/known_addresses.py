"""Where each account has logged in from. A stranger's wrong passwords do not lock the owner out at such an address."""

from __future__ import annotations

from ..engine.algorithms import BLOCK, LOG, Rule
from ..engine.rates import MAX_COUNT
from ..engine.records import CHARGE, LOCAL, PEEK, STORE, Answer, Entry, Group, Mode
from ..pipeline.claim import store_of
from ..pipeline.clock import clock_of
from ..pipeline.plan import plan_of
from ..throttling.base import SimpleRateThrottle
from .classes import KnownAddressThrottle, LoginAccountThrottle, LoginsInFlightThrottle

KNOWN_FOR_MS = 30 * 86_400_000

_RESETS = Rule(LOG, MAX_COUNT, KNOWN_FOR_MS, MAX_COUNT)


class NameAtAddress:
    """What is stored about one address and one name as typed. `pair` is a digest of the two."""

    def __init__(self, account: str, pair: str) -> None:
        self._throttle = LoginAccountThrottle(account)
        self._account = account
        self._pair = pair

    def throttles_if_known(self) -> list[SimpleRateThrottle]:
        known, resets = _ask(self._throttle, PEEK, self._marker(0), _resets(self._throttle, self._account, 0))
        if not known.used or known.source not in (STORE, LOCAL):
            return []
        # A reset by name cannot list the known addresses, so it moves all of them on to new counters.
        return [KnownAddressThrottle(self._account, f"{self._pair}_{resets.used}"), LoginsInFlightThrottle(self._pair)]

    def remember(self) -> None:
        _ask(self._throttle, CHARGE, self._marker(KNOWN_FOR_MS))

    def _marker(self, ms: int) -> Entry:
        return Entry(f"{plan_of(self._throttle).salt}K{self._pair}", self._account, BLOCK, 0, ms)


def reset_known_addresses(throttle: LoginAccountThrottle, account: str) -> None:
    """Forget their failures. They stay known."""
    _ask(throttle, CHARGE, _resets(throttle, account, 1))


def _resets(throttle: SimpleRateThrottle, account: str, cost: int) -> Entry:
    return Entry(f"{plan_of(throttle).salt}R{account}", account, _RESETS, 0, cost)


def _ask(throttle: SimpleRateThrottle, mode: Mode, *entries: Entry) -> list[Answer]:
    plan = plan_of(throttle)
    return store_of(throttle, plan).apply(mode, [Group(entries, plan.policy)], clock_of(throttle))[0]
