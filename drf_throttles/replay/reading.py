"""From files to requests: which format each has, and what had to be left out."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import filterfalse

from .files import Batch, LogFile
from .formats import FORMATS, METHOD, Format, Parser, Request, common
from .text import ReplayError, counted, printable
from .times import SECOND, Times

LATE = 600 * SECOND
_SAMPLE = 200  # of a batch's skipped lines, to try other formats on
_STRAY = 4  # a format is not chosen if another has over this many times its lines

_HEADERS = ("#Version:", "#Fields:")
_QUERY = re.compile(r'\?[^\s"]+')
_UNUSABLE = {
    re.compile(rf':\d+ - "(?:\x1b\[1m)?{METHOD} '): (
        "has no times: it looks like uvicorn's default log. Give uvicorn a --log-config whose access format is "
        """'%(client_addr)s - - [%(asctime)s] "%(request_line)s" %(status_code)s', or use your proxy's log."""
    ),
    re.compile(rf'\[\d\d/\w{{3}}/\d{{4}} [\d:]{{8}}\] (?:\x1b\[[\d;]*m)?"{METHOD} '): (
        "has no client addresses: it looks like the output of runserver. Serve the project with "
        "gunicorn --access-logfile FILE, or use your proxy's log."
    ),
}


class Reader:
    """Gives the requests of some files, in the order written, and keeps count of the rest."""

    def __init__(self, format: Format | None, zone: tzinfo | None, advance: Callable[[int], object]) -> None:
        self.formats = {"--format": format} if format else FORMATS
        self.times = Times(zone)
        self.advance = advance
        self.read = 0
        self.skipped = 0
        self.first_skipped = ""
        self.late = 0
        self.whole_seconds = False
        self.damaged: list[str] = []
        self.unusable: list[str] = []
        self.mixed: list[str] = []
        self.logs_starts = False

    def requests(self, paths: Sequence[str]) -> Iterator[list[Request]]:
        for path in paths:
            yield from self._requests(LogFile(path, self.advance))
        if self.unusable and not self.read:
            raise ReplayError(" ".join(self.unusable[:3]))

    def _requests(self, file: LogFile) -> Iterator[list[Request]]:
        parse: Parser | None = None
        lateness, known_fault, first_junk = _Lateness(), "", ""
        fractions, chosen, left_out = False, "", set[str]()
        for batch in file.batches():
            if not parse and (chosen := self._recognise(batch.lines)):
                parse = self.formats[chosen](self.times)
                self.logs_starts |= chosen not in FORMATS and _has_starts_and_ends(filter(parse, batch.lines))
            parsed = list(map(parse, batch.lines)) if parse else [None] * len(batch.lines)
            requests = list(filter(None, parsed))
            if len(requests) < len(parsed):
                junk = self._skip(file, batch, parsed)
                first_junk = first_junk or junk
                skipped = [line for line, request in zip(batch.lines, parsed, strict=True) if not request]
                left_out.update(self._count_formats(skipped[:_SAMPLE]) if parse else ())
            if requests:
                times = [request[0] for request in requests]
                fractions = fractions or any(time % SECOND for time in set(times))
                lateness.add(times)
                self.read += len(requests)
                yield requests
            elif not parse:
                known_fault = known_fault or _known_fault(batch.lines)
        self.late += lateness.count()
        self.whole_seconds |= bool(parse) and not fractions
        if left_out - {chosen}:
            self.mixed.append(_mixed(file.name, chosen, left_out - {chosen}))
        if file.damaged:
            self.damaged.append(file.name)
        if not parse and (first_junk or file.damaged):
            self.unusable.append(f"{file.name} {known_fault or self._unknown(first_junk)}")

    def _recognise(self, lines: list[str]) -> str:
        """The format of the server nearest the clients. One per file, since two servers tell of the same requests."""
        counts = self._count_formats(lines)
        return next((name for name, count in counts.items() if count * _STRAY >= max(counts.values())), "")

    def _count_formats(self, lines: list[str]) -> dict[str, int]:
        """How many of the lines each format reads, for those that read any, in the order of `FORMATS`."""
        counts = {}
        # The common format takes its lines first, since a client could give another format's line as its user agent.
        for name, format in sorted(self.formats.items(), key=lambda item: item[1] is not common):
            unread = list(filterfalse(format(Times()), lines))
            counts[name], lines = len(lines) - len(unread), unread
        return {name: counts[name] for name in self.formats if counts[name]}

    def _skip(self, file: LogFile, batch: Batch, parsed: Sequence[Request | None]) -> str:
        """Count the lines that are not requests, and describe the first."""
        junk = [
            (number, line)
            for number, line, request in zip(batch.numbers, batch.lines, parsed, strict=True)
            if request is None and line.strip(" \t\x1a") and not line.startswith(_HEADERS)
        ]
        if not junk:
            return ""
        self.skipped += len(junk)
        number, line = junk[0]
        shown = printable(_QUERY.sub("?...", line))  # a query may hold a token
        self.first_skipped = self.first_skipped or f"line {number} of {file.name}: {shown}"
        return f"Line {number} is: {shown}"

    def _unknown(self, first_junk: str) -> str:
        if not first_junk:
            return "is damaged."
        if self.formats is not FORMATS:
            return f"has no line that fits --format. {first_junk}"
        return (
            "is in no known format. Give --format its nginx log_format, or its JSON keys, such as "
            f"time=ts,client=request.ip. {first_junk}"
        )

    def notes(self) -> Iterator[str]:
        if self.skipped:
            yield f"Skipped {counted(self.skipped, 'line')}. The first is {self.first_skipped}"
        yield from self.mixed[:3]
        if self.logs_starts:
            yield (
                "The log has a line for each request's start and one for its end, and both were counted. "
                "Name the status in --format, such as status=code."
            )
        yield from self.unusable
        for name in self.damaged:
            yield f"{name} is cut short or damaged. It was read as far as it goes."
        if self.late:
            yield (
                f"{counted(self.late, 'line')} came more than {LATE // SECOND // 60} minutes late. Each was replayed "
                "at its own time. Joined files explain that; otherwise check the servers' clocks."
            )
        if self.times.assumed_utc:
            yield "The log's times have no zone, and were taken as UTC. If they are local, give --zone."


def _mixed(file_name: str, chosen: str, left_out: set[str]) -> str:
    order = list(FORMATS)
    others = sorted(left_out, key=order.index)
    if order.index(chosen) < order.index(others[0]):
        reason = "that server is nearest to the clients, and the others' lines would count its requests again"
    else:
        reason = (
            f"the start of the file has few or no {others[0]} lines. To replay those, give them a file of their own"
        )
    return f"{file_name} mixes formats. Its {chosen} lines were used, not its {' or '.join(others)} lines: {reason}."


def _has_starts_and_ends(lines: Iterable[str]) -> bool:
    """As django-structlog writes them."""
    text = "".join(lines)
    return '"request_started"' in text and '"request_finished"' in text


def _known_fault(lines: list[str]) -> str:
    return next((fault for line in lines for shape, fault in _UNUSABLE.items() if shape.search(line)), "")


class _Lateness:
    """Counts the lines of a file that are far behind an earlier one, whichever way the file runs."""

    def __init__(self) -> None:
        self.newest, self.oldest = 0, 2**63
        self.late_forwards = self.late_backwards = 0

    def add(self, times: list[int]) -> None:
        newest, oldest = self.newest, self.oldest
        for time in times:
            if time >= newest:
                newest = time
            elif newest - time > LATE:
                self.late_forwards += 1
            if time <= oldest:
                oldest = time
            elif time - oldest > LATE:
                self.late_backwards += 1
        self.newest, self.oldest = newest, oldest

    def count(self) -> int:
        return min(self.late_forwards, self.late_backwards)
