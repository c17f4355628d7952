"""What a server's response headers say about waiting. Junk reads as nothing, and never raises."""

from __future__ import annotations

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime

# A reset given as a number is told apart by its size.
MAX_SPAN = 1e8  # three years, or 1973 as a moment
MAX_EPOCH_SECONDS = 1e11
MAX_EPOCH_MILLISECONDS = 1e14

_GO_UNITS = {"h": 3600, "m": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "\u00b5s": 1e-6, "ns": 1e-9}

_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_GO_PART = re.compile(rf"({_NUMBER.pattern})(ms|us|\u00b5s|ns|h|m|s)")
_GO_DURATION = re.compile(rf"(?:{_GO_PART.pattern})+")
_ISO_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(\.\d+)?(?:Z|([+-]\d\d):?(\d\d)?)?", re.A | re.I)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,", re.I)
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"?')
# A unit may come before "remaining" or after it: acme-ratelimit-tokens-remaining, x-ratelimit-remaining-tokens.
_REMAINING = re.compile(r"(?=.*rate-?limit)(.+)-remaining(-.+)?")


class Headers:
    """One response's headers. Where several waits are given, the longest counts."""

    def __init__(self, lines: Iterable[tuple[str, str]]) -> None:
        self._fields: dict[str, str] = {}
        for name, value in lines:
            name = name.lower()
            self._fields[name] = f"{self._fields[name]},{value}" if name in self._fields else str(value)

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def retry_after(self) -> float:
        """The seconds that Retry-After asks for, or 0."""
        waits = (_number(text) or self._until(_moment(text)) for text in self._values("retry-after"))
        return max(waits, default=0)

    def exhausted_for(self) -> float:
        """The seconds until every quota that has nothing left is reset, or 0."""
        longest = max(map(self._reset, self._resets_of_empty_quotas()), default=0)
        age = _number(self._fields.get("age", "").strip()) or 0  # a cache repeats what was true a while ago
        return max(longest - age, 0)

    def _resets_of_empty_quotas(self) -> Iterator[str]:
        for name in self._fields:
            if match := _REMAINING.fullmatch(name):
                family, unit = match.groups("")
                # A span needs no clock, so it is the more exact.
                spans = [text for text in self._values(f"{family}-reset-after{unit}") if _number(text) is not None]
                yield from _where_empty(self._values(name), spans or self._values(f"{family}-reset{unit}"))

        # A policy's name may hold anything, and is of no use here.
        members = _QUOTED.sub('""', self._fields.get("ratelimit", "")).lower().split(",")
        policies = [dict(_pair(part) for part in member.split(";")) for member in members]
        for left, reset in ("r", "t"), ("a", "w"):  # the IETF's draft 12 renames both
            yield from (policy.get(reset, "") for policy in policies if _number(policy.get(left, "")) == 0)
        # The older form, "limit=20, remaining=0, reset=7", spreads one quota over three members.
        remainders = [policy["remaining"] for policy in policies if "remaining" in policy]
        yield from _where_empty(remainders, [policy["reset"] for policy in policies if "reset" in policy])

    def _reset(self, text: str) -> float:
        number = _number(text)
        if number is None:
            return _go_duration(text) or self._until(_moment(text))
        if number < MAX_SPAN:
            return number
        if number < MAX_EPOCH_SECONDS:
            return self._until(number)
        return self._until(number / 1000) if number < MAX_EPOCH_MILLISECONDS else 0

    def _until(self, moment: float | None) -> float:
        if moment is None:
            return 0
        # Against the server's own clock where it gives one, since ours may differ.
        now = _moment(self._values("date")[0])
        return max(moment - (time.time() if now is None else now), 0)

    def _values(self, name: str) -> list[str]:
        """A header's comma-separated values. The comma after a date's weekday separates nothing."""
        return [text.strip() for text in _WEEKDAY.sub("", self._fields.get(name, "")).split(",")]


def _where_empty(remainders: Sequence[str], resets: Sequence[str]) -> Sequence[str]:
    """The resets that go with a remainder of 0. Lists of one length describe one quota in each place."""
    empty = [_number(text) == 0 for text in remainders]
    if len(empty) == len(resets):
        return [reset for reset, is_empty in zip(resets, empty, strict=True) if is_empty]
    return resets if any(empty) else ()


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    return name.strip(), value.strip()


def _number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) else None


def _go_duration(text: str) -> float | None:
    if not _GO_DURATION.fullmatch(text):
        return None
    seconds = sum(float(count) * _GO_UNITS[unit] for count, unit in _GO_PART.findall(text))
    return seconds if seconds < MAX_SPAN else None


def _moment(text: str) -> float | None:
    """Epoch seconds of an ISO 8601 or HTTP date. One without a zone is in UTC."""
    try:
        if match := _ISO_MOMENT.fullmatch(text):
            # In parts, since Python 3.10 reads neither "Z" nor most fractions.
            start, fraction, hours, minutes = match.groups()
            moment = datetime.fromisoformat(f"{start}{hours or '+00'}:{minutes or '00'}")
            return moment.timestamp() + float(fraction or 0)
        moment = parsedate_to_datetime(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()
    except (ValueError, OverflowError, IndexError):
        return None
