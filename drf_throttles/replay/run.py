"""One replay, from the files to the report."""

from __future__ import annotations

import os
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Protocol

from . import counting
from .clients import Clients
from .counting import Hits, Traffic
from .formats import Request, path_of
from .options import Options
from .reading import Reader
from .report import Mark, Report, Suggestion, Trial, needs_fractions, outcome_of, period_name, slot_for, spreads_of
from .terminal import Progress
from .text import counted
from .timeline import Timeline


class Limits(Protocol):
    """A project's own limits, to replay beside those given as options."""

    def add(self, requests: Sequence[Request]) -> None: ...
    def trials(self, slot: int, progress: Progress) -> list[Trial]: ...
    def notes(self) -> Iterator[str]: ...


def replay(options: Options, clients: Clients, progress: Progress, project: Limits | None = None) -> Report:
    reader = Reader(options.format, options.zone, progress.advance)
    requests: Counter[int] = Counter()
    with closing(Timeline()) as timeline:
        progress.start("Reading", _size(options.files), "B")
        for batch in reader.requests(options.files):
            batch = _narrowed(batch, options)
            numbers = clients.numbers(batch)
            requests.update(numbers)
            timeline.add([request[0] for request in batch], numbers)
            if project:
                project.add(batch)
        timeline.flush()

        def traffic() -> Iterator[Hits]:
            progress.start("Replaying", timeline.size, " requests")
            for times, numbers in timeline:
                yield Hits(times, numbers, [1] * len(times))
                progress.advance(len(times))

        slot = slot_for(timeline.last - timeline.first)
        trials = project.trials(slot, progress) if project else []
        for rate, rules in options.rates:
            # Most clients send too little in the whole log to be refused, and so need no counter.
            least = min((rule.burst for rule in rules), default=timeline.size)
            at_risk = counting.only(traffic, {client for client, count in requests.items() if count > least})
            trials.append(Trial(rate, rules, traffic, requests, counting.refusals(at_risk, rules, slot)))
        notes = [
            *reader.notes(),
            *_notes(options, reader, timeline.size, trials),
            *clients.notes(requests),
            *(project.notes() if project else ()),
        ]
        report = Report(timeline.size, reader.skipped, len(requests), timeline.first, timeline.last, slot, notes)
        with_peaks = bool(options.html) or not options.as_json
        report.outcomes = [outcome_of(trial, clients.names, options.top, with_peaks) for trial in trials]
        if options.suggest:
            report.suggestion = Suggestion(period_name(options.suggest), counting.suggestions(traffic, options.suggest))
        if options.html:
            report.slots = _by_slot(traffic, slot)
            report.spreads = spreads_of(_marks(options, report, trials, traffic))
    return report


def _size(paths: Sequence[str]) -> int | None:
    return sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None


def _narrowed(batch: list[Request], options: Options) -> list[Request]:
    if options.methods:
        batch = [request for request in batch if request[4] in options.methods]
    if options.paths:
        batch = [request for request in batch if path_of(request[5]).startswith(options.paths)]
    return batch


def _notes(options: Options, reader: Reader, kept: int, trials: Sequence[Trial]) -> Iterator[str]:
    if not reader.read:
        yield "The log is empty."
    elif kept < reader.read:
        yield f"--path and --method kept {kept:,} of {counted(reader.read, 'request')}."
    if reader.whole_seconds:
        coarse = [trial.rate for trial in trials if any(map(needs_fractions, trial.rules))]
        if options.suggest and needs_fractions(options.suggest):
            coarse.append(f"--suggest {period_name(options.suggest)}")
        if coarse:
            yield (
                f"The log's times are whole seconds, which is too coarse for {' and '.join(dict.fromkeys(coarse))}: "
                "take those figures as rough. In nginx, log $msec and give --format."
            )


def _by_slot(traffic: Traffic, slot: int) -> Counter[int]:
    slots: Counter[int] = Counter()
    for times, _, _ in traffic():
        start = 0
        while start < len(times):
            number = times[start] // slot
            end = bisect_left(times, (number + 1) * slot, start)
            slots[number] += end - start
            start = end
    return slots


def _marks(options: Options, report: Report, trials: Sequence[Trial], traffic: Traffic) -> Iterator[Mark]:
    for trial in trials:
        for rule in trial.rules:
            yield Mark(trial.scope, trial.traffic, rule, rule.limit, str(rule.rate), trial)
    if options.suggest and report.suggestion:
        for name, limit in reversed(report.suggestion.limits.items()):
            yield Mark(None, traffic, options.suggest, limit, f"{limit} spares {name}%")
