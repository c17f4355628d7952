"""The report as short tables, and progress while the log is read."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from .report import Outcome, Report, Suggestion
from .text import counted, printable, share
from .times import written

MAX_NAME = 60


class Output(Protocol):
    """A text file, or the wrapper that Django gives a management command."""

    def write(self, text: str, /) -> object: ...
    def isatty(self) -> bool: ...


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]
    words: int = 1  # how many columns hold words, before those of numbers


def headline(report: Report) -> str:
    text = f"{counted(report.requests, 'request')} from {counted(report.clients, 'client')}"
    return f"{text}, {written(report.first)} to {written(report.last)} UTC" if report.requests else text


def summary_table(outcomes: Sequence[Outcome]) -> Table:
    scoped = any(outcome.scope is not None for outcome in outcomes)
    rows = [
        [
            *([each.scope or "", each.rate, f"{each.requests:,}"] if scoped else [each.rate]),
            f"{each.refused:,} ({share(each.refused, each.requests)})",
            f"{each.clients_refused:,} ({share(each.clients_refused, each.clients)})",
        ]
        for each in outcomes
    ]
    return Table(
        [*(["Scope", "Rate", "Requests"] if scoped else ["Rate"]), "Refused", "Clients refused"], rows, 1 + scoped
    )


def top_table(outcome: Outcome) -> Table:
    rows = [
        [printable(row.client, MAX_NAME), *(f"{number:,}" for number in (row.requests, row.refused, *row.peaks))]
        for row in outcome.top
    ]
    return Table(["Client", "Requests", "Refused", *(f"Peak/{period}" for period in outcome.periods)], rows)


def suggestion_table(suggestion: Suggestion) -> Table:
    rows = [[f"{name}% of clients", f"{limit}/{suggestion.period}"] for name, limit in suggestion.limits.items()]
    return Table(["To spare", "Smallest limit"], rows)


def as_text(report: Report) -> str:
    parts = [headline(report)]
    if report.outcomes:
        parts.append(_aligned(summary_table(report.outcomes)))
    parts += [f"Most refused by {each.title}\n{_aligned(top_table(each))}" for each in report.outcomes if each.top]
    if report.suggestion and report.requests:
        parts.append(_aligned(suggestion_table(report.suggestion)))
    if report.notes:
        parts.append(notes_text(report))
    return "\n\n".join(parts)


def notes_text(report: Report) -> str:
    return "\n".join(f"Note: {note}" for note in report.notes)


def _aligned(table: Table) -> str:
    rows = [table.head, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join(
            cell.ljust(widths[index]) if index < table.words else cell.rjust(widths[index])
            for index, cell in enumerate(row)
        )
        for row in rows
    )


def say(output: Output, text: str) -> None:
    """Write a line, spelling out whatever the terminal's encoding lacks."""
    encoding = getattr(output, "encoding", None) or "utf-8"
    output.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")


class Progress(NamedTuple):
    start: Callable[[str, int | None, str], object]  # takes a stage's name, its size if known, and its unit
    advance: Callable[[int], object]


@contextmanager
def progress_on(stderr: Output) -> Iterator[Progress]:
    quiet = Progress(lambda stage, size, unit: None, lambda amount: None)
    if not stderr.isatty():
        yield quiet
        return
    try:
        from tqdm import tqdm
    except ImportError:
        say(stderr, "Reading. For a progress bar, install drf-throttles[replay].")
        yield quiet
        return
    # Not to `stderr` itself: Django's wrapper ends every write with a newline.
    with tqdm(file=sys.stderr, unit_scale=True, leave=False, dynamic_ncols=True) as bar:

        def start(stage: str, size: int | None, unit: str) -> None:
            bar.total, bar.unit = size, unit
            bar.set_description(stage, refresh=False)
            bar.reset()

        yield Progress(start, bar.update)
