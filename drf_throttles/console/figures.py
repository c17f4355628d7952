"""The traffic of all processes: adding one's tally to the table, and reading the last hour or day."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import QuerySet

from ..conf import get_settings
from .models import Figures, database
from .tally import Sketch, Traffic

MINUTE, ROW, HOUR, DAY = 60, 600, 3600, 86400
ROOM = 300  # clients in each list of a row


class Bar(NamedTuple):
    start: int
    allowed: int
    refused: int


class Heavy(NamedTuple):
    scope: str
    identity: str
    requests: int
    refused: int


def share(scopes: Mapping[str, Traffic]) -> None:
    now = int(time.time())
    start, minute = now - now % ROW, now % ROW // MINUTE
    rows, zeros = Figures.objects.using(database()), [0] * (ROW // MINUTE)
    for scope, traffic in scopes.items():
        rows.only("pk").get_or_create(start=start, scope=scope, defaults={"allowed": zeros, "refused": zeros})
        with transaction.atomic(database()):
            rows.filter(start=start, scope=scope).update(start=start)  # locks it, on SQLite too
            row = rows.get(start=start, scope=scope)
            row.allowed[minute] += traffic.allowed
            row.refused[minute] += traffic.refused
            row.heaviest = _merged(row.heaviest, traffic.heaviest)
            row.most_refused = _merged(row.most_refused, traffic.most_refused)
            row.save(using=database())


def _merged(stored: Mapping[str, Any], new: Sketch) -> dict[str, Any]:
    sketch = Sketch(ROOM, stored)
    for name, count in new.counts().items():
        sketch.add(name, count)
    return sketch.stored()


def delete_old() -> None:
    old = Figures.objects.using(database()).filter(start__lte=time.time() - DAY)
    if old.exists():  # on SQLite even a delete of nothing holds up other writers
        old.delete()


def _rows(span: int, scope: str | None = None) -> QuerySet[Figures]:
    """Whole rows, so up to ten minutes more than an hour."""
    rows = Figures.objects.using(database()).filter(start__gt=time.time() - min(span + ROW, DAY))
    return rows if scope is None else rows.filter(scope=scope)


def history(span: int, step: int) -> dict[str, list[Bar]]:
    """Each scope's traffic in the last `span` seconds, in bars of `step`."""
    first = int(time.time()) // step * step + step - span
    allowed, refused = Counter[tuple[str, int]](), Counter[tuple[str, int]]()
    for scope, start, passed, stopped in _rows(span).values_list("scope", "start", "allowed", "refused"):
        for minute in range(ROW // MINUTE):
            bar = scope, (start + minute * MINUTE) // step * step
            allowed[bar] += passed[minute]
            refused[bar] += stopped[minute]
    return {
        scope: [Bar(start, allowed[scope, start], refused[scope, start]) for start in range(first, first + span, step)]
        for scope in sorted({scope for scope, _ in allowed})
    }


def top(span: int, count: int, scope: str | None = None) -> tuple[list[Heavy], list[Heavy]]:
    """The heaviest clients, and the most refused. A client comes once for each of its scopes."""
    requests, refused = _totals(span, scope)
    heaviest, most_refused = (
        [Heavy(*client, requests[client], refused[client]) for client, _ in total.most_common(count)]
        for total in (requests, refused)
    )
    return heaviest, most_refused


def top_in_all_scopes(span: int, count: int, scope: str | None = None) -> list[Heavy]:
    """Every scope's figures for the identities that are heaviest or most refused when their scopes are added up."""
    requests, refused = _totals(span, scope)
    wanted: set[str] = set()
    for total in requests, refused:
        sums = Counter[str]()
        for (_, identity), seen in total.items():
            sums[identity] += seen
        wanted.update(identity for identity, _ in sums.most_common(count))
    return [Heavy(*client, seen, refused[client]) for client, seen in requests.most_common() if client[1] in wanted]


def _totals(span: int, scope: str | None) -> tuple[Counter[tuple[str, str]], Counter[tuple[str, str]]]:
    """The requests and the refusals of each scope and identity."""
    requests, refused = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    rows = _rows(span, scope).values_list("scope", "heaviest", "most_refused") if get_settings().TOP_CLIENTS else ()
    for name, *lists in rows:
        for total, stored in zip((requests, refused), lists, strict=True):
            for identity, seen in Sketch(ROOM, stored).counts().items():
                total[name, identity] += seen
    return requests | refused, refused  # a client may have stayed in only the one list


def has_listed(identity: str, scope: str) -> bool:
    lists = _rows(DAY, scope).values_list("heaviest", "most_refused")
    return any(identity in Sketch(ROOM, stored).counts() for pair in lists for stored in pair)
