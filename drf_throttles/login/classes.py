"""The login guard's throttle classes."""

from __future__ import annotations

import unicodedata
from typing import Any

from ..conf import get_settings
from ..engine.addresses import counted_as, parse_address
from ..engine.rules import EXEMPTED
from ..pipeline.feature import Feature
from ..pipeline.identity import client
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Meter, Throttle
from ..stores.base import digest
from ..throttling.base import SimpleRateThrottle
from ..throttling.metered import ConcurrencyThrottle

MAX_NAME = 1024  # characters that are compared; normalising a longer one is slow


def account_of(who: object) -> str:
    """One digest for every way of writing a name."""
    name = str(who.get_username() if hasattr(who, "get_username") else who).strip()[:MAX_NAME]
    return digest(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip())


class FailuresStay(Feature):
    """A wrong password counts even if a throttle then refuses the request, whatever ALL_OR_NOTHING says."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return True

    def on_claim(self, claim: Claim) -> None:
        claim.all_or_none = None


_FEATURES = (*SimpleRateThrottle.drf_throttles_features, FailuresStay)


class LoginThrottle(SimpleRateThrottle, drf_throttles_built_in=True):
    """Keeps its charge unless the attempt is marked as having succeeded."""

    default_rate: str
    succeeded = False
    headers = False  # they would tell of other people's attempts, and displace the API's own quota

    drf_throttles_meter = Meter(guards_login=True)
    drf_throttles_features = _FEATURES

    def get_rate(self) -> Any:
        return self.THROTTLE_RATES.get(self.scope, self.default_rate)

    def get_final_cost(self, request: object, response: object) -> int:
        return 0 if self.succeeded else 1


class LoginAddressThrottle(LoginThrottle, drf_throttles_built_in=True):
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


class LoginAccountThrottle(LoginThrottle, drf_throttles_built_in=True):
    scope = "login_account"
    default_rate = "5/5min"

    drf_throttles_meter = Meter(secret=True, guards_login=True, spelling=account_of)

    def __init__(self, account: str | None = None) -> None:
        super().__init__()
        self.account = account

    def get_identity(self, request: object, view: object) -> Any:
        return self.account or EXEMPTED


class KnownAddressThrottle(LoginAccountThrottle, drf_throttles_built_in=True):
    """One known address's failures on one name. It shares the account's scope, and so its rate and its overrides."""

    cost = 0

    def __init__(self, account: str | None = None, counter: str = "") -> None:
        super().__init__(account)
        self.cache_format = f"throttle_%(scope)s_%(ident)s_{counter}"


class LoginsInFlightThrottle(ConcurrencyThrottle, drf_throttles_built_in=True):
    """Bounds the guesses that a known address can make before the first of them is charged."""

    scope = "login_in_flight"
    max_in_flight = 32
    headers = False

    drf_throttles_meter = Meter(holds_slot=True, secret=True, guards_login=True)
    drf_throttles_features = _FEATURES

    def __init__(self, pair: str = "") -> None:
        super().__init__()
        self.pair = pair

    def get_identity(self, request: object, view: object) -> str:
        return self.pair
