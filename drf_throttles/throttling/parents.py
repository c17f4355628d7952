"""The classes that ours extend: DRF's, and `Throttle`, which declares what the pipeline reads.

Type checkers get stand-ins for DRF's: its stubs allow only text as a rate, and mypy holds a class to every base.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from rest_framework import throttling as drf

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.request import Request
    from rest_framework.views import APIView

    class Simple(drf.BaseThrottle):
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

    class Anon(Simple): ...

    class User(Simple): ...

    class Scoped(Simple):
        scope_attr: str

else:
    Simple, Scoped = drf.SimpleRateThrottle, drf.ScopedRateThrottle
    Anon, User = drf.AnonRateThrottle, drf.UserRateThrottle


class Meter(NamedTuple):
    """What a class counts."""

    unit: str | None = None  # in the IETF's words, where it is not requests
    holds_slot: bool = False
    secret: bool = False  # whether an identity other than an address is shown only as a digest
    guards_login: bool = False  # an exemption that names no scope does not cover it
    spelling: Callable[[object], str] | None = None  # the identity that is counted, from one that an operator gives


class Throttle(Simple):
    algorithm: str | None = None
    cost: int = 1
    methods: Collection[str] | None = None
    headers: bool | Collection[str] | None = None
    shadow: bool = False
    ban_for: float | None = None
    on_store_error: str | None = None
    counted_statuses: Collection[int] | None = None
    before_auth: bool = False
    alert_at: Collection[float] | None = None

    # The pipeline's own. The prefix keeps them clear of any name that a subclass has.
    drf_throttles_meter: ClassVar[Meter] = Meter()
    drf_throttles_plans: ClassVar[list[Any]] = []
    drf_throttles_routines: ClassVar[dict[object, Any]] = {}  # by scope
    drf_throttles_hooks: ClassVar[Mapping[str, Callable[..., Any]]] = {}  # ours, where the class has taken the name
    drf_throttles_parents: ClassVar[Any] = Simple  # has what the class would inherit without ours
    drf_throttles_claim: Any = None
    drf_throttles_replaced: tuple[str, Any, Any, Any] | None = None  # an override's rate, then the own rate and pair
    drf_throttles_cache: Any = None  # set on this instance
    drf_throttles_address: str | None = None  # the last IPv6 ident handed out, which is not what is counted
    drf_throttles_stand_in: str | None = None  # an ident to hand out in its place
