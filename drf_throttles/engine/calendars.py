"""Calendar periods: when a day, week, month or year begins and ends, in any zone and from any start."""

from __future__ import annotations

import re
from calendar import monthrange
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

_DAYS = {"day": 1, "week": 7}
_MONTHS = {"month": 1, "year": 12}
_USUAL_START = datetime(2001, 1, 1)  # a Monday

_WORDS = re.compile(r"\s*(\w*)(?:\s+in\s+(\S+))?(?:\s+from\s+(\S+(?: \d\S*)?))?(?:\s+in\s+(\S+))?\s*", re.IGNORECASE)
_START = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(?:\.\d+)?(Z|[+-]\d\d:\d\d)?)?")


class Period(NamedTuple):
    """In seconds since the epoch. `phase` tells apart two periods of one unit that overlap but begin differently."""

    start: int
    end: int
    phase: int


class Calendar(NamedTuple):
    unit: str
    start: datetime | None  # as the zone's clocks showed it
    zone: str | None

    def period_at(self, now: int) -> Period:
        zone, first = _zone(self.zone), self.start or _USUAL_START
        local = datetime.fromtimestamp(now, zone)
        if self.unit in _DAYS:
            number = (local.toordinal() - first.toordinal()) // _DAYS[self.unit]
        else:
            number = ((local.year - first.year) * 12 + local.month - first.month) // _MONTHS[self.unit]
        while (start := _instant(self._turn(first, number), zone)) > now:
            number -= 1
        while (end := _instant(self._turn(first, number + 1), zone)) <= now:
            number, start = number + 1, end
        return Period(start, end, self._phase(start))

    def _turn(self, first: datetime, number: int) -> datetime:
        """The wall time at which the period of this number begins."""
        if self.unit in _DAYS:
            return first + timedelta(number * _DAYS[self.unit])
        year, month = divmod(first.year * 12 + first.month - 1 + number * _MONTHS[self.unit], 12)
        day = first.day if first.day <= 28 else min(first.day, monthrange(year, month + 1)[1])
        return first.replace(year, month + 1, day)

    def _phase(self, start: int) -> int:
        if self.unit in _DAYS:
            return start % (_DAYS[self.unit] * 86_400)
        # A day ahead, so that months which begin at midnight east of Greenwich all have one phase.
        moment = datetime.fromtimestamp(start + 86_400, timezone.utc)
        day = moment.day + (32 * moment.month if self.unit == "year" else 0)
        return day * 86_400 + start % 86_400

    def __str__(self) -> str:
        text = f"calendar {self.unit}"
        if self.start:
            text += f" from {self.start.isoformat().removesuffix(':00').removesuffix('T00:00')}"
        return f"{text} in {self.zone}" if self.zone else text


def _instant(wall: datetime, zone: tzinfo) -> int:
    """The first moment at which the zone's clocks show `wall`, or have jumped past it."""
    late = int(wall.replace(tzinfo=zone).timestamp())
    if zone is timezone.utc:
        return late
    early = int(wall.replace(tzinfo=zone, fold=1).timestamp())
    while early < late:  # only in a gap
        middle = (early + late) // 2
        if datetime.fromtimestamp(middle, zone).replace(tzinfo=None) >= wall:
            late = middle
        else:
            early = middle + 1
    return late


def make_calendar(unit: object, start: object, zone: object) -> Calendar:
    if not isinstance(unit, str) or not (unit in _DAYS or unit in _MONTHS):
        raise ValueError(f"{unit!r} is not a calendar period: use day, week, month or year")
    name = "UTC" if zone is None or zone is timezone.utc else getattr(zone, "key", zone)
    if not isinstance(name, str):
        raise ValueError(f"the zone must be a name such as 'Europe/Paris', not {zone!r}")
    place = _zone(name)
    return Calendar(unit, None if start is None else _wall_time(start, place), getattr(place, "key", None))


def _wall_time(start: object, zone: tzinfo) -> datetime:
    if not isinstance(start, date) or not 1 < start.year < 9999:
        raise ValueError(f"the start must be a date or a datetime from the year 2 to 9998, not {start!r}")
    if not isinstance(start, datetime):
        return datetime(start.year, start.month, start.day)
    local = start if start.tzinfo is None else start.astimezone(zone)
    return datetime(local.year, local.month, local.day, local.hour, local.minute, local.second)


@lru_cache(maxsize=1024)
def _zone(name: str | None) -> tzinfo:
    if name is None or name.upper() == "UTC":
        return timezone.utc
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    if known := _zone_names().get(name.lower()):
        return ZoneInfo(known)
    raise ValueError(f"{name!r} is not a known time zone, such as 'Europe/Paris'")


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def read_calendar(text: str) -> Calendar:
    """Read what follows the word "calendar" in a rate."""
    match = _WORDS.fullmatch(text)
    if match is None or (match[2] and match[4]):
        if "burst" in text.lower():
            raise ValueError("a calendar rate cannot have a burst")
        raise ValueError("a calendar period reads like 'calendar month from 2026-01-31 in Europe/Paris'")
    return make_calendar(match[1].lower(), match[3] and _read_start(match[3]), match[2] or match[4])


def _read_start(text: str) -> datetime:
    match = _START.fullmatch(text.upper())
    if match is None:
        raise ValueError(f"the start {text!r} is not a date such as 2026-01-31 or 2026-01-31T09:30")
    day, time, offset = match.groups("")
    try:
        return datetime.fromisoformat(f"{day}T{time or '00:00'}{'+00:00' if offset == 'Z' else offset}")
    except ValueError as error:
        raise ValueError(f"the start {text!r} is an impossible date: {error}") from None
