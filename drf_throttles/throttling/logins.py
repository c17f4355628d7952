"""The login guard's throttle classes, and its memory of where each account has logged in from."""

from __future__ import annotations

import unicodedata
from typing import Any

from ..engine.algorithms import BLOCK, LOG, Rule
from ..engine.rates import MAX_COUNT
from ..engine.records import CHARGE, LOCAL, PEEK, STORE, Answer, Entry, Group, Mode
from ..engine.rules import EXEMPTED
from ..stores.base import digest
from . import compat
from .addresses import counted_as, parse_address
from .base import SimpleRateThrottle
from .claim import clock_of
from .conf import get_settings
from .identity import client
from .metered import ConcurrencyThrottle
from .parents import Meter
from .plan import plan_of

KNOWN_FOR_MS = 30 * 86_400_000
MAX_NAME = 1024  # characters that are compared; normalising a longer one is slow

_RESETS = Rule(LOG, MAX_COUNT, KNOWN_FOR_MS, MAX_COUNT)


def account_of(who: object) -> str:
    """One digest for every way of writing a name."""
    name = str(who.get_username() if hasattr(who, "get_username") else who).strip()[:MAX_NAME]
    return digest(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip())


class LoginThrottle(SimpleRateThrottle):
    """Keeps its charge unless the attempt is marked as having succeeded."""

    default_rate: str
    succeeded = False
    headers = False  # they would tell of other people's attempts, and displace the API's own quota

    drf_throttles_meter = Meter(guards_login=True)

    def get_rate(self) -> Any:
        return self.THROTTLE_RATES.get(self.scope, self.default_rate)

    def get_final_cost(self, request: object, response: object) -> int:
        return 0 if self.succeeded else 1


class LoginAddressThrottle(LoginThrottle):
    scope = "login_address"
    default_rate = "10/min"
    is_known = False  # then it counts nothing, and is asked only so that an operator's block holds

    def get_identity(self, request: Any, view: object) -> Any:
        return EXEMPTED if self.is_known else self.get_ident(request)

    def get_ident(self, request: Any) -> Any:
        settings = get_settings()
        address, vouched = client(request.META, settings)
        address = address if vouched else parse_address(request.META.get("REMOTE_ADDR"))
        return address and counted_as(address, settings.IPV6_PREFIX)


class LoginAccountThrottle(LoginThrottle):
    scope = "login_account"
    default_rate = "5/5min"

    drf_throttles_meter = Meter(secret=True, guards_login=True, spelling=account_of)

    def __init__(self, account: str | None = None) -> None:
        super().__init__()
        self.account = account

    def get_identity(self, request: object, view: object) -> Any:
        return self.account or EXEMPTED


class KnownAddressThrottle(LoginAccountThrottle):
    """One known address's failures on one name. It shares the account's scope, and so its rate and its overrides."""

    cost = 0

    def __init__(self, account: str | None = None, counter: str = "") -> None:
        super().__init__(account)
        self.cache_format = f"throttle_%(scope)s_%(ident)s_{counter}"


class LoginsInFlightThrottle(ConcurrencyThrottle):
    """Bounds the guesses that a known address can make before the first of them is charged."""

    scope = "login_in_flight"
    max_in_flight = 32
    headers = False

    drf_throttles_meter = Meter(holds_slot=True, secret=True, guards_login=True)

    def __init__(self, pair: str = "") -> None:
        super().__init__()
        self.pair = pair

    def get_identity(self, request: object, view: object) -> str:
        return self.pair


class Acquaintance:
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
    return compat.store_of(throttle, plan).apply(mode, [Group(entries, plan.policy)], clock_of(throttle))[0]
