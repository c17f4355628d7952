"""From files to requests: which format each has, and what had to be left out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import tzinfo

from .files import Batch, LogFile
from .formats import FORMATS, METHOD, Format, Parser, Request
from .text import ReplayError, counted, printable
from .times import SECOND, Times

LATE = 600 * SECOND
_VOTES = 50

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
        self.formats = [format] if format else FORMATS
        self.times = Times(zone)
        self.advance = advance
        self.read = 0
        self.skipped = 0
        self.first_skipped = ""
        self.late = 0
        self.whole_seconds = False
        self.damaged: list[str] = []
        self.unusable: list[str] = []

    def requests(self, paths: Sequence[str]) -> Iterator[list[Request]]:
        for path in paths:
            yield from self._requests(LogFile(path, self.advance))
        if self.unusable and not self.read:
            raise ReplayError(" ".join(self.unusable[:3]))

    def _requests(self, file: LogFile) -> Iterator[list[Request]]:
        parse: Parser | None = None
        lateness, known_fault, first_junk = _Lateness(), "", ""
        fractions = False
        for batch in file.batches():
            parse = parse or self._recognise(batch.lines)
            parsed = list(map(parse, batch.lines)) if parse else [None] * len(batch.lines)
            requests = list(filter(None, parsed))
            if len(requests) < len(parsed):
                junk = self._skip(file, batch, parsed)
                first_junk = first_junk or junk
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
        if file.damaged:
            self.damaged.append(file.name)
        if not parse and (first_junk or file.damaged):
            self.unusable.append(f"{file.name} {known_fault or self._unknown(first_junk)}")

    def _recognise(self, lines: list[str]) -> Parser | None:
        """The format that most lines have. One per file, since two servers' lines may tell of the same request."""
        parsers = [format(Times()) for format in self.formats]
        votes: Counter[int] = Counter()
        for line in lines:
            votes.update(index for index, parse in enumerate(parsers) if parse(line))
            if votes.total() >= _VOTES:
                break
        return self.formats[votes.most_common(1)[0][0]](self.times) if votes else None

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
