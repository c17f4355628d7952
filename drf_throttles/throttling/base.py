"""`BaseThrottle` and `SimpleRateThrottle`: DRF's interface, in front of the pipeline."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar
from weakref import WeakSet

from rest_framework import throttling as drf

from ..compat import built_in, clashing_names
from ..compat.cache import CacheAttribute, adopt_cache, cache_of
from ..compat.clashing_names import DisplacedCost, is_theirs, own_cost
from ..compat.drf_list import CarryOver
from ..compat.history import HistoryAttribute, history_of
from ..compat.inherited_attributes import RatesAttribute, drf_parents
from ..compat.own_methods import wrap_own_methods
from ..compat.own_success import OwnSuccess
from ..conf import get_settings
from ..engine.addresses import counted_as
from ..engine.decision import Decision
from ..engine.records import MICROS, NEVER, closest_of
from ..engine.rules import EXEMPTED
from ..features import final_cost
from ..features.registry import ATTRIBUTES, FEATURES, ThrottleWithOptions
from ..features.view_options import apply_view_options
from ..pipeline.check import check
from ..pipeline.identity import client_ident
from ..pipeline.keys import key_of
from ..pipeline.rates import Pair, bad_rate, pair_of, pair_of_text
from ..pipeline.records import claim_of
from ..pipeline.throttle import Throttle

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

# The classes that have `before_auth`. With none, the middleware need not ask any view's get_throttles() early.
early_classes: WeakSet[type] = WeakSet()


class BaseThrottle(drf.BaseThrottle):
    """DRF's base class, with a `get_ident` that follows our proxy settings."""

    def __init_subclass__(cls, drf_throttles_built_in: bool = False, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if drf_throttles_built_in:
            built_in.register(cls)
        if getattr(cls, "before_auth", False):
            early_classes.add(cls)
        wrap_own_methods(cls, BaseThrottle)

    def get_ident(self, request: Request) -> Any:
        """Return the address of the client that sent `request`, as text; None if there is none."""
        throttle: object = self
        if not isinstance(throttle, ThrottleWithOptions):
            return client_ident(request.META, get_settings(), trust_any_header=True)
        if throttle.drf_throttles_stand_in:
            return throttle.drf_throttles_stand_in
        # A forged header could dodge a guard on logins, or get someone else banned.
        is_guard = (throttle.ban_for or throttle.before_auth) and _is_guard(throttle)
        ident = client_ident(request.META, get_settings(), not is_guard)
        if ident and ":" in ident:
            throttle.drf_throttles_address = ident
        return ident


built_in.register(BaseThrottle)


def _is_guard(throttle: ThrottleWithOptions) -> bool:
    return any(value and not is_theirs("", value) for value in (throttle.ban_for, throttle.before_auth))


class _Decision:
    """`throttle.decision`. Unlike a property, it gives way to a subclass that assigns this name."""

    def __get__(self, throttle: Throttle | None, owner: type) -> Decision | None:
        claim = claim_of(throttle)
        return claim.decision if claim and claim.answers else None


# BaseThrottle comes last, as it does in DRF, so that a mixin which extends it has the same place among the bases.
class SimpleRateThrottle(ThrottleWithOptions, BaseThrottle, drf_throttles_built_in=True):
    """The base of a throttle of your own. Set `scope` or `rate`, and override `get_identity` or `get_cache_key`.

    Attributes:
        scope: Names the counter, and the rate in DEFAULT_THROTTLE_RATES.
        rate: Text, a `Rate`, a list of them, or a function of `(request, view)`. By default, the scope's rate.
        algorithm: How to count. By default, the ALGORITHM setting.
        cost: The units that a request takes. The default is 1.
        methods: The HTTP methods to count, by default all. GET brings HEAD with it.
        headers: The styles of quota header to send, or False for none. By default, the HEADERS setting.
        on_store_error: "local", "allow", "deny" or "raise". By default, the ON_STORE_ERROR setting.
        shadow: If true, count and report, but refuse nothing and send no headers.
        ban_for: Seconds for which to refuse a client that exceeds the limit, or a list for bans that grow.
        alert_at: Shares of the limit, such as `[0.8]`, at which to send `threshold_reached`.
        counted_statuses: Refund a request unless its status is one of these. It needs the middleware.
        before_auth: If true, run before authentication, with every request anonymous. It needs the middleware.
        decision: After the check, its `Decision`; None if nothing was counted.
    """

    THROTTLE_RATES: Any = RatesAttribute()
    cache: Any = CacheAttribute()
    decision: Decision | None = _Decision()  # type: ignore[assignment]
    history: list[float] = HistoryAttribute()  # type: ignore[assignment]

    def allow_request(self, request: Request, view: APIView) -> bool:
        """Count this `request` for `view` if there is room, and return whether it may go on."""
        return check(self, request, view)

    def get_identity(self, request: Request, view: APIView) -> Any:
        """Return whom to count this `request` for `view` against, or EXEMPTED. None counts it by address."""
        raise NotImplementedError(".get_identity() or .get_cache_key() must be overridden")

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        """Return the key to count under: `get_identity(request, view)` in `cache_format`, or None if exempted."""
        return cache_key(SimpleRateThrottle, self, request, view)

    def get_cost(self, request: Request, view: APIView) -> int:
        """Return the units to charge for `request`: the `throttle_cost` of `view`, or else the class's `cost`."""
        cost = getattr(view, "throttle_cost", None)
        if cost is not None and not is_theirs("throttle_cost", cost):
            return cost  # type: ignore[no-any-return]
        return self.cost if type(self.cost) is int else own_cost(self)

    get_final_cost = final_cost.get_final_cost

    def parse_rate(self, rate: Any) -> Pair:
        """Return `rate` as DRF's pair: a count, and a period in seconds. A bad rate raises ImproperlyConfigured."""
        try:
            return pair_of_text(rate) if type(rate) is str else pair_of(rate)
        except ValueError as error:
            raise bad_rate(self, error) from error

    def throttle_success(self) -> bool:
        """Record the request and return True. Only a subclass calls this: the charge has been made by then."""
        claim = claim_of(self)
        if claim is None:  # an own `allow_request` that never reaches ours keeps DRF's list
            return super().throttle_success()
        if not claim.exchange.peeking:
            history_of(claim).record()
        return True

    def wait(self) -> float | None:
        """Return the seconds until a refused request would pass, for Retry-After; None if it never can."""
        claim = claim_of(self)
        if claim is None or not claim.answers:
            return super().wait() if hasattr(self, "history") else None
        answer = closest_of(claim.answers)
        rule = answer.entry.rule
        if not answer.retry and claim.plan.feature(OwnSuccess) is not None and history_of(claim).shown is not None:
            return super().wait()  # which goes by the list as an own `throttle_success` left it, saved or not
        if not answer.retry:  # as in DRF: the pace at which what is left would last
            return (answer.reset or rule.period) / MICROS / (answer.remaining + 1)
        if not rule.burst:
            return answer.reset / MICROS
        return None if answer.retry == NEVER else answer.retry / MICROS

    # The rest connects the class to the pipeline. `pipeline/throttle.py` says what each part is for.

    drf_throttles_features = (*FEATURES, DisplacedCost, CarryOver, OwnSuccess)
    drf_throttles_attributes = ATTRIBUTES
    drf_throttles_displaced: ClassVar[Mapping[str, Callable[..., Any]]] = {}  # see `displaced_hooks`
    drf_throttles_parents: ClassVar[object] = drf.SimpleRateThrottle  # see `drf_parents`

    drf_throttles_find_cache = cache_of
    drf_throttles_is_clash = clashing_names.is_clash

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, member in list(clashing_names.hidden_by_ours(cls)):
            setattr(cls, name, member)
        if cls.before_auth:
            early_classes.add(cls)
        cls.drf_throttles_plans = []
        cls.drf_throttles_displaced = clashing_names.displaced_hooks(cls)
        cls.drf_throttles_parents = drf_parents(cls)
        adopt_cache(cls)

    @classmethod
    def drf_throttles_has_our_check(cls) -> bool:
        return cls.allow_request is OUR_CHECK

    @classmethod
    def drf_throttles_overrides(cls, *names: str) -> bool:
        return built_in.overrides(cls, *names)

    def drf_throttles_members(self, request: Any, view: Any) -> Sequence[Throttle]:
        apply_view_options(view, request)
        return (self,)

    def drf_throttles_hook(self, name: str) -> Callable[..., Any]:
        ours = self.drf_throttles_displaced.get(name)
        hook: Callable[..., Any] = ours.__get__(self) if ours else getattr(self, name)
        return hook


OUR_CHECK = SimpleRateThrottle.allow_request  # as it is before any test patches it


def cache_key(cls: type[SimpleRateThrottle], self: Any, request: Request, view: APIView) -> str | None:
    """What `cls.get_cache_key` returns for this throttle: its identity, in its `cache_format`."""
    if not isinstance(self, cls):  # an unrelated class has borrowed the method
        identity = cls.get_identity(self, request, view)
        return None if identity is EXEMPTED else key_of(self, identity)
    if self.drf_throttles_displaced:
        identity = self.drf_throttles_hook("get_identity")(request, view)
    else:
        identity = self.get_identity(request, view)
    if identity is EXEMPTED:
        return None
    if self.drf_throttles_meter.is_durable:  # as `grant` names a model instance. Its text may change, or be shared
        identity = getattr(identity, "pk", identity)
    if identity is None:
        identity = self.get_ident(request)
    address = self.drf_throttles_address
    if address and identity is address:  # an IPv6 address counts as its network
        identity, self.drf_throttles_address = counted_as(address, get_settings().IPV6_PREFIX), None
    key: str = self.cache_format % {"scope": self.scope, "ident": identity}
    return key
