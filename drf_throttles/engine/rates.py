"""`Rate`: how much is allowed in how long."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import date, timedelta
from fractions import Fraction
from functools import lru_cache
from typing import final
from zoneinfo import ZoneInfo

from . import grammar
from .calendars import Calendar, make_calendar
from .grammar import DAY, HOUR, MINUTE, SECOND, WEEK

# Exact in Lua's doubles with room for debt, and legal in a structured header.
MAX_COUNT = 10**15 - 1
MAX_PERIOD = 10 * 365 * DAY

_WORDS = {SECOND: "s", MINUTE: "min", HOUR: "hour", DAY: "day"}
_USUAL_LENGTHS = {"day": DAY, "week": WEEK, "month": 30 * DAY, "year": 365 * DAY}


@final
@dataclass(frozen=True, init=False, repr=False)
class Rate:
    """`limit` units per period. It is immutable, hashable and picklable, and `Rate()` is no limit.

    The period is the sum of `milliseconds`, `seconds`, `minutes`, `hours`, `days` and `weeks`.

    Args:
        limit: How many units a period allows. Zero refuses everything.
        burst: The most units at once, for a token bucket that refills at `limit` a period. By default, `limit`.

    Attributes:
        expire: The period, in milliseconds.
        calendar: None, unless the period is a calendar's, as from `per_calendar`.

    Raises:
        ValueError: A count is not a whole number in range, or the period is not 1 ms to 10 years.
    """

    limit: int
    expire: int
    burst: int
    calendar: Calendar | None = None  # with one, `expire` is only the period's usual length

    def __init__(
        self,
        limit: int | None = None,
        *,
        milliseconds: float = 0,
        seconds: float = 0,
        minutes: float = 0,
        hours: float = 0,
        days: float = 0,
        weeks: float = 0,
        burst: int | None = None,
    ) -> None:
        spans = {1: milliseconds, SECOND: seconds, MINUTE: minutes, HOUR: hours, DAY: days, WEEK: weeks}
        expire = _milliseconds(spans)
        if limit is None:
            if expire or burst is not None:
                raise ValueError("a period or a burst needs a limit")
            limit = 0
        elif not expire:
            raise ValueError("a limit needs a period")
        _check_count("limit", limit, 0)
        if burst is not None:
            if not limit:
                raise ValueError("a limit of zero cannot have a burst")
            _check_count("burst", burst, 1)
        vars(self).update(limit=limit, expire=expire, burst=burst or limit)

    def __init_subclass__(cls) -> None:
        raise TypeError("Rate cannot be subclassed")

    @staticmethod
    def parse(text: str) -> Rate:
        """Return the one `Rate` in `text`, such as "100/s burst 200". Anything else raises ValueError."""
        rate, *others = parse_rates(text)
        if others:
            raise ValueError(f"Invalid rate {text!r}: it holds several rates. Use parse_rates().")
        return rate

    @property
    def unlimited(self) -> bool:
        """Whether this is no limit at all."""
        return not self.expire

    @property
    def is_subsecond(self) -> bool:
        """Whether the period is shorter than a second."""
        return 0 < self.expire < SECOND

    @property
    def rps(self) -> float:
        """Units a second on average; infinity for no limit."""
        return self._per(SECOND)

    @property
    def rpm(self) -> float:
        """Units a minute on average; infinity for no limit."""
        return self._per(MINUTE)

    @property
    def rph(self) -> float:
        """Units an hour on average; infinity for no limit."""
        return self._per(HOUR)

    @property
    def rpd(self) -> float:
        """Units a day on average; infinity for no limit."""
        return self._per(DAY)

    def _per(self, ms: int) -> float:
        return self.limit * ms / self.expire if self.expire else math.inf

    def __str__(self) -> str:
        period = self.calendar or _WORDS.get(self.expire) or grammar.write_period(self.expire) or "0"
        burst = "" if self.burst == self.limit else f" burst {self.burst}"
        return f"{self.limit}/{period}{burst}"

    def __repr__(self) -> str:
        return f"Rate.parse({str(self)!r})"


def _check_count(what: str, count: object, least: int) -> None:
    if not isinstance(count, int) or isinstance(count, bool):
        raise ValueError(f"the {what} must be a whole number, not {count!r}")
    if not least <= count <= MAX_COUNT:
        raise ValueError(f"the {what} must be between {least} and {MAX_COUNT:,}")


def _milliseconds(spans: dict[int, float]) -> int:
    total = Fraction(0)
    for size, count in spans.items():
        if type(count) is int and count == 0:
            continue
        if not isinstance(count, (int, float)) or isinstance(count, bool) or not 0 <= count < math.inf:
            raise ValueError(f"the period must be a positive number, not {count!r}")
        total += Fraction(count) * size
    if total > MAX_PERIOD:
        raise ValueError("the period is longer than 10 years")
    # The tolerance is for floats such as 0.1, which are not quite what was typed.
    if abs(total - round(total)) > total / 10**12:
        raise ValueError("the period is not a whole number of milliseconds")
    return round(total)


UNLIMITED = Rate()
Rate.__module__ = "drf_throttles.rates"  # the name in pickles, which other releases must be able to load


def parse_rates(text: str) -> tuple[Rate, ...]:
    """Return a `Rate` for each limit in `text`, such as "60/min; 1000/day". Bad text raises ValueError."""
    if not isinstance(text, str):
        raise TypeError(f"A rate to parse must be a string, not {text!r}.")
    try:
        lowered = text.lower()
        if " from " in lowered:  # each customer may have a start of their own, which would only crowd out the rest
            return _parse(text)
        return _parse_again(text if "calendar" in lowered else lowered)
    except ValueError as cause:
        raise ValueError(
            f"Invalid rate {text[: grammar.MAX_TEXT]!r}: {cause}. "
            "Write it like '100/min', '10/5s burst 20' or '60/min; 1000/day'."
        ) from None


def _parse(text: str) -> tuple[Rate, ...]:
    return tuple([_rate(*reading) for reading in grammar.read(text)])


_parse_again = lru_cache(maxsize=512)(_parse)


def _rate(limit: int, period: int | Calendar, burst: int | None) -> Rate:
    if isinstance(period, int):
        return Rate(limit, milliseconds=period, burst=burst) if limit or period else Rate(burst=burst)
    _check_count("limit", limit, 0)
    rate = object.__new__(Rate)
    vars(rate).update(limit=limit, expire=_USUAL_LENGTHS[period.unit], burst=limit, calendar=period)
    return rate


def per_calendar(unit: str, limit: int, *, start: date | None = None, zone: str | ZoneInfo | None = None) -> Rate:
    """Return a `Rate` whose count starts afresh when a calendar period turns.

    Args:
        unit: "day", "week", "month" or "year".
        limit: How many units each period allows.
        start: A date or datetime on which a period begins, such as a customer's billing date. By default, periods
            begin at midnight, on Monday, or on the first of the month or year.
        zone: The time zone whose clocks to follow, or its name. The default is UTC.
    """
    return _rate(limit, make_calendar(unit, start, zone), None)


def per_duration(duration: timedelta, limit: int, burst: int | None = None) -> Rate:
    """Return the `Rate` of `limit` units per `duration`. `burst` is the most at once, by default `limit`."""
    return Rate(limit, milliseconds=duration / timedelta(milliseconds=1), burst=burst)


def per_sec(limit: int, burst: int | None = None) -> Rate:
    """Return the `Rate` of `limit` units a second. `burst` is the most at once, by default `limit`."""
    return Rate(limit, seconds=1, burst=burst)


def per_min(limit: int, burst: int | None = None) -> Rate:
    """Return the `Rate` of `limit` units a minute. `burst` is the most at once, by default `limit`."""
    return Rate(limit, minutes=1, burst=burst)


def per_hour(limit: int, burst: int | None = None) -> Rate:
    """Return the `Rate` of `limit` units an hour. `burst` is the most at once, by default `limit`."""
    return Rate(limit, hours=1, burst=burst)


def per_day(limit: int, burst: int | None = None) -> Rate:
    """Return the `Rate` of `limit` units in 24 hours. `burst` is the most at once, by default `limit`."""
    return Rate(limit, days=1, burst=burst)


def per_week(limit: int, burst: int | None = None) -> Rate:
    """Return the `Rate` of `limit` units in 7 days. `burst` is the most at once, by default `limit`."""
    return Rate(limit, weeks=1, burst=burst)
