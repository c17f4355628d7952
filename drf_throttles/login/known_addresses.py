"""What is counted for one name at one address: `login_pair`, and the failures of an address that is *known*.

An address is known once the name has logged in from it. A stranger's wrong passwords do not lock the owner out there.
A reset by name cannot list the addresses. So resets are counted, and each moves all addresses on to new counters.
"""

from __future__ import annotations

from ..engine.algorithms import BLOCK, LOG, Rule
from ..engine.rates import MAX_COUNT
from ..engine.records import CHARGE, LOCAL, PEEK, STORE, Answer, Entry, Group, Mode
from ..pipeline.claim import store_of
from ..pipeline.clock import clock_of
from ..pipeline.plan import plan_of
from ..stores.base import digest
from .classes import KnownAddressThrottle, LoginAccountThrottle, LoginPairThrottle, NameThrottle
from .names import Name

KNOWN_FOR_MS = 30 * 86_400_000

_RESETS = Rule(LOG, MAX_COUNT, KNOWN_FOR_MS, MAX_COUNT)


class NameAtAddress:
    """What is stored about one address and one name as typed. `pair` is a digest of the two."""

    def __init__(self, name: Name, pair: str) -> None:
        self.pair = pair
        self._name = name
        self._throttle = LoginAccountThrottle()
        self._marker: Entry | None = None  # once it has been asked about, it keeps the request's tenant

    def throttle_if_known(self) -> KnownAddressThrottle | None:
        throttle, name = self._throttle, self._name
        self._marker = Entry(f"{plan_of(throttle).salt}K{self.pair}", name.spelling, BLOCK, 0, 0)
        identities = dict.fromkeys([name.spelling, *name.accounts])
        known, *resets = _ask(throttle, PEEK, self._marker, *(_resets(throttle, each) for each in identities))
        if not known.used or known.source not in (STORE, LOCAL):
            return None
        return KnownAddressThrottle(name, name.spelling, f"{self.pair}_{sum(answer.used for answer in resets)}")

    def remember(self) -> None:
        if self._marker:
            _ask(self._throttle, CHARGE, self._marker.asking(0, KNOWN_FOR_MS))


def pair_throttle(name: Name, account: str, address: str | None) -> LoginPairThrottle:
    throttle = LoginPairThrottle()
    (resets,) = _ask(throttle, PEEK, _resets(throttle, account))
    return LoginPairThrottle(name, account, f"{digest(str(address))}_{resets.used}")


def reset_addresses(throttle: NameThrottle, account: str) -> None:
    """Forget the account's failures and locks at every address. Known addresses stay known."""
    entries = [_resets(throttle, account)]
    if isinstance(throttle, LoginAccountThrottle) and LoginPairThrottle.is_on():
        entries.append(_resets(LoginPairThrottle(), account))
    _ask(throttle, CHARGE, *(entry.asking(0, 1) for entry in entries))


def _resets(throttle: NameThrottle, account: str) -> Entry:
    letter = "P" if isinstance(throttle, LoginPairThrottle) else "R"
    return Entry(f"{plan_of(throttle).salt}{letter}{account}", account, _RESETS, 0, 0)


def _ask(throttle: NameThrottle, mode: Mode, *entries: Entry) -> list[Answer]:
    plan = plan_of(throttle)
    return store_of(throttle, plan).apply(mode, [Group(entries, plan.policy)], clock_of(throttle))[0]
