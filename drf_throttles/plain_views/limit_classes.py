"""The throttle classes that the arguments of `throttle_view`, `throttle_class` and `charge` come to."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakSet

from rest_framework import throttling as drf

from ..engine.records import check_cost
from ..engine.rules import rates_of
from ..features.key import format_for_key
from ..features.registry import ATTRIBUTES, OPTIONS
from ..pipeline.rates import BadValue, function_of
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import UserRateThrottle
from ..throttling.combined import CombinedThrottle

# The results of `throttle_class`, so that those which no route names can still be listed.
made_classes: WeakSet[type] = WeakSet()


class Arguments:
    """The rates, classes and options of one call, checked. `caller` is the function that errors name."""

    def __init__(self, caller: str, limits: Sequence[object], scope: str | None, options: Mapping[str, object]) -> None:
        if scope is not None and not (isinstance(scope, str) and scope):
            raise TypeError(f"A scope must be a string that is not empty, not {scope!r}.")
        if None in limits or not (limits or scope):
            raise TypeError(f"{caller} needs a rate, a throttle class, or a scope from DEFAULT_THROTTLE_RATES.")
        self.caller, self.scope = caller, scope
        self.options = self._checked(options)
        self.rate = self._rate_of([limit for limit in limits if not isinstance(limit, type)])
        self.classes = [self.applied_to(cls) for cls in limits if isinstance(cls, type)]

    def applied_to(self, cls: type) -> type:
        """The class with the scope and the options."""
        return self._subclass(cls, self.options if self.scope is None else {**self.options, "scope": self.scope})

    def rate_classes(self, scope: str) -> list[type]:
        """The class for the rates; none if there are no rates."""
        if self.rate is None:
            return []
        own = {**self.options, "scope": scope, "rate": staticmethod(self.rate) if callable(self.rate) else self.rate}
        if self.scope is None and isinstance(methods := own.get("methods"), tuple):
            # A view's limits for reading and for writing have one scope, but must not have one counter.
            own["cache_format"] = f"{'_'.join(methods)}_{UserRateThrottle.cache_format}"
        return [self._subclass(UserRateThrottle, own)]

    def as_one_class(self) -> type:
        """For where there is no view to take a scope from. Several classes become a combination."""
        if self.scope is None and self.rate is not None:
            raise TypeError(f"{self.caller} needs a scope to name the counter of a rate, such as scope='invites'.")
        if self.scope and any(issubclass(cls, drf.ScopedRateThrottle) for cls in self.classes):
            raise TypeError(f"A ScopedRateThrottle takes the view's scope. Give {self.caller} the scope alone.")
        classes = self.classes
        if self.scope:
            classes = kept_apart([*self.rate_classes(self.scope), *classes], [], self.scope)
        if len(classes) > 1:
            return type(CombinedThrottle.__name__, (CombinedThrottle,), {"throttles": classes})
        return classes[0] if classes else self.applied_to(UserRateThrottle)

    def _checked(self, options: Mapping[str, object]) -> dict[str, object]:
        given = {name: value for name, value in options.items() if value is not None}
        for name, value in given.items():
            if name not in OPTIONS and name != "cost":
                raise TypeError(f"{self.caller} has no option {name!r}. It has scope, cost, {', '.join(OPTIONS)}.")
            try:
                read = check_cost(value) if name == "cost" else OPTIONS[name](name, value)
            except (TypeError, ValueError) as error:
                raise BadValue(f"{self.caller}({name}=...): {error}") from None
            if name == "methods":
                given[name] = tuple(sorted(read))  # type: ignore[arg-type]
        return given

    def _rate_of(self, rates: list[object]) -> object:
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
            is_bare = self.caller == "throttle_view" and inspect.isfunction(first)
            hint = " A decorator needs its brackets: @throttle_view('5/min')." if is_bare else ""
            raise BadValue(f"{self.caller}: {error}{hint}") from None
        return parts[0] if len(parts) == 1 else parts

    def _subclass(self, cls: Any, attributes: Mapping[str, object]) -> type:
        if not callable(getattr(cls, "allow_request", None)):
            raise TypeError(f"{self.caller} takes rates and throttle classes, and {cls.__name__} is neither.")
        if not attributes or (set(attributes) == {"scope"} and issubclass(cls, drf.ScopedRateThrottle)):
            return cls  # type: ignore[no-any-return]
        if not issubclass(cls, (SimpleRateThrottle, CombinedThrottle)):
            raise TypeError(f"{self.caller}({next(iter(attributes))}=...) cannot apply to {cls.__name__}.")
        # Only the released options are attributes of the class, since a new name could clash with one of the project's.
        options = {name: value for name, value in attributes.items() if name in OPTIONS and name not in ATTRIBUTES}
        own: dict[str, Any] = {name: value for name, value in attributes.items() if name not in options}
        own["drf_throttles_options"] = {**cls.drf_throttles_options, **options}
        if options and (members := _members(cls)):
            own["throttles"] = [self._subclass(member, options) for member in members]
        elif "key" in options and issubclass(cls, SimpleRateThrottle):
            cache_format = own.get("cache_format", cls.cache_format)
            own["cache_format"] = format_for_key(cache_format, cls.drf_throttles_options, options["key"])
        return _with(cls, **own)


def _with(cls: type, **attributes: object) -> type:
    return type(cls.__name__, (cls,), attributes)


def _members(cls: type) -> Sequence[type]:
    is_listed = issubclass(cls, CombinedThrottle) and isinstance(cls.throttles, (list, tuple))
    return cls.throttles if is_listed else ()  # type: ignore[attr-defined]


def with_default_scope(cls: type, scope: str) -> type:
    """A class that names no scope would otherwise have one counter, wherever it is used."""
    members = list(_members(cls))
    if (scoped := [with_default_scope(member, scope) for member in members]) != members:
        return _with(cls, throttles=scoped)
    if issubclass(cls, drf.SimpleRateThrottle) and not issubclass(cls, drf.ScopedRateThrottle) and cls.scope is None:
        return _with(cls, scope=scope)
    return cls


def kept_apart(classes: Sequence[type], earlier: Sequence[type], scope: str) -> list[type]:
    """The classes, with a counter of its own for each that would charge an earlier one's again in this scope."""
    found: list[type] = []
    for cls in classes:
        before = [leaf for each in (*earlier, *found) for leaf in _leaves(each)]
        if members := list(_members(cls)):
            apart = kept_apart(members, before, scope)
            found.append(cls if apart == members else _with(cls, throttles=apart))
            continue
        candidate, number = cls, 1
        while any(_share_counter(candidate, other, scope) for other in before):
            number += 1
            candidate = _with(cls, cache_format=f"{number}_{cls.cache_format}")  # type: ignore[attr-defined]
        found.append(candidate)
    return found


def _leaves(cls: type) -> list[type]:
    return [leaf for member in _members(cls) for leaf in _leaves(member)] or [cls]


def _share_counter(one: Any, other: Any, scope: str) -> bool:
    for cls in (one, other):
        if not issubclass(cls, drf.SimpleRateThrottle):
            return False
        if cls.scope != scope and not issubclass(cls, drf.ScopedRateThrottle):
            return False
    methods = [getattr(cls, "methods", None) for cls in (one, other)]
    never_meet = all(isinstance(each, tuple) for each in methods) and set(one.methods).isdisjoint(other.methods)
    return bool(one.cache_format == other.cache_format) and not never_meet
