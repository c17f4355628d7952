"""The record of refusals: a process's notes in bounded memory, adding them to the table, and reading one client's."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timezone
from hashlib import blake2b
from itertools import takewhile
from typing import NamedTuple

from django.db import transaction
from django.db.models import Q, QuerySet, Sum

from ..conf import get_settings
from ..engine.rates import Rate
from ..engine.records import MICROS, Answer, Barred, closest_of
from ..features.overrides import override_clock
from ..inspection.description import rates_in_words
from ..pipeline.identity import counted_address
from ..pipeline.records import Claim
from ..pipeline.throttle import Meter
from ..stores.base import digest
from ..stores.runtime.forks import after_fork, fork_safe_lock
from .models import MAX_TEXT, Kind, Refusal, database, with_zone
from .tally import storable
from .targets import Target, login_names_of

KEPT = 7 * 86400  # seconds
ROWS_A_MINUTE = 200  # from all processes. A cap on the whole table would let a flood push out last week
NOTES = 1000  # in a process, between two saves
OMITTED = "omitted"  # the cause of a minute's one further row, which counts what found no room
NO_USER_YET = (
    "A refusal before authentication has no user, and is listed here only if it was for their name at a login. "
    "Look up their address too."
)


class Subject(NamedTuple):
    """What tells one row from another."""

    minute: int
    cause: str
    scope: str = ""
    identity: str = ""
    user: str = ""
    address: str = ""

    @property
    def key(self) -> str:
        return blake2b(ascii(tuple(self)).encode(), digest_size=16).hexdigest()


@dataclass(slots=True)
class Note:
    count: int = 0
    rates: tuple[Rate, ...] = ()  # the limit that refused last; none for a block
    meter: Meter = Meter()  # noqa: RUF009 - a tuple
    route: str = ""


class Notebook:
    """What this process has refused since it last saved."""

    def __init__(self) -> None:
        self._lock = fork_safe_lock()
        self._notes: dict[Subject, Note] = {}
        after_fork(self._leave_to_parent)

    def add(self, claim: Claim, identity: str, outcome: str) -> None:
        if outcome == "unavailable":  # a 503, which says nothing about the client
            return
        request, answer = claim.request, closest_of(claim.answers)
        cause = _cause(claim, answer, outcome)
        # Asking for `request.user` would authenticate a request that is being refused.
        pk = getattr(getattr(request, "__dict__", {}).get("_user"), "pk", None)
        address = counted_address(getattr(request, "META", {}), get_settings())
        names = (_as_kept(str(name)) for name in (identity, "" if pk is None else pk, address or ""))
        subject = Subject(_now() // 60 * 60, cause, storable(str(claim.scope or "")), *names)
        route = getattr(getattr(request, "resolver_match", None), "route", None)
        with self._lock:
            if subject not in self._notes and len(self._notes) >= NOTES:
                self._notes.setdefault(Subject(subject.minute, OMITTED), Note()).count += 1
                return
            note = self._notes.setdefault(subject, Note())
            note.count += 1
            note.rates, note.meter = () if cause == "block" else (answer.entry.rule.rate,), claim.plan.meter
            if isinstance(route, str):
                note.route = "/" + route.removeprefix("^").removesuffix("$")

    def take(self) -> dict[Subject, Note]:
        """All since the last call."""
        with self._lock:
            notes, self._notes = self._notes, {}
        return notes

    def _leave_to_parent(self) -> None:
        self._notes = {}


def _as_kept(name: str) -> str:
    """One client's name that the database's character set lacks would lose everyone's refusals."""
    return storable(name) if name.isascii() else digest(name)


def _cause(claim: Claim, answer: Answer, outcome: str) -> str:
    if outcome == "blocked":
        return "block"
    if not claim.plan.enforces:  # the request was served
        return "shadow"
    return "ban" if isinstance(answer, Barred) else "limit"


def _now() -> int:
    return override_clock() // MICROS


def save(notes: dict[Subject, Note]) -> None:
    for minute in sorted({subject.minute for subject in notes}):
        _save_minute(minute, [(subject, note) for subject, note in notes.items() if subject.minute == minute])


def _save_minute(minute: int, notes: list[tuple[Subject, Note]]) -> None:
    table, omitted = Refusal.objects.using(database()), Subject(minute, OMITTED)
    table.get_or_create(key=omitted.key, defaults=omitted._asdict())
    # If not all fit, users come first, and then those who were refused most.
    notes.sort(key=lambda pair: (not pair[0].user, -pair[1].count))
    with transaction.atomic(database()):
        table.filter(key=omitted.key).update(minute=minute)  # locks the minute, on SQLite too
        rows = {row.key: row for row in table.filter(minute=minute)}
        changed = set()
        for subject, note in notes:
            if subject.key not in rows and len(rows) <= ROWS_A_MINUTE:
                rows[subject.key] = Refusal(key=subject.key, **subject._asdict())
            row = rows.get(subject.key, rows[omitted.key])
            row.count += note.count
            if row.cause != OMITTED:
                row.limit = rates_in_words(note.rates, note.meter)[:MAX_TEXT] if note.rates else ""
                row.route = note.route[:MAX_TEXT]
            changed.add(row.key)
        table.bulk_update([rows[key] for key in changed if rows[key].pk], ["count", "limit", "route"])
        table.bulk_create([row for row in rows.values() if not row.pk])


def delete_old() -> None:
    old = Refusal.objects.using(database()).filter(minute__lte=_now() - KEPT - 60)
    if old.exists():  # on SQLite even a delete of nothing holds up other writers
        old.delete()


class Line(NamedTuple):
    """A client's refusals for one cause, in one scope and minute, from all of its addresses and credentials."""

    minute: datetime
    scope: str
    cause: str  # "limit", "ban", "block" or "shadow"
    refused: int
    limit: str
    route: str

    @property
    def when(self) -> str:
        return with_zone(self.minute, "%Y-%m-%d %H:%M")


class Record(NamedTuple):
    lines: list[Line]  # the newest first
    omitted: int  # anyone's refusals that found no room in that time
    caveat: str  # which of this client's refusals may be under another name

    @property
    def warning(self) -> str:
        if not self.omitted:
            return ""
        return (
            f"The cap of {ROWS_A_MINUTE} rows a minute was hit in this time, and {self.omitted} refusals were not "
            "recorded. Some may be this client's."
        )


def record_of(target: Target, scope: str | None, seconds: int = KEPT) -> Record:
    recent = Refusal.objects.using(database()).filter(minute__gt=_now() - seconds - 60)
    lines: dict[tuple[int, str, str], Line] = {}
    for row in _rows_of(target, recent.exclude(cause=OMITTED).order_by("-minute", "pk")):
        if scope in (None, row.scope):
            place, minute = (row.minute, row.scope, row.cause), datetime.fromtimestamp(row.minute, timezone.utc)
            count = row.count + (lines[place].refused if place in lines else 0)
            lines[place] = Line(minute, row.scope, row.cause, count, row.limit, row.route)
    omitted = recent.filter(cause=OMITTED).aggregate(sum=Sum("count"))["sum"] or 0
    return Record(list(lines.values()), omitted, NO_USER_YET if target.kind == Kind.USER else "")


def _rows_of(target: Target, rows: QuerySet[Refusal]) -> Iterator[Refusal]:
    """The database narrows them down, and Python has the last word, since MySQL and MariaDB ignore case."""
    if target.kind == Kind.USER:
        user, accounts = _as_kept(target.text), login_names_of(target)
        rows = rows.filter(Q(user=user) | Q(identity__in=[account for _, account in accounts]))
        return (row for row in rows if row.user == user or (row.scope, row.identity) in accounts)
    if target.kind == Kind.IDENTITY:
        names = _as_kept(target.text), digest(target.text), *target.accounts  # a secret was kept as a digest
        return (row for row in rows.filter(identity__in=names) if row.identity in names)
    if target.kind == Kind.NETWORK:
        network = ipaddress.ip_network(target.text)
        if "/" not in target.text:
            return iter(rows.filter(Q(address=target.text) | Q(identity=target.text)))
        rows = rows.exclude(address="").filter(address__startswith=_common_start(network))
        return (row for row in rows.iterator() if ipaddress.ip_network(row.address).overlaps(network))
    return rows.iterator()


def _common_start(network: ipaddress.IPv4Network | ipaddress.IPv6Network) -> str:
    """How every counted address that overlaps the network begins, so that a week's rows need not all be read."""
    if network.version == 4:
        return "".join(f"{part}." for part in network.network_address.packed[: min(network.prefixlen // 8, 3)])
    whole = min(network.prefixlen, get_settings().IPV6_PREFIX, 112) // 16
    groups = [group.lstrip("0") for group in network.network_address.exploded.split(":")[:whole]]
    return "".join(f"{group}:" for group in takewhile(bool, groups))  # a zero may be written as "::"
