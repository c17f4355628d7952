"""Looking at one client's limit by name, and lifting it."""

from __future__ import annotations

from collections.abc import Iterator

from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf

from ..engine.addresses import counted_as, parse_address
from ..engine.decision import Decision, summarise
from ..engine.records import PEEK, RESET, Mode
from ..engine.rules import RateLike
from ..features.key import Key
from ..features.overrides import Action, ByName, Overrides, restore_rate, show_block
from ..limiter.sandbox import sandbox
from ..login.classes import NameThrottle
from ..login.known_addresses import reset_addresses
from ..login.names import names_of
from ..pipeline.check import look
from ..pipeline.claim import claim_for_key
from ..pipeline.keys import identity_in, key_of, with_networks
from ..pipeline.plan import plan_of
from ..pipeline.rates import function_of, limits_of, use_rate
from ..pipeline.records import Claim, distinct_limits
from ..pipeline.settle import reset_counters
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import GlobalRateThrottle, UserRateThrottle
from .routes import routes, subclasses, throttles_of

__all__ = ["peek", "reset"]


def peek(scope: str, identity: object = ..., *, rate: RateLike = None, key: str | None = None) -> Decision:
    """Return a `Decision` on what one client has left. It charges nothing.

    Args:
        scope: The scope to look in.
        identity: A user or its primary key, an address, or whatever else the scope's class counts.
        rate: This client's rate, which is needed where the scope's is a function.
        key: The cache key, in place of `identity`, where the class makes its own keys.
    """
    return summarise(apply(PEEK, throttles_for(scope, rate), _given(identity, key), key))


def reset(scope: str, identity: object = ..., *, rate: RateLike = None, key: str | None = None) -> None:
    """Forget what a client has used, and lift any ban. `scope`, `identity`, `rate` and `key` are as for `peek`."""
    apply(RESET, throttles_for(scope, rate), _given(identity, key), key)


def _given(identity: object, key: str | None) -> object:
    """None is an identity too: that of a client with no address."""
    if identity is ... and key is None:
        raise TypeError("Give an identity or a key.")
    return None if identity is ... else identity


def throttles_for(scope: str, rate: RateLike) -> list[SimpleRateThrottle]:
    """One of each class that counts in this scope, since the class knows the store and the algorithm."""
    if rate is None and scope in sandbox.rates:
        sandbox.scopes_seen.add(scope)
    throttles = routed_throttles(scope) or _unrouted(scope, rate)
    for throttle in throttles:
        if rate is not None:
            throttle.rate = rate
        throttle.__init__()  # type: ignore[misc]
        if rate is not None or scope in sandbox.rates:
            use_rate(throttle, sandbox.rates[scope] if rate is None else rate)
        elif isinstance(throttle, drf.ScopedRateThrottle):
            use_rate(throttle, throttle.get_rate())
        elif not hasattr(throttle, "duration"):  # its own __init__ leaves the rate for later
            use_rate(throttle, _late_rate(throttle, scope))
        if function_of(throttle.rate, throttle):
            raise ValueError(f"The rate of scope {scope!r} is a function. {_GIVE_RATE}")
    return throttles


_GIVE_RATE = "Give this client's rate with rate= or --rate."


def _late_rate(throttle: SimpleRateThrottle, scope: str) -> object:
    try:
        return getattr(throttle, "rate", None) or throttle.get_rate()
    except (AttributeError, ImproperlyConfigured):
        raise ValueError(f"The rate of scope {scope!r} is picked per request. {_GIVE_RATE}") from None


def routed_throttles(scope: str) -> list[SimpleRateThrottle]:
    found = {}
    for throttle in throttles_of(routes()):
        if isinstance(throttle, SimpleRateThrottle) and throttle.scope == scope:
            found[type(throttle), repr(vars(throttle))] = throttle
    return list(found.values())


def _unrouted(scope: str, rate: RateLike) -> list[SimpleRateThrottle]:
    """For a scope that is chosen per request."""
    classes = [
        cls
        for cls in dict.fromkeys(subclasses(SimpleRateThrottle))
        if cls.scope == scope and (rate or getattr(cls, "rate", None) or scope in cls.THROTTLE_RATES)
    ]
    if not classes and rate is None and scope not in SimpleRateThrottle.THROTTLE_RATES:
        raise ValueError(f"No throttle has the scope {scope!r}. If it is a scope of charge(), give rate= or --rate.")
    throttles = [object.__new__(cls) for cls in classes or [UserRateThrottle]]
    for throttle in throttles:
        throttle.scope = scope
    return throttles


def apply(mode: Mode, throttles: list[SimpleRateThrottle], identity: object, key: str | None = None) -> list[Decision]:
    if identity is not None and key is not None:
        raise TypeError("Give an identity or a key, not both.")
    claims = []
    for throttle in throttles:
        for counted in _keys(throttle, identity) if key is None else [with_networks(key)]:
            if mode is RESET and isinstance(throttle, NameThrottle):
                reset_addresses(throttle, identity_in(counted, throttle))
            for claim in _claims(mode, throttle, counted, identity):
                if mode is RESET:
                    reset_counters(claim)
                look(claim)
                if not _is_empty_older_counter(throttle, claim):
                    claims.append(claim)
    return [Decision(answer, claim.scope) for claim, answer in distinct_limits(claims)]


def _keys(throttle: SimpleRateThrottle, identity: object) -> Iterator[str]:
    """At a login, a user has several names. The throttle is set to each in turn, since its overrides go by name."""
    if not isinstance(throttle, NameThrottle):
        yield _key(throttle, identity)
        return
    for throttle.name in names_of(identity):
        older = [throttle.name.spelling] if throttle.name.is_folded else []
        for counted in [*throttle.name.accounts, *older]:
            yield key_of(throttle, counted)


def _is_empty_older_counter(throttle: SimpleRateThrottle, claim: Claim) -> bool:
    """What release 1.1 counted under an accented spelling is shown only while there is something to show."""
    name = throttle.name if isinstance(throttle, NameThrottle) else None
    if name is None or not name.is_folded or claim.key != key_of(throttle, name.spelling):
        return False
    return not any(answer.used for answer in claim.answers)


def _key(throttle: SimpleRateThrottle, identity: object) -> str:
    if keyed := plan_of(throttle).feature(Key):
        return key_of(throttle, keyed.identity_named(identity))
    if type(throttle).get_identity is GlobalRateThrottle.get_identity:
        return key_of(throttle, "all")
    if address := parse_address(identity):
        return key_of(throttle, counted_as(address, plan_of(throttle).settings.IPV6_PREFIX))
    return key_of(throttle, getattr(identity, "pk", identity))


def _claims(mode: Mode, throttle: SimpleRateThrottle, key: str, identity: object) -> Iterator[Claim]:
    plan = plan_of(throttle)
    choices = [limits_of(throttle, plan)]
    overrides = plan.feature(Overrides)
    override = overrides.find(throttle, ByName(identity), key) if overrides else None
    if override and override.rate:  # a reset also clears what was used before the override
        changed = limits_of(throttle, plan)
        choices = [*choices, changed] if mode is RESET else [changed]
        restore_rate(throttle)
    elif override and override.action is Action.EXEMPT and mode is not RESET:
        return
    for limits in choices:
        if limits.rules:
            claim = claim_for_key(throttle, plan, key, limits)
            if override and override.action is Action.BLOCK:
                show_block(claim, override)
            yield claim
