"""What one `throttle_view(...)` asks for, and the classes that it comes to on each view."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rest_framework import throttling as drf

from ..engine.records import check_cost
from ..engine.rules import rates_of
from ..features.registry import ATTRIBUTES, OPTIONS
from ..pipeline.rates import BadValue, function_of
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import ScopedRateThrottle, UserRateThrottle
from ..throttling.combined import CombinedThrottle
from .stand_ins import PlainView
from .targets import Target

ON_DRF_VIEW = "throttle_view is for plain Django views, and {} is a DRF view. List the limit in its throttle_classes."

_MARK = "drf_throttles_limit_"


class ViewLimit:
    """The arguments of one `throttle_view(...)`, checked. It may be put around many views."""

    def __init__(self, limits: Sequence[object], scope: str | None, options: Mapping[str, object]) -> None:
        if scope is not None and not (isinstance(scope, str) and scope):
            raise TypeError(f"A scope must be a string that is not empty, not {scope!r}.")
        if None in limits or not (limits or scope):
            raise TypeError("throttle_view needs a rate, a throttle class, or a scope from DEFAULT_THROTTLE_RATES.")
        self._scope = scope
        self._options = _checked(options)
        self._rate = _rate_of([limit for limit in limits if not isinstance(limit, type)])
        own = self._options if scope is None else {**self._options, "scope": scope}
        self._classes = [_subclass_with(cls, own) for cls in limits or [ScopedRateThrottle] if isinstance(cls, type)]
        self._bound: dict[str, Sequence[type]] = {}
        # A name of its own, since wraps() and method_decorator() merge the attributes of stacked decorators.
        self.mark = f"{_MARK}{id(self)}"

    def set_up(self, view: PlainView, target: Target) -> PlainView:
        scope = self._scope or getattr(target.owner, "throttle_scope", None) or target.name
        if scope not in self._bound:
            self._bound.setdefault(scope, [*self._rate_classes(scope), *self._classes])
        view.throttle_classes, view.throttle_scope = self._bound[scope], scope
        view.throttle_cost = None if "cost" in self._options else getattr(target.owner, "throttle_cost", None)
        return view

    def _rate_classes(self, scope: str) -> list[type]:
        if self._rate is None:
            return []
        rate = staticmethod(self._rate) if callable(self._rate) else self._rate
        own = {**self._options, "scope": scope, "rate": rate}
        if self._scope is None and isinstance(methods := own.get("methods"), tuple):
            # A view's limits for reading and for writing have one scope, but must not have one counter.
            own["cache_format"] = f"{'_'.join(methods)}_{UserRateThrottle.cache_format}"
        return [_subclass_with(UserRateThrottle, own)]


class Mark(NamedTuple):
    """What a `throttle_view` leaves on the function that it wraps, so that routes can be listed."""

    limit: ViewLimit
    target: Target | None  # None on a method, whose class is not known yet


def marks_on(function: object) -> list[Mark]:
    """Outermost first."""
    return [mark for name, mark in reversed(getattr(function, "__dict__", {}).items()) if name.startswith(_MARK)]


def _checked(options: Mapping[str, object]) -> dict[str, object]:
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in OPTIONS and name != "cost":
            raise TypeError(f"throttle_view has no option {name!r}. It has scope, cost, {', '.join(OPTIONS)}.")
        try:
            read = check_cost(value) if name == "cost" else OPTIONS[name](name, value)
        except (TypeError, ValueError) as error:
            raise BadValue(f"throttle_view({name}=...): {error}") from None
        if name == "methods":
            given[name] = tuple(sorted(read))  # type: ignore[arg-type]
    return given


def _rate_of(rates: list[object]) -> object:
    """One rate that holds them all; None if there are none."""
    if not rates:
        return None
    first = rates[0]
    try:
        if len(rates) == 1 and isinstance(first, str) and "." in first and "/" not in first:
            return first  # a dotted path, which may name a function in a module that is still loading
        if len(rates) == 1 and function_of(first):
            return first
        parts = [part for rate in rates for part in (rate if isinstance(rate, (list, tuple)) else [rate])]
        rates_of(parts)
    except ValueError as error:
        hint = " A decorator needs its brackets: @throttle_view('5/min')." if inspect.isfunction(first) else ""
        raise BadValue(f"throttle_view: {error}{hint}") from None
    return parts[0] if len(parts) == 1 else parts


def _subclass_with(cls: type, attributes: Mapping[str, object]) -> type:
    if not callable(getattr(cls, "allow_request", None)):
        raise TypeError(f"throttle_view takes rates and throttle classes, and {cls.__name__} is neither.")
    if not attributes or (set(attributes) == {"scope"} and issubclass(cls, drf.ScopedRateThrottle)):
        return cls
    if not issubclass(cls, (SimpleRateThrottle, CombinedThrottle)):
        raise TypeError(f"throttle_view({next(iter(attributes))}=...) cannot apply to {cls.__name__}.")
    # Only the released options are attributes of the class, since a new name could clash with one of the project's.
    options = {name: value for name, value in attributes.items() if name in OPTIONS and name not in ATTRIBUTES}
    members = {name: value for name, value in attributes.items() if name not in options}
    members["drf_throttles_options"] = {**getattr(cls, "drf_throttles_options", {}), **options}
    return type(cls.__name__, (cls,), members)
