"""The login guard's throttle classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..conf import get_settings
from ..engine.addresses import counted_as, parse_address
from ..engine.rules import EXEMPTED
from ..limiter.sandbox import sandbox
from ..pipeline.identity import client
from ..pipeline.records import claim_of
from ..pipeline.throttle import Meter
from ..throttling.base import SimpleRateThrottle
from ..throttling.metered import ConcurrencyThrottle
from .features import FEATURES, OnlyWhileInUse
from .names import Name, accounts_of, spelling_of


class LoginThrottle(SimpleRateThrottle, drf_throttles_built_in=True):
    """Keeps its charge unless the attempt is marked as having succeeded."""

    default_rate: str | None
    counts: str  # in an operator's words
    succeeded = False
    headers = False  # they would tell of other people's attempts, and displace the API's own quota

    drf_throttles_meter = Meter(guards_login=True)
    drf_throttles_features = FEATURES

    def get_rate(self) -> Any:
        return self.THROTTLE_RATES.get(self.scope, self.default_rate)

    def get_final_cost(self, request: object, response: object) -> int:
        return 0 if self.succeeded else 1


class LoginAddressThrottle(LoginThrottle, drf_throttles_built_in=True):
    scope = "login_address"
    default_rate = "10/min"
    counts = "wrong passwords per address"
    spared_by: Sequence[LoginThrottle] = ()  # a known address's own counters, which make their claims before this one

    def get_identity(self, request: Any, view: object) -> Any:
        """A spared address is not counted. The class is still asked, so that an operator's block holds."""
        return EXEMPTED if any(map(claim_of, self.spared_by)) else self.get_ident(request)

    def get_ident(self, request: Any) -> Any:
        settings = get_settings()
        address, vouched = client(request.META, settings)
        address = address if vouched else parse_address(request.META.get("REMOTE_ADDR"))
        return address and counted_as(address, settings.IPV6_PREFIX)


class NameThrottle(LoginThrottle, drf_throttles_built_in=True):
    """Counts `account`, which is one of the digests in `name`. With a `place`, it counts only the failures there."""

    drf_throttles_meter = Meter(secret=True, guards_login=True, spelling=spelling_of, accounts=accounts_of)

    def __init__(self, name: Name | None = None, account: str | None = None, place: str = "") -> None:
        super().__init__()
        self.name = name
        self.account = account
        if place:
            self.cache_format = f"throttle_%(scope)s_%(ident)s_{place}"

    def get_identity(self, request: object, view: object) -> Any:
        return self.account or EXEMPTED


class LoginAccountThrottle(NameThrottle, drf_throttles_built_in=True):
    scope = "login_account"
    default_rate = "5/5min"
    counts = "wrong passwords per account"


class KnownAddressThrottle(LoginAccountThrottle, drf_throttles_built_in=True):
    """One known address's failures on one name. It shares the account's scope, and so its rate and its overrides."""


class OlderAccountThrottle(LoginAccountThrottle, drf_throttles_built_in=True):
    """Release 1.1 counted `dána` apart from `dana`. Such a counter goes on counting until it is empty."""

    drf_throttles_features = (OnlyWhileInUse, *FEATURES)


class LoginPairThrottle(NameThrottle, drf_throttles_built_in=True):
    scope = "login_pair"
    default_rate = None
    counts = "wrong passwords per account at one address"

    @classmethod
    def is_on(cls) -> bool:
        return cls.scope in sandbox.rates or cls.THROTTLE_RATES.get(cls.scope) is not None


class LoginsInFlightThrottle(ConcurrencyThrottle, drf_throttles_built_in=True):
    """Bounds the guesses that a known address can make before the first of them is charged."""

    scope = "login_in_flight"
    max_in_flight = 32
    counts = "logins in flight from a known address"
    headers = False

    drf_throttles_meter = Meter(holds_slot=True, secret=True, guards_login=True)
    drf_throttles_features = FEATURES

    def __init__(self, pair: str = "") -> None:
        super().__init__()
        self.pair = pair

    def get_identity(self, request: object, view: object) -> str:
        return self.pair
