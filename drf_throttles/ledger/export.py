"""`Usage` rows as CSV or JSON, a line at a time."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Iterator
from datetime import datetime, timezone

from django.db.models import QuerySet
from django.utils.timezone import is_naive, make_aware

from .models import Usage, database, moment

FIELDS = ("scope", "identity", "starts", "ends", "limit", "used", "from_credits", "overage", "waived")
BATCH = 2000

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # and their full-width forms

Row = list[str | int]


def periods(scope: str | None, since: datetime | None, until: datetime | None) -> QuerySet[Usage]:
    """Those that end after `since`, and no later than `until`. So exports that adjoin have each period once."""
    found = Usage.objects.using(database()).all()
    if scope is not None:
        found = found.filter(scope=scope)
    if since:
        found = found.filter(ends__gt=moment(since.timestamp()))
    if until:
        found = found.filter(ends__lte=moment(until.timestamp()))
    return found


def rows(found: QuerySet[Usage], scope: str | None) -> Iterator[Row]:
    """In batches by primary key, since MySQL and PgBouncer have no cursor that streams."""
    last = 0
    while batch := list(found.filter(pk__gt=last).order_by("pk").values_list("pk", *FIELDS)[:BATCH]):
        last = batch[-1][0]
        for _, *values in batch:
            if scope in (None, values[0]):  # MySQL's own comparison ignores case
                yield [_in_utc(value) if isinstance(value, datetime) else value for value in values]


def _in_utc(time: datetime) -> str:
    return (make_aware(time) if is_naive(time) else time).astimezone(timezone.utc).isoformat()


def as_csv(found: Iterable[Row]) -> Iterator[str]:
    yield ",".join(FIELDS)
    for row in found:
        line = io.StringIO()
        # Text is quoted, or a spreadsheet that splits at semicolons would find a formula inside an identity.
        csv.writer(line, quoting=csv.QUOTE_NONNUMERIC, lineterminator="").writerow(map(_inert, row))
        yield line.getvalue()


def _inert(value: str | int) -> str | int:
    """A spreadsheet would run a client's text that looks like a formula. After an apostrophe it is only text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value


def as_json(found: Iterable[Row]) -> Iterator[str]:
    yield "["
    for place, row in enumerate(found):
        yield ("," if place else " ") + json.dumps(dict(zip(FIELDS, row, strict=True)))
    yield "]"
