"""From whatever a user gives as a rate to the rules that a store enforces."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Awaitable, Callable, Collection, Hashable, Sequence
from typing import Any, Final, TypeAlias

from .algorithms import ALGORITHMS, BUCKET, CALENDAR, Rule
from .rates import Rate, parse_rates


class Exempted(enum.Enum):
    """Return EXEMPTED from `get_identity`, a `key` function or a rate function to leave a request uncounted."""

    EXEMPTED = "EXEMPTED"

    def __repr__(self) -> str:
        return "EXEMPTED"


Exempted.__module__ = "drf_throttles.rules"  # the name in pickles, which other releases must be able to load
EXEMPTED: Final = Exempted.EXEMPTED

FixedRate: TypeAlias = str | Rate | Sequence[str | Rate] | Exempted | None
RateLike: TypeAlias = "FixedRate | Callable[[Any, Any], RateLike | Awaitable[RateLike]]"


def rates_of(value: object) -> tuple[Rate, ...]:
    """The limits in a fixed rate; none where it is unlimited."""
    if value is None or value is EXEMPTED:
        return ()
    items = value if isinstance(value, (list, tuple)) else [value]
    rates: list[Rate] = []
    for item in items:
        if isinstance(item, str):
            rates += parse_rates(item)
        elif isinstance(item, Rate):
            rates.append(item)
        else:
            raise ValueError(f"Invalid rate {item!r}: expected text such as '100/min', a Rate, or a list of them.")
    if not rates:
        raise ValueError("Invalid rate []: the list is empty. Use None for no limit.")
    return tuple(rate for rate in rates if not rate.unlimited)


def rules_of(rates: tuple[Rate, ...], named: str | None, default: str = "sliding_log") -> tuple[Rule, ...]:
    """Bind rates to the algorithm `named` on a class or limiter, or else to the one that suits each."""
    rules: dict[Hashable, Rule] = {}
    for rate in rates:
        algorithm = CALENDAR if rate.calendar else ALGORITHMS[named or default]
        if rate.burst != rate.limit:
            if named and algorithm is not BUCKET:
                raise ValueError(
                    f"The rate '{rate}' has a burst, which algorithm={named!r} cannot give. "
                    "Use 'token_bucket', or drop the burst."
                )
            algorithm = BUCKET
        counter = rate.calendar or (algorithm, rate.expire)
        limit, burst = rate.limit, rate.burst
        if twin := rules.get(counter):  # one period has one state, so the stricter figures hold
            limit, burst = min(limit, twin.limit), min(burst, twin.burst)
            rate = rate if limit == rate.limit else twin.rate
        rules[counter] = Rule(algorithm, limit, rate.expire, burst, rate)
    return tuple(rules.values())


def rules_at(rules: Sequence[Rule], now: int) -> tuple[Rule, ...]:
    """The rules in force. Two calendars whose periods begin together have one counter, so the stricter holds."""
    found: dict[str, Rule] = {}
    for each in rules:
        rule = each.at(now)
        if rule.tag not in found or rule.limit < found[rule.tag].limit:
            found[rule.tag] = rule
    return tuple(found.values())


def has_calendar(rules: Sequence[Rule]) -> bool:
    return any(rule.algorithm is CALENDAR for rule in rules)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def resolve(rate: object, *args: object) -> object:
    """Call a rate function, sync or async, until it gives a fixed rate."""
    while callable(rate):
        rate = rate(*args)
        if inspect.isawaitable(rate):
            from asgiref.sync import async_to_sync

            rate = async_to_sync(aresolve)(rate, *args)
    return rate


async def aresolve(rate: object, *args: object) -> object:
    while True:
        if inspect.isawaitable(rate):
            rate = await rate
        elif callable(rate):
            rate = rate(*args)
        else:
            return rate
