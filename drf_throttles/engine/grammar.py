"""Rate text to numbers, and periods back to text."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import NamedTuple

from .calendars import Calendar, read_calendar

MAX_TEXT = 200

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

_SPELLINGS = {
    1: "ms msec msecs milli millis millisecond milliseconds",
    SECOND: "s sec secs second seconds secondly",
    MINUTE: "m min mins minute minutes minutely",
    HOUR: "h hr hrs hour hours hourly",
    DAY: "d day days daily",
    WEEK: "w wk wks week weeks weekly",
    30 * DAY: "mo mos mon mth mths month months monthly",
    365 * DAY: "y yr yrs year years yearly",
}
_UNITS = {word: ms for ms, words in _SPELLINGS.items() for word in words.split()}
_SIZES = {"b": 1, "byte": 1, "bytes": 1}
for _power, _letter in enumerate("kmgt", start=1):
    _SIZES[f"{_letter}b"] = 1000**_power
    _SIZES[f"{_letter}ib"] = 1024**_power

# A comma separates two rates unless it groups the digits of a number.
_SEPARATOR = re.compile(r";|(?<!\d),|,(?!\d{3}(?!\d))")
_SLASH = re.compile(r"/|\bper\b")
_CALENDAR = re.compile(r"([^/]*?)(?:/|\bper\b)\s*calendar\b(.*)", re.IGNORECASE | re.DOTALL)
_COUNT = re.compile(r"(\d{1,3}(?:,\d{3})+|\d+(?:_\d+)*)(\.\d+)?\s*([a-z]*)")
_SPAN = re.compile(r"(\d+(?:\.\d+)?)?\s*([a-z]+)\s*")


class Reading(NamedTuple):
    limit: int
    period: int | Calendar  # milliseconds, unless it is a calendar
    burst: int | None


def read(text: str) -> list[Reading]:
    if len(text) > MAX_TEXT:
        raise ValueError(f"it is longer than {MAX_TEXT} characters")
    if not text.isascii():
        raise ValueError("it has a character that is not ASCII")
    return [_rate(part) for part in _SEPARATOR.split(text)]


def _rate(text: str) -> Reading:
    if match := _CALENDAR.fullmatch(text):  # before it is lower-cased, and split at the slash of a zone's name
        return Reading(_count(match[1].strip().lower(), "limit"), read_calendar(match[2]), None)
    text, has_burst, burst = text.lower().partition("burst")
    count, *periods = (side.strip() for side in _SLASH.split(text))
    if len(periods) > 1:
        raise ValueError("it has two periods; separate rates with ';'")
    limit = _count(count, "limit")
    period = _period(periods[0] if periods else "")
    return Reading(limit, period, _count(burst.strip(), "burst") if has_burst else None)


def _count(text: str, what: str) -> int:
    if not text:
        raise ValueError(f"the {what} is missing")
    if text.isdigit():
        return int(text)
    if text.startswith("-"):
        raise ValueError(f"the {what} is negative")
    match = _COUNT.fullmatch(text)
    if match:
        whole, decimals, size = match.groups("")
        if size and size not in _SIZES:
            raise ValueError(f"{size!r} is not a size such as kB, MB or GiB")
        count = Fraction(re.sub("[,_]", "", whole) + decimals) * _SIZES.get(size, 1)
        # Without a size, "1.000" is one to some readers and a thousand to others.
        if count.denominator == 1 and (size or not decimals):
            return int(count)
    raise ValueError(f"the {what} is not a whole number in digits")


def _period(text: str) -> int:
    if not text:
        raise ValueError("the period is missing")
    if text == "0":
        return 0
    total, position = Fraction(0), 0
    while position < len(text):
        match = _SPAN.match(text, position)
        if not match:
            raise ValueError("the period is not a positive number and a unit")
        number, unit = match.groups()
        if unit not in _UNITS:
            raise ValueError(f"{unit!r} is not a unit: use ms, s, min, hour, day, week, month or year")
        if number is None and match.span() != (0, len(text)):
            raise ValueError("each unit of a compound period needs a number")
        total += Fraction(number or 1) * _UNITS[unit]
        position = match.end()
    if total == 0:
        raise ValueError("the period is zero")
    if total.denominator != 1:
        raise ValueError("the period is not a whole number of milliseconds")
    return int(total)


def write_period(ms: int) -> str:
    """Spell a period, such as "5m30s". Stored keys hold this text, so it must not change."""
    text = ""
    for size, unit in (DAY, "d"), (HOUR, "h"), (MINUTE, "m"), (SECOND, "s"), (1, "ms"):
        count, ms = divmod(ms, size)
        if count:
            text += f"{count}{unit}"
    return text
