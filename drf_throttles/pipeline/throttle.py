"""What the pipeline needs of a throttle. Our own names start with `drf_throttles_`, so they clash with nobody's."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from rest_framework import throttling as drf

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.request import Request
    from rest_framework.views import APIView

    # Type checkers get this stand-in, because DRF's stubs allow only text as a rate.
    class DrfRateThrottle(drf.BaseThrottle):
        scope: str | None
        cache_format: str
        timer: Callable[..., float]
        cache: Any
        THROTTLE_RATES: Any
        rate: Any
        num_requests: Any
        duration: Any
        key: Any
        now: float
        history: list[float]

        def get_rate(self) -> Any: ...
        def parse_rate(self, rate: Any) -> tuple[Any, Any]: ...
        def get_cache_key(self, request: Request, view: APIView) -> str | None: ...
        def get_identity(self, request: Request, view: APIView) -> Any: ...
        def get_cost(self, request: Request, view: APIView) -> int: ...
        def get_final_cost(self, request: Request, response: HttpResponseBase) -> int: ...
        def throttle_success(self) -> bool: ...
        def throttle_failure(self) -> bool: ...

else:
    DrfRateThrottle = drf.SimpleRateThrottle

# The methods that we add to DRF's for a subclass to override, and their arguments.
HOOKS = {"get_identity": "request, view", "get_cost": "request, view", "get_final_cost": "request, response"}


class Checked:
    """Anything that `check` can answer for: one rate throttle, a combination of them, or a login attempt."""

    __slots__ = ()

    @classmethod
    def drf_throttles_has_our_check(cls) -> bool:
        """Whether `allow_request` goes straight to `check`, with none of the project's code on the way."""
        return False

    def drf_throttles_prepare(self, request: Any, view: Any) -> None:
        """Do what `allow_request` does before it calls `check`. A scoped class takes the view's scope."""

    def drf_throttles_members(self, request: Any, view: Any) -> Sequence[Throttle]:
        """The rate throttles that count the request, all or none. A rate throttle gives just itself."""
        raise NotImplementedError


class Meter(NamedTuple):
    """What a class counts."""

    unit: str | None = None  # in the IETF's words, where it is not requests
    holds_slot: bool = False  # the charge lasts only while the request is in flight
    secret: bool = False  # an identity other than an address is shown only as a digest
    guards_login: bool = False  # an exemption that names no scope does not cover it
    spelling: Callable[[object], str] | None = None  # turns a name or a user into the identity of an exemption or rate
    accounts: Callable[[object], Sequence[str]] | None = None  # and into the identities that are counted and blocked
    is_durable: bool = False  # its calendar limits are not in the cache, so they outlive it
    noun: str = ""  # an operator's word for the units, where they are measured: "bytes" or "records"


class Throttle(Checked, DrfRateThrottle):
    """A throttle with a rate. `throttling/base.py` completes it."""

    algorithm: str | None = None
    cost: int = 1
    headers: bool | Collection[str] | None = None
    on_store_error: str | None = None

    drf_throttles_meter: ClassVar[Meter] = Meter()
    drf_throttles_features: ClassVar[Sequence[Any]] = ()  # the `Feature` classes that its plan may use
    drf_throttles_attributes: ClassVar[Sequence[str]] = ()  # the options that are attributes of the class
    drf_throttles_options: ClassVar[Mapping[str, object]] = {}  # the values of all other options
    drf_throttles_plans: ClassVar[list[Any]] = []  # the class's recent plans, newest first

    drf_throttles_claim: Any = None  # this instance's latest `Claim`
    drf_throttles_cache: Any = None  # a `cache` that was assigned to this instance
    drf_throttles_address: str | None = None  # an IPv6 address from `get_ident`, until it is swapped for its network
    drf_throttles_stand_in: str | None = None  # what `get_ident` is to return in place of the address

    def drf_throttles_find_cache(self) -> Any:
        """The Django cache that this instance counts in."""
        raise NotImplementedError

    def drf_throttles_hook(self, name: str) -> Callable[..., Any]:
        """The bound method for one of HOOKS, also where the class uses that name for something else."""
        raise NotImplementedError

    def drf_throttles_is_clash(self, name: str) -> bool:
        """Whether the class uses the name of one of our options for something else, so that it must be ignored."""
        raise NotImplementedError

    @classmethod
    def drf_throttles_overrides(cls, *names: str) -> bool:
        """Whether the project has its own version of any of these methods."""
        raise NotImplementedError
