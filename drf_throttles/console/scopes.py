"""The project's scopes, and which rates their classes can enforce."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from django.core.exceptions import ImproperlyConfigured

from ..compat.built_in import overrides
from ..engine.rates import parse_rates
from ..engine.rules import has_calendar, rates_of, rules_of
from ..features.key import Key
from ..features.overrides import Override
from ..inspection import routes
from ..inspection.description import Description, describe
from ..pipeline.plan import plan_of
from ..pipeline.throttle import Throttle
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import AnonRateThrottle, GlobalRateThrottle, ScopedRateThrottle, UserRateThrottle
from .models import MAX_SCOPE


class Scope(NamedTuple):
    name: str
    throttles: list[SimpleRateThrottle]

    @property
    def described(self) -> list[Description]:
        return list(map(describe, self.throttles))

    @property
    def error(self) -> str:
        """What is wrong with one of its classes, if anything. Ask this first, since a bad option makes others raise."""
        try:
            found = next((each.error for each in self.described if each.error), "")
        except ImproperlyConfigured as error:
            found = str(error)
        return found and f"Misconfigured: {found}"

    @property
    def rate(self) -> str:
        return self.error or " and ".join(dict.fromkeys(each.limit for each in self.described))

    @property
    def counts_everyone(self) -> bool:
        return any(type(throttle).get_identity is GlobalRateThrottle.get_identity for throttle in self.throttles)

    @property
    def sees_users(self) -> bool:
        """False where a request is counted only while it is anonymous."""
        return not all(
            (isinstance(throttle, AnonRateThrottle) and counts_users(type(throttle)))
            or plan_of(throttle).options["before_auth"]
            or throttle.drf_throttles_meter.guards_login
            for throttle in self.throttles
        )

    @property
    def counts_users(self) -> bool:
        return all(counts_users(type(throttle)) for throttle in self.throttles)

    @property
    def users_and_addresses(self) -> list[str]:
        """The parts of its classes' `key`, where they all have the same and it has only "user" and "ip"."""
        keys = {keyed.parts if (keyed := plan_of(each).feature(Key)) else () for each in self.throttles}
        parts = [part.source for part in keys.pop()] if len(keys) == 1 else []
        return parts if "ip" in parts and set(parts) <= {"user", "ip"} else []

    @property
    def keeps_secrets(self) -> bool:
        return any(plan.keeps_secrets for plan in map(plan_of, self.throttles))

    @property
    def guards_login(self) -> bool:
        return any(throttle.drf_throttles_meter.guards_login for throttle in self.throttles)

    @property
    def spelling(self) -> Callable[[object], str] | None:
        """Where the scope counts account names: the name that is counted, for a user or a name as typed."""
        return next(filter(None, (throttle.drf_throttles_meter.spelling for throttle in self.throttles)), None)

    def login_names(self, who: object) -> list[str]:
        """Every identity under which this scope may count a user's logins; none if it does not count names."""
        return list(dict.fromkeys([self.spelling(who), *self.accounts(who)])) if self.spelling else []

    def accounts(self, who: object) -> tuple[str, ...]:
        """Where the scope counts account names: the identities that a block on this user or name must cover."""
        find = next(filter(None, (throttle.drf_throttles_meter.accounts for throttle in self.throttles)), None)
        return tuple(find(who)) if find else ()


def known_scopes() -> dict[str, Scope]:
    """Those of the routes, then those that may be chosen per request."""
    found: dict[str, dict[object, SimpleRateThrottle]] = {}
    for throttle in routes.throttles_of(routes.routes()):
        if isinstance(throttle, SimpleRateThrottle) and isinstance(throttle.scope, str):
            found.setdefault(throttle.scope, {})[type(throttle)] = throttle
        elif routes.is_left_on_drf(throttle) and isinstance(throttle.scope, str):
            found.setdefault(throttle.scope, {})  # no override would reach it
    routed, rates = set(found), SimpleRateThrottle.THROTTLE_RATES
    for cls in routes.subclasses(SimpleRateThrottle):
        usable = isinstance(cls.scope, str) and (getattr(cls, "rate", None) or cls.scope in rates)
        if usable and cls.scope not in routed:
            with suppress(ImproperlyConfigured):  # a broken class that no route uses must not take the pages down
                plan_of(unrouted := object.__new__(cls))
                found.setdefault(str(cls.scope), {})[cls] = unrouted
    for name in rates.keys() - found.keys():
        scoped = object.__new__(ScopedRateThrottle)
        scoped.scope, found[name] = name, {ScopedRateThrottle: scoped}
    names = sorted(name for name in found if found[name] and isinstance(name, str) and 0 < len(name) <= MAX_SCOPE)
    return {name: Scope(name, list(found[name].values())) for name in names}


def scope_named(name: object) -> Scope:
    scopes = known_scopes()
    if not isinstance(name, str) or name not in scopes:
        raise ValueError(
            f"No drf_throttles class has the scope {name!r}. The scopes are: {', '.join(scopes) or 'none'}."
        )
    return scopes[name]


def counts_users(cls: type) -> bool:
    """Whether an identity of this class's, unless it is an address, is a user's primary key."""
    stock = issubclass(cls, (AnonRateThrottle, UserRateThrottle, ScopedRateThrottle))
    key = getattr(cls, "drf_throttles_options", {}).get("key", "user")
    return stock and key == "user" and not overrides(cls, "get_identity", "get_cache_key")


def checked_rate(text: object, scope: Scope) -> str:
    """The rate in its usual spelling."""
    if not isinstance(text, str):
        raise ValueError(f"A rate must be text such as '100/min', not {text!r}.")
    spelt = usual_spelling(text)
    usual_spelling(spelt)  # which may have grown too long to be read
    for throttle in scope.throttles:
        if reason := misfit(spelt, throttle):
            raise ValueError(f"{type(throttle).__name__} cannot take this rate. {reason}")
    return spelt


@lru_cache(maxsize=1024)
def usual_spelling(text: str) -> str:
    return "; ".join(map(str, parse_rates(text)))


def misfit(text: str, throttle: Throttle) -> str | None:
    """Why the class cannot enforce this rate, given in its usual spelling, if it cannot."""
    if " " not in text:  # one plain limit
        return None
    plan = plan_of(throttle)
    return _misfit(text, plan.options["algorithm"], plan.meter.holds_slot)


@lru_cache(maxsize=1024)
def _misfit(text: str, algorithm: str | None, plain_only: bool) -> str | None:
    try:
        rules = rules_of(rates_of(text), algorithm)
    except ValueError as error:
        return str(error)
    if plain_only and (len(rules) > 1 or has_calendar(rules) or any(rule.burst != rule.limit for rule in rules)):
        return "It can have only one limit, with no burst or calendar."
    return None


def is_stricter(text: str, other: Override | None, throttle: Throttle) -> bool:
    """Whether nobody could gain by this rate, in place of the other override or else of the class's own."""
    try:
        old = [(rate.limit, rate.expire) for rate in rates_of((other.rate or None) if other else throttle.rate)]
    except ValueError:  # a function
        return False
    if not other and getattr(throttle, "num_requests", None) is not None:
        old.append((throttle.num_requests, throttle.duration * 1000))
    return all(
        any(rate.burst <= limit and rate.limit * period <= limit * rate.expire for rate in rates_of(text))
        for limit, period in old
    )
