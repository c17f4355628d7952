"""The ways in which logs write a time, as microseconds since the epoch."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone, tzinfo

from .memo import Memo

SECOND = 1_000_000
_LATEST = 7_258_118_400 * SECOND  # the year 2200: anything later is junk, and may not fit a calendar

_MONTHS = {name: index for index, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_ZONE = r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
_SHAPES = [
    re.compile(rf"\[?(?P<day>\d\d?)/(?P<month>[a-z]{{3}})/(?P<year>\d{{4}})[: ]{_CLOCK}{_ZONE}\]?", re.I),
    re.compile(rf"(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d)[T \t]{_CLOCK}{_ZONE}", re.I),
    re.compile(rf"[a-z]{{3}} (?P<month>[a-z]{{3}}) +(?P<day>\d\d?) {_CLOCK} (?P<year>\d{{4}}){_ZONE}", re.I),
]
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")
_EPOCH = re.compile(r"(\d{9,19})(?:\.(\d+))?", re.ASCII)
_FINER_THAN_SECONDS = re.compile(r"[.,]\d|\d{12}")

# Each spelling that `Times` reads, as a pattern with no groups, to find a time within a line.
_WITH_FRACTIONS = "|".join(shape.pattern for shape in _SHAPES).replace(_CLOCK, _CLOCK + r"(?:[.,]\d{1,9})?")
ANY_TIME = "(?i:" + re.sub(r"\?P<\w+>", "?:", _WITH_FRACTIONS) + r")|\d{9,19}(?:\.\d{1,9})?"


class Times:
    """Reads times. `zone` is that of the times that name none; without it they are taken as UTC."""

    def __init__(self, zone: tzinfo | None = None) -> None:
        self.zone = zone
        self.assumed_utc = False
        self.of_text = Memo(self._of_text, 1 << 19).__getitem__
        self._of_whole = Memo(self._of_date, 1 << 19).__getitem__

    def of_value(self, value: object) -> int | None:
        """A time from JSON, where it may be a number."""
        if isinstance(value, float):
            return _of_epoch(f"{value:.6f}")
        return self.of_text(str(value)) if isinstance(value, (str, int)) else None

    def _of_text(self, text: str) -> int | None:
        if ":" not in text:
            return _of_epoch(text)
        fraction = _FRACTION.search(text)
        if not fraction:
            return self._of_date(text)
        whole = self._of_whole(text[: fraction.start()] + text[fraction.end() :])
        return None if whole is None else whole + int(fraction[1][:6].ljust(6, "0"))

    def _of_date(self, text: str) -> int | None:
        for shape in _SHAPES:
            if found := shape.fullmatch(text.strip()):
                break
        else:
            return None
        year, day, hour, minute, second = map(int, found.group("year", "day", "hour", "minute", "second"))
        try:
            month = _MONTHS.get(found["month"].lower()) or int(found["month"])
            leap = second == 60
            moment = datetime(year, month, day, hour, minute, second - leap, tzinfo=self._zone(found["zone"]))
        except ValueError:
            return None
        time = int(moment.timestamp()) * SECOND
        return time if 0 < time < _LATEST else None

    def _zone(self, text: str | None) -> tzinfo:
        if text is None:
            self.assumed_utc = self.zone is None
            return self.zone or timezone.utc
        if text.isalpha():
            return timezone.utc
        offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
        return timezone(-offset if text[0] == "-" else offset)


def _of_epoch(text: str) -> int | None:
    """Seconds, milliseconds, microseconds or nanoseconds, which the number of digits tells apart."""
    found = _EPOCH.fullmatch(text)
    if not found:
        return None
    whole, fraction = found.groups("")
    seconds_digits = 10 if len(whole) % 3 == 1 else 9 if len(whole) % 3 == 0 else 11
    time = int((whole + fraction + "000000")[: seconds_digits + 6])
    return time if 0 < time < _LATEST else None


def is_whole(logged: object) -> bool:
    """Whether a time, as the log has it, is in whole seconds."""
    return not _FINER_THAN_SECONDS.search(str(logged))


def start_of(end: int, seconds: object, whole: bool = False) -> int:
    """When a request began, which is when a throttle sees it. With `whole`, the log's clock has no fractions."""
    try:
        took = float(seconds) if isinstance(seconds, (str, int, float)) else 0
    except (ValueError, OverflowError):
        return end
    if not 0 < took < 86_400:
        return end
    return end - (int(took) * SECOND if whole else round(took * SECOND))


def written(time: int, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    return datetime.fromtimestamp(time // SECOND, timezone.utc).strftime(pattern)
