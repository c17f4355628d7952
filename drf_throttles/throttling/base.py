"""`BaseThrottle` and `SimpleRateThrottle`: DRF's interface, on one atomic store call."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, ClassVar

from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf
from rest_framework.settings import api_settings

from .. import decorators
from ..algorithms import LOG
from ..conf import get_settings
from ..decision import CHARGE, HISTORY, MICROS, Decision, Rule, check_cost, micros
from ..identity import client_ident, is_exempt
from ..rules import EXEMPTED, resolve
from ..sandbox import sandbox
from . import parents
from .claim import Claim, entries_for
from .exchange import Exchange, require_exchange
from .inherited import FollowsSettings, configured_cache
from .options import Options, options_of
from .rates import BadValue, Pair, function_of, pair_of, pair_of_text, rules_for

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.request import Request
    from rest_framework.views import APIView

MAX_MADE_UP_HISTORY = 100_000

# In a tuple, where tools that patch `time.time` in every module do not find it.
_DRF_DEFAULTS = (drf.SimpleRateThrottle.timer, drf.SimpleRateThrottle.throttle_success)


class BaseThrottle(drf.BaseThrottle):
    _any_before_auth: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if getattr(cls, "before_auth", False):
            BaseThrottle._any_before_auth = True
        # The project's own allow_request may read the view's scope before it calls ours.
        check = cls.allow_request
        if inspect.isfunction(check) and not check.__module__.startswith(("drf_throttles.", "rest_framework.")):
            cls.allow_request = decorators.applying_options(check)  # type: ignore[method-assign]

    def get_ident(self, request: Request) -> Any:
        """The client's address as text; None if there is none."""
        return client_ident(request.META, get_settings(), self._trusts_any_header())

    def _trusts_any_header(self) -> bool:
        return True


class SimpleRateThrottle(BaseThrottle, parents.Simple):
    """Set `scope` or `rate`, and override `get_identity` or `get_cache_key`."""

    cache: Any = FollowsSettings(lambda: configured_cache)
    THROTTLE_RATES: Any = FollowsSettings(lambda: api_settings.DEFAULT_THROTTLE_RATES)

    algorithm: str | None = None
    cost: int = 1
    methods: Collection[str] | None = None
    headers: bool | Collection[str] | None = None
    shadow: bool = False
    ban_for: float | None = None
    on_store_error: str | None = None
    counted_statuses: Collection[int] | None = None
    before_auth: bool = False

    decision: Decision | None = None

    rate: Any
    num_requests: Any
    duration: Any
    key: Any
    now: float

    _options: ClassVar[Options | None] = None
    _unit: ClassVar[str | None] = None  # what is counted, in the IETF's words, where it is not requests
    _holds_slot: ClassVar[bool] = False
    _claimed: Claim | None = None
    _history: list[float] | None = None

    def get_identity(self, request: Request, view: APIView) -> Any:
        """Whom to count this request against, or EXEMPTED."""
        raise NotImplementedError(".get_identity() or .get_cache_key() must be overridden")

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(SimpleRateThrottle, self, request, view)

    def get_cost(self, request: Request, view: APIView) -> int:
        cost = getattr(view, "throttle_cost", None)
        return self.cost if cost is None else cost

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        """What the request turned out to cost. Overriding this needs the middleware."""
        return self._claimed.entries[0].cost if self._claimed else self.cost

    vars(get_final_cost)["is_default"] = True

    def parse_rate(self, rate: Any) -> Pair:
        try:
            return pair_of_text(rate) if type(rate) is str else pair_of(rate)
        except ValueError as error:
            raise self._bad_rate(error) from error

    def allow_request(self, request: Request, view: APIView) -> bool:
        claim = self._claim(request, view)
        if not isinstance(claim, Claim):
            return claim
        return claim.conclude(claim.store.apply(CHARGE, claim.entries, claim.now))

    def wait(self) -> float | None:
        decision = self.decision
        if decision is None:  # a subclass that keeps its own history
            return None if self._history is None else super().wait()
        period = decision._entry.rule.period / MICROS
        if decision.allowed:  # as in DRF: the pace at which the rest would last
            return (decision.reset_after or period) / (decision.remaining + 1)
        return decision.retry_after if decision.limit else period

    @property
    def history(self) -> list[float]:
        """The times of the calls that count, newest first. The first read costs a store call."""
        if self._history is None:
            self._history = self._fetch_history()
        return self._history

    @history.setter
    def history(self, times: list[float]) -> None:
        self._history = times

    def _fetch_history(self) -> list[float]:
        claim = self._claimed
        if claim is None:
            raise AttributeError("history")
        (decision,) = claim.store.apply(HISTORY, [claim.entries[0].asking(0, 0)], claim.now)
        if decision._entry.rule.algorithm is LOG:
            return [when / MICROS for when in reversed(decision._history)]
        return [self.now] * min(decision.limit - decision.remaining, MAX_MADE_UP_HISTORY)

    def _bind(self, request: Any, view: Any) -> bool:
        """Take from the view what `__init__` could not know. False if the view is not ours to limit."""
        return True

    def _claim(self, request: Any, view: Any) -> Claim | bool:
        """What to ask of the store, or the answer where the store has no say."""
        self._claimed = self.decision = None
        if sandbox.active and self.scope in sandbox.rates:
            self._use_rate(sandbox.rates[self.scope])
        if self.rate is None:
            return True
        options = options_of(self)
        settings = options.settings
        if not settings.ENABLED:
            return self._uncounted()
        if options.needs_middleware:
            exchange = require_exchange(request, self)
            if options.before_auth and self._checked_before_auth(exchange, request, view):
                return True
        if options.methods and request.method not in options.methods:
            return self._uncounted()
        if settings.EXEMPT_NETWORKS and is_exempt(request.META, settings):
            return self._uncounted()
        if decorators.in_use:
            decorators.apply_options(view, getattr(request, "method", ""))
        if self._records_itself():
            return self._as_drf_would(options, request, view)
        key: object = self.get_cache_key(request, view)
        self.key = key
        if key is None or key is EXEMPTED:
            return True
        rate = self.rate
        rules = self._rules(rate if type(rate) is str and "/" in rate else self._current_rate(request, view), options)
        if not rules:
            return True
        cost = self.get_cost(request, view)
        if type(cost) is not int or cost != 1:
            cost = self._checked_cost(cost)
        # What is still to be priced needs some room, so that a client in debt is refused.
        entries = entries_for(key, self.scope, rules, options.ban_ms, cost or int(options.has_final_cost), cost)
        now = self._clock()
        if now is not None:
            self.now = now / MICROS
        self._history = None
        claim = self._claimed = Claim(self, options, entries, now, request, view)
        return claim

    def _uncounted(self) -> bool:
        """Allow it, and leave what a subclass written for DRF expects to read afterwards."""
        self.key, self.now, self.history = None, self.timer(), []
        return True

    def _use_rate(self, rate: Any) -> None:
        self.rate = rate
        self.num_requests, self.duration = self.parse_rate(rate)

    def _current_rate(self, request: Any, view: Any) -> Any:
        rate = self.rate
        try:
            function = function_of(rate, self)
        except ValueError as error:
            raise self._bad_rate(error) from error
        if function:
            rate = resolve(function, request, view)
            self.num_requests, self.duration = self.parse_rate(rate)
        return rate

    def _rules(self, rate: Any, options: Options) -> tuple[Rule, ...]:
        try:
            rate = tuple(rate) if type(rate) is list else rate
            return rules_for(rate, (self.num_requests, self.duration), options.algorithm, options.settings.ALGORITHM)
        except ValueError as error:
            raise self._bad_rate(error) from error

    def _clock(self) -> int | None:
        """The time to give the store; None to use its own."""
        timer = self.timer
        return sandbox.now if timer is _DRF_DEFAULTS[0] else micros(timer())

    def _trusts_any_header(self) -> bool:
        # A forged header could dodge a login guard, or get someone else banned.
        return not (self.ban_for or self.before_auth)

    def _checked_before_auth(self, exchange: Exchange, request: Any, view: Any) -> bool:
        if hasattr(type(request), "is_before_auth"):
            exchange.checked[type(self)] = self
            return False
        earlier = exchange.checked.get(type(self))
        if earlier is None:
            raise ImproperlyConfigured(
                f"{type(self).__name__} has before_auth, but the middleware could not find it before "
                "authentication. List it in the throttle_classes of a view that the URLconf routes to."
            )
        if claim := earlier._claimed:
            self._claimed, self.decision, self.key, self.now = claim, earlier.decision, earlier.key, earlier.now
            claim.view = view
            claim.publish()
        return True

    def _records_itself(self) -> bool:
        return getattr(self.throttle_success, "__func__", None) is not _DRF_DEFAULTS[1]

    def _as_drf_would(self, options: Options, request: Any, view: Any) -> bool:
        """A subclass's `throttle_success` writes DRF's list, so only DRF's own check can read it."""
        rules = self._rules(self._current_rate(request, view), options)
        if not rules:
            return True
        self._require_drfs_features(options, rules, self.get_cost(request, view))
        if sandbox.active:
            self.cache_format = sandbox.salt + self.cache_format.removeprefix(sandbox.salt)
        if (now := sandbox.now) is not None and self.timer is _DRF_DEFAULTS[0]:
            self.timer = lambda: now / MICROS
        return drf.SimpleRateThrottle.allow_request(self, request, view)

    def _require_drfs_features(self, options: Options, rules: tuple[Rule, ...], cost: object) -> None:
        plain = len(rules) == 1 and rules[0].burst == rules[0].limit and options.algorithm in (None, "sliding_log")
        if not plain or options.shadow or options.ban_ms or options.settles or cost != 1:
            raise ImproperlyConfigured(
                f"{type(self).__name__} overrides throttle_success, so it can have only one plain rate, and no cost, "
                "algorithm, shadow, ban_for, counted_statuses or get_final_cost. Use the `decided` signal instead."
            )

    def _checked_cost(self, cost: object) -> int:
        try:
            return check_cost(cost)
        except (TypeError, ValueError) as error:
            raise BadValue(f"{type(self).__name__}.cost, throttle_cost or get_cost(): {error}") from None

    def _bad_rate(self, error: ValueError) -> BadValue:
        scope = f" (scope {self.scope!r} in DEFAULT_THROTTLE_RATES)" if self.scope else ""
        return BadValue(f"{type(self).__name__}.rate{scope}: {error}")


def cache_key(cls: type[SimpleRateThrottle], self: SimpleRateThrottle, request: Request, view: APIView) -> str | None:
    """The key of `cls`, also for an unrelated class that has borrowed its `get_cache_key`."""
    identity = self.get_identity(request, view) if isinstance(self, cls) else cls.get_identity(self, request, view)
    return None if identity is EXEMPTED else self.cache_format % {"scope": self.scope, "ident": identity}
