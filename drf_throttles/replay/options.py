"""The command's options: declared, then checked before any file is read."""

from __future__ import annotations

import os
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from zoneinfo import ZoneInfo

from ..engine.addresses import MAX_HOPS
from ..engine.algorithms import ALGORITHMS, Rule
from ..engine.rules import rates_of, rules_of
from .custom import format_of
from .formats import Format
from .text import ReplayError, printable


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", help="Access logs, in any order, plain or compressed. - is standard input.")
    add("--rate", action="append", help="A rate to try, such as 60/min. Repeat it to compare several.")
    add("--json", action="store_true", dest="as_json", help="Print JSON.")
    add_options(add)


def add_options(add: Callable[..., object]) -> None:
    """Those that `manage.py throttles` does not have already."""
    add("--algorithm", choices=list(ALGORITHMS), help="The algorithm for --rate and --suggest.")
    add("--suggest", metavar="PERIOD", help="Find the smallest limits per PERIOD that spare nearly all clients.")
    add("--path", action="append", metavar="PREFIX", help="Only paths that begin so. May be repeated.")
    add("--method", action="append", help="Only this HTTP method. May be repeated.")
    add("--by", choices=["address", "user"], default="address", help="With user: per logged user, else per address.")
    add("--proxies", type=int, metavar="N", help="The client is N entries from the end of the logged X-Forwarded-For.")
    add("--format", help="An nginx log_format, or JSON keys such as time=ts,client=request.ip.")
    add("--zone", help="The zone of times that name none, such as Europe/Paris. The default is UTC.")
    add("--top", type=int, default=10, metavar="N", help="How many of the most refused clients to list.")
    add("--html", metavar="FILE", help="Also write a page with charts.")


@dataclass(frozen=True)
class Options:
    files: list[str]
    rates: list[tuple[str, tuple[Rule, ...]]]
    suggest: Rule | None  # its limit means nothing
    paths: tuple[str, ...]
    methods: frozenset[str]
    by_user: bool
    proxies: int | None
    format: Format | None
    zone: tzinfo | None
    top: int
    as_json: bool
    html: Path | None


def read_options(given: Mapping[str, Any], default_algorithm: str = "sliding_log") -> Options:
    def rules(option: str, text: str) -> tuple[Rule, ...]:
        try:
            return rules_of(rates_of(text), given["algorithm"], default_algorithm)
        except ValueError as error:
            raise ReplayError(f"{option}: {error}") from None

    suggest = None
    if (period := given["suggest"]) is not None:
        try:
            (suggest,) = rules("--suggest", f"1/{period}")
        except ValueError:
            suggest = None
        if suggest is None or "burst" in period.lower():
            raise ReplayError(f"--suggest takes one period, such as min, 10s or 'calendar day', not {period!r}.")
    if not 0 <= (given["proxies"] or 0) <= MAX_HOPS:
        raise ReplayError(f"--proxies must be from 0 to {MAX_HOPS}.")
    if given["top"] < 0:
        raise ReplayError("--top cannot be negative.")
    files = _files(given["files"])
    return Options(
        files=files,
        rates=[(text, rules("--rate", text)) for text in _each(given["rate"])],
        suggest=suggest,
        paths=tuple("/" + unquote(prefix).removeprefix("/") for prefix in _each(given["path"])),
        methods=frozenset(",".join(_each(given["method"])).upper().replace(",", " ").split()),
        by_user=given["by"] == "user",
        proxies=given["proxies"],
        format=None if given["format"] is None else format_of(given["format"]),
        zone=None if given["zone"] is None else _zone(given["zone"]),
        top=given["top"],
        as_json=given["as_json"],
        html=None if given["html"] is None else _page(Path(given["html"]), files),
    )


def _each(value: str | list[str] | None) -> list[str]:
    """`call_command` passes a keyword on as it was given, not in a list."""
    return [value] if isinstance(value, str) else value or []


def _files(paths: list[str]) -> list[str]:
    """Each file once, since overlapping wildcards would otherwise double its traffic."""
    if not paths and sys.stdin.isatty():
        raise ReplayError("Name an access log, or pipe one in.")
    files: dict[str, str] = {}
    for path in map(os.fspath, paths or ["-"]):
        if path != "-" and (os.path.isdir(path) or not os.path.exists(path)):
            fault = "is a folder: name the files in it" if os.path.isdir(path) else "does not exist"
            raise ReplayError(f"{printable(path, 400)} {fault}.")
        files.setdefault(os.path.realpath(path), path)
    return list(files.values())


def _zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ReplayError(f"--zone takes a name such as Europe/Paris, not {name!r}.") from None


def _page(path: Path, files: list[str]) -> Path:
    if path.is_dir() or not path.parent.is_dir():
        raise ReplayError(f"--html needs a file's name, in a folder that exists, not {str(path)!r}.")
    # `--html access.log access.log.1` takes the first log for the page's name.
    is_log = os.path.realpath(path) in map(os.path.realpath, files)
    if is_log or (path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm")):
        raise ReplayError(
            f"--html would overwrite {str(path)!r}. Give the page a name of its own, such as report.html."
        )
    return path
