"""The limits that a project declares for a path and method, read without running a view or a class's hooks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from django.conf import settings
from django.core.exceptions import ObjectDoesNotExist
from django.http import Http404
from django.urls import resolve
from django.utils import translation
from rest_framework import throttling as drf
from rest_framework.permissions import AllowAny

from ..features.bans import Bans
from ..features.final_cost import FinalCost
from ..inspection import routes
from ..inspection.class_code import is_custom
from ..inspection.description import describe
from ..pipeline.claim import checked_cost
from ..pipeline.plan import plan_of
from ..pipeline.rates import Limits, limits_of, use_rate
from ..pipeline.records import Plan
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import GlobalRateThrottle
from ..throttling.combined import CombinedThrottle
from .memo import Memo
from .text import ReplayError

_NO_RATE = "Left out, because only a request can tell the rate: {}. Try rates for them with --path and --rate."
_NO_MEASURE = "Left out, because they count bytes, records or requests in flight: {}."
_NO_KEY = "Left out, because a log does not tell the value of their key: {}."
_UNLESS = "These have an `unless` function, which was not run, so every request was counted: {}."
_LEDGER = "These began with a full plan, and with no credits or overage, since the ledger was not read: {}."
_OWN_KEY = "A log cannot tell whom these count, so they were counted per user or address, like their parents: {}."
_OWN_COST = "These work out a cost per request, and were charged only the declared cost, or 1: {}."
_OWN_CHECK = "These have checks of their own, which were not run; only the declared rate was applied: {}."
_CHOOSES = "These views choose their throttles per request; only the declared ones were applied: {}."


class Scope(NamedTuple):
    """One row of the report."""

    name: str
    rate: str


@dataclass(frozen=True, eq=False)
class Limit:
    """One throttle class on one view."""

    scope: Scope
    key: str  # classes with the same one share their counters
    plan: Plan
    limits: Limits
    cost: int
    combination: object  # the CombinedThrottle that it belongs to, if any
    stage: int  # a request that one stage refuses does not reach the next
    anonymous_only: bool
    counts_everyone: bool
    by_address: bool  # even where the log names a user


class Endpoint(NamedTuple):
    limits: tuple[Limit, ...]
    has_permissions: bool


class Declared:
    def __init__(self) -> None:
        self.assumed: dict[str, set[str]] = {}  # each note, and the names to put in it
        self._callback = Memo(_callback, 1 << 21)
        self._endpoints: dict[tuple[int, str], Endpoint] = {}

    def endpoint(self, path: str, method: str) -> Endpoint | None:
        """None if no route matches."""
        callback = self._callback[path]
        if callback is None:
            return None
        key = id(callback), method
        if key not in self._endpoints:
            self._endpoints[key] = self._endpoint(callback, method)
        return self._endpoints[key]

    def _endpoint(self, callback: Any, method: str) -> Endpoint:
        if not routes.is_drf(callback):
            return Endpoint(tuple(filter(None, self._plain_limits(callback, method))), False)
        view = routes.make_view(callback, method)
        cls = type(view)
        if routes.chooses_throttles(view):
            self._assume(_CHOOSES, cls.__name__)
        limits = [self._limit(throttle, combination, view, method) for throttle, combination in _throttles(view)]
        chooses = is_custom(cls, "get_permissions") or routes.is_computed(cls, "permission_classes")
        guarded = chooses or any(each is not AllowAny for each in view.permission_classes)
        return Endpoint(tuple(filter(None, limits)), guarded)

    def _plain_limits(self, callback: Any, method: str) -> Iterator[Limit | None]:
        view, depth = routes.plain_view(callback, method), 0
        while view:
            yield from (
                self._limit(throttle, combination, view, method, depth) for throttle, combination in _throttles(view)
            )
            view, depth = view.inner, depth + 1

    def _limit(self, throttle: Any, combination: object, view: object, method: str, depth: int = 0) -> Limit | None:
        cls, described = type(throttle), describe(throttle, view)
        if described.meter.noun or described.meter.holds_slot:
            self._assume(_NO_MEASURE, described.name)
            return None
        if described.error:
            raise ReplayError(f"{described.name}: {described.error}")
        if described.rates is None:
            self._assume(_NO_RATE, described.name)
            return None
        if not described.rates or not described.counts(method):
            return None
        ours = throttle if described.plan else object.__new__(_LeftOnDrf)
        plan, rate = plan_of(ours), routes.declared_rate(throttle)
        use_rate(ours, rate)

        sources = [part.source for part in plan.options["key"] or ()]
        if sources not in ([], ["user"], ["ip"]):
            self._assume(_NO_KEY, str(described.scope or described.name))
            return None
        if plan.options["unless"]:
            self._assume(_UNLESS, str(described.scope or described.name))
        if described.meter.is_durable:
            self._assume(_LEDGER, described.name)
        own_key = is_custom(cls, "get_identity", "get_cache_key", "get_ident")
        if own_key:
            self._assume(_OWN_KEY, described.name)
        if described.cost is None or is_custom(cls, "get_final_cost"):
            self._assume(_OWN_COST, described.name)
        if is_custom(cls, "allow_request", "throttle_success", "throttle_failure"):
            self._assume(_OWN_CHECK, described.name)
        as_written = rate if isinstance(rate, str) else "; ".join(map(str, described.rates))
        return Limit(
            scope=Scope(str(described.scope or described.name), as_written),
            key=f"{throttle.scope} {throttle.cache_format} {id(cls) if own_key else ''}",
            plan=_for_replay(ours, plan),
            limits=limits_of(ours, plan, None, view),
            cost=checked_cost(ours, _declared_cost(ours, view) if described.cost is None else described.cost),
            combination=combination,
            stage=2 * depth + (not plan.options["before_auth"]),
            anonymous_only=isinstance(throttle, drf.AnonRateThrottle),
            counts_everyone=isinstance(throttle, GlobalRateThrottle) and not sources,
            by_address=sources == ["ip"],
        )

    def _assume(self, note: str, name: str) -> None:
        self.assumed.setdefault(note, set()).add(name)


def _declared_cost(throttle: SimpleRateThrottle, view: Any) -> int:
    """For a class whose cost only a request can tell: what its attributes say, or else 1."""
    if routes.is_computed(type(throttle), "cost") or routes.is_computed(type(view), "throttle_cost"):
        return 1
    return SimpleRateThrottle.get_cost(throttle, None, view)  # type: ignore[arg-type]


def _for_replay(throttle: SimpleRateThrottle, plan: Plan) -> Plan:
    """No request is ever in flight in a replay, and of the features only those that change the count may run."""
    plan = replace(plan, settles=False, on_final=())
    # Bans is made anew, since it reads `settles` when it is made.
    features = [Bans(throttle, plan) if isinstance(each, Bans) else each for each in plan.features]
    counting = [each for each in features if isinstance(each, (FinalCost, Bans))]
    return replace(
        plan, on_claim=[each.on_claim for each in counting], on_answers=[each.on_answers for each in counting]
    )


class _LeftOnDrf(SimpleRateThrottle):
    """How DRF's own classes count, but for their races."""

    algorithm = "sliding_log"


def _throttles(view: Any) -> Iterator[tuple[Any, object]]:
    for cls in () if routes.is_computed(type(view), "throttle_classes") else view.throttle_classes:
        if isinstance(cls, type):
            throttle: object = object.__new__(cls)
            combination = throttle if isinstance(throttle, CombinedThrottle) else None
            yield from ((member, combination) for member in routes.flatten([throttle], view))


def _callback(path: str) -> object:
    script = (settings.FORCE_SCRIPT_NAME or "").rstrip("/")
    if path.startswith(f"{script}/"):
        path = path.removeprefix(script)
    try:
        # As LocaleMiddleware would, so that i18n_patterns match.
        if language := translation.get_language_from_path(path):
            with translation.override(language):
                return resolve(path).func
        return resolve(path).func
    except (Http404, ObjectDoesNotExist):  # the second from a path converter that fetches its object
        return None
