"""From a file as people have it to numbered lines of text."""

from __future__ import annotations

import codecs
import io
import json
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from importlib import import_module
from itertools import chain
from typing import NamedTuple, cast

from .text import ReplayError, printable

MAX_LINE = 65_536
CHUNK = 1 << 18
TOO_LONG = f"(more than {MAX_LINE:,} characters)"  # stands in for such a line, and fits no format

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_ARCHIVES = {b"PK\x03\x04": "unzip -p", b"\x28\xb5\x2f\xfd": "zstdcat"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# An array of objects, or objects that each take several lines.
_SPREAD_JSON = re.compile(r'^[ \t]*(?:\[\s*[{\]]|\{[ \t]*\n\s*")', re.MULTILINE)
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\]]|\[(?=\s*[{\]]))*")
_END_OF_JUNK = re.compile(r'\n|(?<=\}),(?= ?\{")')


def _as_latin1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("drf_throttles.latin1", _as_latin1)


class Batch(NamedTuple):
    numbers: Sequence[int]
    lines: list[str]


class LogFile:
    """One file, or standard input for "-". It is read once, from start to end."""

    def __init__(self, path: str, advance: Callable[[int], object]) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else printable(path, 400)
        self.advance = advance  # told of each further byte read
        self.damaged = False

    def batches(self) -> Iterator[Batch]:
        texts = _decoded(self._chunks())
        first = next(texts, "")
        split = _objects if _SPREAD_JSON.search(first, 0, 4096) else _lines
        return split(chain([first], texts))

    def _chunks(self) -> Iterator[bytes]:
        try:
            with ExitStack() as stack:
                source = sys.stdin.buffer if self.path == "-" else stack.enter_context(open(self.path, "rb"))
                raw = io.BufferedReader(_Counting(cast(io.BufferedIOBase, source), self.advance), CHUNK)
                start = raw.peek(8)
                for magic, tool in _ARCHIVES.items():
                    if start.startswith(magic):
                        raise ReplayError(f"{self.name} is an archive. Pipe it in: {tool} FILE | ... replay -")
                for magic, module in _COMPRESSIONS.items():
                    if start.startswith(magic):
                        yield from self._unpacked(module, raw)
                        return
                yield from iter(lambda: raw.read(CHUNK), b"")
        except OSError as error:
            raise ReplayError(f"Cannot read {self.name}: {error.strerror or error}.") from error

    def _unpacked(self, module: str, raw: io.BufferedIOBase) -> Iterator[bytes]:
        library = import_module(module)  # on demand, since some builds of Python lack bz2 and lzma
        chunk = b""
        with library.open(raw) as stream:
            try:
                while piece := stream.read1(CHUNK):
                    chunk += piece
                    if len(chunk) >= CHUNK:
                        yield chunk
                        chunk = b""
            except (EOFError, OSError, zlib.error, getattr(library, "LZMAError", OSError)):
                self.damaged = True
        yield chunk


class _Counting(io.RawIOBase):
    def __init__(self, source: io.BufferedIOBase, advance: Callable[[int], object]) -> None:
        self.source = source
        self.advance = advance

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        size = self.source.readinto(buffer)
        self.advance(size)
        return size


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in ASCII text as a zero in every other byte.
    even, odd = start[0:400:2], start[1:400:2]
    lean = odd.count(0) - even.count(0)
    if abs(lean) * 2 > len(even):
        return "utf-16-le" if lean > 0 else "utf-16-be"
    return "utf-8"


def _decoded(chunks: Iterator[bytes]) -> Iterator[str]:
    first = next(chunks, b"")
    encoding = _encoding(first)
    errors = "drf_throttles.latin1" if encoding == "utf-8" else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    for chunk in chain([first], chunks):
        # Joined files have marks in the middle, and a file truncated under its writer has a run of zeros.
        yield decoder.decode(chunk).replace("\ufeff", "").replace("\0", "")
    yield decoder.decode(b"", final=True)


def _lines(texts: Iterator[str]) -> Iterator[Batch]:
    number, rest = 1, ""
    for text in texts:
        lines = (rest + text).split("\n")
        rest = lines.pop()[: MAX_LINE + 1]
        if lines:
            if max(map(len, lines)) > MAX_LINE:
                lines = [TOO_LONG if len(line) > MAX_LINE else line for line in lines]
            yield Batch(range(number, number + len(lines)), lines)
            number += len(lines)
    if rest:
        yield Batch([number], [TOO_LONG if len(rest) > MAX_LINE else rest])


def _objects(texts: Iterator[str]) -> Iterator[Batch]:
    """Each JSON object as if it were one line, numbered by where it begins. Other lines come as they are."""
    decode = json.JSONDecoder().raw_decode
    number, buffer, skipping = 1, "", False
    for text in chain(texts, [None]):
        buffer += text or ""
        # Until the last text, stop where an object might not have arrived whole.
        stop = len(buffer) if text is None else len(buffer) - MAX_LINE - 1
        numbers, lines, position = [], [], 0
        while position < stop:
            gap = None if skipping else _BETWEEN_OBJECTS.match(buffer, position)
            end = gap.end() if gap else position
            if end == position:
                try:
                    end = decode(buffer, position)[1] if buffer[position] == "{" and not skipping else 0
                except (ValueError, RecursionError):
                    end = 0
                junk = None if end else _END_OF_JUNK.search(buffer, position)
                unfinished = not end and not junk
                end = end or (junk.start() if junk else len(buffer))
                if not skipping:
                    numbers.append(number)
                    lines.append(TOO_LONG if end - position > MAX_LINE else buffer[position:end])
                skipping = unfinished
            number += buffer.count("\n", position, end)
            position = end
        buffer = buffer[position:]
        yield Batch(numbers, lines)
