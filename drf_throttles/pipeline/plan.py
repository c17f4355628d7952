"""The plan step: check a class's options and the settings once, and collect the features that it uses."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from .. import conf
from ..engine.algorithms import ALGORITHMS
from ..engine.records import Policy
from ..limiter.sandbox import sandbox
from ..stores.base import POLICIES
from .claim import find_cost, find_key
from .feature import Feature
from .rates import rate_reader
from .records import Claim, Plan
from .report import admit, refuse
from .throttle import HOOKS, Throttle

MAX_PLANS = 8  # per class. Its instances may differ, as the members of several combinations do


def plan_of(throttle: Throttle) -> Plan:
    """Projects and tests reassign attributes at any time, so each request compares them with the plan's."""
    settings = conf.get_settings()
    plans: list[Plan] = throttle.drf_throttles_plans
    for plan in plans:
        if plan.settings is settings and plan.read_attributes(throttle) == plan.attributes:
            return plan
    try:
        plan = _make_plan(throttle, settings)
        _plug_in_features(throttle, plan)
    except ValueError as error:
        raise ImproperlyConfigured(f"{error}. If you mean something else by this name, rename it.") from None
    plans[:] = [plan, *(other for other in plans[: MAX_PLANS - 1] if other.settings is settings)]
    return plan


def option_readers(features: Sequence[type[Feature]]) -> dict[str, conf.Reader]:
    """Every option's name, with the function that checks its value."""
    readers = {"algorithm": conf.choice(ALGORITHMS), "headers": _read_headers, "on_store_error": conf.choice(POLICIES)}
    for feature in features:
        readers.update(feature.options)
    return readers


def _read_headers(name: str, value: object) -> object:
    if isinstance(value, bool):
        return None if value else ()
    return conf.each(conf.choice(conf.STYLES))(name, value)


def _make_plan(throttle: Throttle, settings: conf.Settings) -> Plan:
    for name, arguments in HOOKS.items():
        if inspect.iscoroutinefunction(throttle.drf_throttles_hook(name)):
            raise ValueError(f"{type(throttle).__name__}.{name} must be a plain method that takes ({arguments})")
    options, read_attributes = _read_options(throttle), _attribute_reader(throttle)
    return Plan(
        settings=settings,
        read_attributes=read_attributes,
        # Lists are copied, so that one which is changed in place no longer matches.
        attributes=tuple(each.copy() if isinstance(each, (list, set)) else each for each in read_attributes(throttle)),
        options=options,
        read_rate=rate_reader(options["algorithm"], settings.ALGORITHM),
        policy=Policy(options["on_store_error"] or settings.ON_STORE_ERROR, settings.DENY_CACHE),
        headers=settings.HEADERS if options["headers"] is None else options["headers"],
        meter=throttle.drf_throttles_meter,
        salt=sandbox.salt,
        has_own_identity=throttle.drf_throttles_overrides("get_identity", "get_cache_key", "get_ident"),
        keeps_secrets=throttle.drf_throttles_meter.secret,
        find_key=find_key,
        find_cost=find_cost,
        admit=admit,
        refuse=refuse,
    )


def _read_options(throttle: Throttle) -> dict[str, Any]:
    options = {}
    for name, read in option_readers(throttle.drf_throttles_features).items():
        if name not in throttle.drf_throttles_attributes:
            value = throttle.drf_throttles_options.get(name)
        else:
            value = None if throttle.drf_throttles_is_clash(name) else getattr(throttle, name)
        options[name] = None if value is None else read(f"{type(throttle).__name__}.{name}", value)
    return options


def _attribute_reader(throttle: Throttle) -> Callable[[Throttle], tuple[object, ...]]:
    """A function that reads all that the plan is made from."""
    # A name that the class uses for something else may change on every request, so its instance's value is not read.
    names = [f"__class__.{n}" if throttle.drf_throttles_is_clash(n) else n for n in throttle.drf_throttles_attributes]
    methods = [f"__class__.{name}" for feature in throttle.drf_throttles_features for name in feature.watched_methods]
    return attrgetter(*names, *methods, "drf_throttles_options")


def _plug_in_features(throttle: Throttle, plan: Plan) -> None:
    features = [kind(throttle, plan) for kind in throttle.drf_throttles_features if kind.is_used(throttle, plan)]

    def methods(name: str) -> tuple[Any, ...]:
        return tuple(
            getattr(each, name) for each in features if getattr(type(each), name) is not getattr(Feature, name)
        )

    plan.features = tuple(features)
    plan.find_key = _wrapped(find_key, methods("around_key"))
    plan.find_cost = _wrapped(find_cost, methods("around_cost"))
    plan.admit = _wrapped(admit, methods("around_admit"))
    plan.refuse = _wrapped(refuse, methods("around_refuse"))
    plan.on_claim = methods("on_claim")
    plan.on_answers = methods("on_answers")
    plan.on_outcome = methods("on_outcome")
    plan.needs_body = methods("needs_body")
    plan.due_in_stream = methods("due_in_stream")
    plan.on_settle = methods("on_settle")
    plan.on_final = methods("on_final")
    plan.on_reset = methods("on_reset")


def _wrapped(step: Callable[[Claim], Any], wrappers: Sequence[Callable[..., Any]]) -> Callable[[Claim], Any]:
    """The step inside all the wrappers, the first of them outermost."""
    for wrapper in reversed(wrappers):
        step = partial(_call_wrapper, wrapper, step)
    return step


def _call_wrapper(wrapper: Callable[..., Any], step: Callable[[Claim], Any], claim: Claim) -> Any:
    return wrapper(claim, step)
