"""What a replay found, and its JSON."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..engine.algorithms import BUCKET, Rule
from . import counting
from .counting import Tally, Traffic
from .times import SECOND

MAX_SLOTS = 150
COARSE = 10 * SECOND  # below this, a second is more than a tenth of what is measured

_SLOTS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, 86_400]


def slot_for(span: int) -> int:
    """A round length of time that cuts `span` into few enough bars."""
    least = span // (MAX_SLOTS * SECOND) + 1
    return SECOND * next((slot for slot in _SLOTS if slot >= least), (least // 86_400 + 1) * 86_400)


def period_name(rule: Rule) -> str:
    return str(rule.rate).partition("/")[2].partition(" burst")[0]


def needs_fractions(rule: Rule) -> bool:
    """Whether times in whole seconds are too coarse for it."""
    if rule.algorithm is BUCKET and rule.limit:
        return rule.period * rule.burst < COARSE * rule.limit
    return rule.period < COARSE


class Trial(NamedTuple):
    """One rate or scope, the traffic that it saw, and what it refused."""

    rate: str
    rules: Sequence[Rule]
    traffic: Traffic
    requests: Counter[int]  # by client
    tally: Tally
    scope: str | None = None


class Refused(NamedTuple):
    client: str
    requests: int
    refused: int
    peaks: list[int]  # one for each of the outcome's periods


@dataclass
class Outcome:
    rate: str
    scope: str | None
    periods: list[str]
    requests: int
    clients: int
    refused: int
    clients_refused: int
    top: list[Refused]
    slots: Mapping[int, int]

    @property
    def title(self) -> str:
        return self.rate if self.scope is None else f"{self.scope}: {self.rate}"


@dataclass
class Spread:
    """How many clients had each peak over one period, and the limits to mark among them."""

    period: str
    scope: str | None
    clients: Counter[int]  # by peak
    refused: Counter[int]  # those of them that one of `rates` refused, by peak
    rates: list[str]
    marks: dict[int, str]


class Suggestion(NamedTuple):
    period: str
    limits: dict[str, int]  # by share of clients


@dataclass
class Report:
    requests: int
    skipped: int
    clients: int
    first: int
    last: int
    slot: int
    notes: list[str]
    outcomes: list[Outcome] = field(default_factory=list)
    suggestion: Suggestion | None = None
    # Only the page needs these.
    slots: Counter[int] = field(default_factory=Counter)
    spreads: list[Spread] = field(default_factory=list)

    def as_json(self) -> dict[str, object]:
        rates = [
            {
                **({} if outcome.scope is None else {"scope": outcome.scope}),
                "rate": outcome.rate,
                "refused": outcome.refused,
                "clients_refused": outcome.clients_refused,
                "top": [
                    {"client": row.client, "requests": row.requests, "refused": row.refused} for row in outcome.top
                ],
            }
            for outcome in self.outcomes
        ]
        suggested = {"suggested": self.suggestion.limits} if self.suggestion else {}
        return {
            "requests": self.requests,
            "skipped": self.skipped,
            "clients": self.clients,
            "rates": rates,
            **suggested,
        }


def outcome_of(trial: Trial, names: Sequence[str], most: int, with_peaks: bool) -> Outcome:
    refused = trial.tally.clients
    top = heapq.nsmallest(most, refused, key=lambda client: (-refused[client], names[client]))
    rules = trial.rules if with_peaks and top else ()
    peaks = [counting.peaks(counting.only(trial.traffic, set(top)), rule) for rule in rules]
    return Outcome(
        rate=trial.rate,
        scope=trial.scope,
        periods=list(map(period_name, rules)),
        requests=trial.requests.total(),
        clients=len(trial.requests),
        refused=refused.total(),
        clients_refused=len(refused),
        top=[
            Refused(names[client], trial.requests[client], refused[client], [peak.get(client, 0) for peak in peaks])
            for client in top
        ],
        slots=trial.tally.slots,
    )


class Mark(NamedTuple):
    scope: str | None
    traffic: Traffic
    rule: Rule
    limit: int
    label: str
    trial: Trial | None = None  # a suggestion has none


def spreads_of(marks: Iterable[Mark]) -> list[Spread]:
    """One for each scope and period."""
    groups: dict[tuple[str | None, str], list[Mark]] = {}
    for mark in marks:
        groups.setdefault((mark.scope, period_name(mark.rule)), []).append(mark)
    return list(map(_spread, groups.values()))


def _spread(marks: list[Mark]) -> Spread:
    first = marks[0]
    peaks = counting.peaks(first.traffic, first.rule)
    trials = [mark.trial for mark in marks if mark.trial]
    # A peak does not tell: a burst admits more than the limit, and a ban or a second limit refuses clients below it.
    refused = {client for trial in trials for client in trial.tally.clients}
    return Spread(
        period=period_name(first.rule),
        scope=first.scope,
        clients=Counter(peaks.values()),
        refused=Counter(peak for client, peak in peaks.items() if client in refused),
        rates=list(dict.fromkeys(trial.rate for trial in trials)),
        marks={mark.limit: mark.label for mark in reversed(marks)},  # of two at one place, the first is named
    )
