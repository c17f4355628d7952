"""A throttle's `rate`, and DRF's (num_requests, duration) pair, as rules."""

from __future__ import annotations

import inspect
import math
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from ..engine.algorithms import Rule
from ..engine.rates import MAX_COUNT, Rate, parse_rates
from ..engine.rules import has_calendar, rates_of, resolve, rules_of
from ..engine.signatures import takes
from .records import Plan
from .throttle import Throttle

Pair = tuple[Any, Any]

_DOTTED_PATH = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")
_DRF_RATE = re.compile(r"\s*[\d_]+\s*/([smhd])[^/;,]*")
_DRF_PERIODS = {"s": ("second", 1), "m": ("minute", 60), "h": ("hour", 3600), "d": ("day", 86400)}

_warned: set[str] = set()


class BadValue(ImproperlyConfigured, ValueError):
    """A bad rate or cost. Also a ValueError, which is what DRF raises for most bad rates."""


@dataclass(frozen=True, slots=True)
class Limits:
    rules: tuple[Rule, ...]
    has_calendar: bool


def bad_rate(throttle: Throttle, error: ValueError) -> BadValue:
    scope = f" (scope {throttle.scope!r} in DEFAULT_THROTTLE_RATES)" if throttle.scope else ""
    return BadValue(f"{type(throttle).__name__}.rate{scope}: {error}")


def use_rate(throttle: Throttle, rate: object) -> None:
    throttle.rate = rate
    throttle.num_requests, throttle.duration = throttle.parse_rate(rate)


def limits_of(throttle: Throttle, plan: Plan, request: object = None, view: object = None) -> Limits:
    """The throttle's limits for this request. A rate function is called here."""
    rate, read_rate = throttle.rate, plan.read_rate
    if type(rate) is not str or "/" not in rate:  # anything but text such as "100/min"
        try:
            function = function_of(rate, throttle)
        except ValueError as error:
            raise bad_rate(throttle, error) from error
        if function:
            rate = resolve(function, request, view)
            if isinstance(rate, str) and " from " in rate:  # a billing date, so as various as the customers
                with suppress(ValueError):
                    rate = parse_rates(rate)
            throttle.num_requests, throttle.duration = throttle.parse_rate(rate)
        # Rates that a function makes per customer are not remembered. Nor can a dict for an own parse_rate be.
        if (function and not isinstance(rate, str)) or isinstance(rate, dict):
            read_rate = inspect.unwrap(read_rate)
        rate = tuple(rate) if type(rate) is list else rate
    try:
        limits: Limits = read_rate(rate, throttle.num_requests, throttle.duration)
    except ValueError as error:
        raise bad_rate(throttle, error) from error
    return limits


def rate_reader(algorithm: str | None, default_algorithm: str) -> Callable[[object, object, object], Limits]:
    """A plan's `read_rate`."""

    @lru_cache(maxsize=1024)
    def read_rate(rate: object, count: object, duration: object) -> Limits:
        rules = rules_of(_rates_in_force(rate, count, duration), algorithm, default_algorithm)
        return Limits(rules, has_calendar(rules))

    return read_rate


def function_of(rate: object, throttle: object = None) -> Callable[..., object] | None:
    """The function that `rate` is or names; None for a fixed rate."""
    if isinstance(rate, str):
        if "/" in rate or not _DOTTED_PATH.fullmatch(rate):
            return None
        rate = _imported(rate)
    # Python binds a plain function that is a class attribute, though it wants no `self`.
    if inspect.ismethod(rate) and rate.__self__ is throttle and not takes(rate.__func__, 3, exactly=True):
        rate = rate.__func__
    if inspect.isfunction(rate) and not takes(rate, 2):
        raise ValueError(f"The rate function {rate.__name__} must take (request, view).")
    return rate if callable(rate) else None


def _imported(path: str) -> object:
    try:
        function = import_string(path)
    except ImportError as error:
        raise ValueError(f"Invalid rate {path!r}: it looks like a dotted path, but cannot be imported.") from error
    if not callable(function):
        raise ValueError(f"Invalid rate {path!r}: a dotted path must name a function of (request, view).")
    return function


def pair_of(rate: object) -> Pair:
    """DRF's pair for the first limit; (None, None) where there is no limit, or none yet."""
    return (None, None) if callable(rate) else _first(rates_of(rate))


@lru_cache(maxsize=512)
def pair_of_text(text: str) -> Pair:
    if function_of(text):
        return None, None
    pair = _first(rates_of(text))
    if text not in _warned and (message := misread(text)):
        _warned.add(text)
        warnings.warn(message, stacklevel=2)
    return pair


def _first(rates: tuple[Rate, ...]) -> Pair:
    if not rates:
        return None, None
    limit, ms = rates[0].limit, rates[0].expire
    return limit, ms / 1000 if ms % 1000 else ms // 1000


def misread(text: str) -> str | None:
    """A warning, if DRF accepts this valid rate but means another period by it."""
    if match := _DRF_RATE.fullmatch(text):
        (rate,), (unit, seconds) = parse_rates(text), _DRF_PERIODS[match[1]]
        if rate.expire != seconds * 1000:
            return (
                f"DRF reads the rate {text!r} as per {unit}; drf-throttles reads it as written. "
                f"Spell it '{rate}' to silence this warning, or '{rate.limit}/{unit}' to keep DRF's meaning."
            )
    return None


def _rates_in_force(rate: object, count: object, duration: object) -> tuple[Rate, ...]:
    """The whole rate, unless a subclass made `num_requests` and `duration` differ from it. DRF goes by those two."""
    pair = count, duration
    try:
        rates = rates_of(rate)
    except ValueError:
        if pair == (None, None):
            raise
        rates = ()  # a spelling that only the subclass's own parse_rate knows
    return rates if pair == _first(rates) else (_rate_of_pair(*pair),)


def _rate_of_pair(count: Any, duration: Any) -> Rate:
    try:
        # Rounded as DRF's comparisons would.
        return Rate(math.ceil(min(max(count, 0), MAX_COUNT)), milliseconds=math.ceil(round(duration * 1000, 3)))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"num_requests={count!r} and duration={duration!r} are not a count and seconds.") from None
