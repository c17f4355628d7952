"""What the subcommands print."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Report(NamedTuple):
    data: object  # for --json
    lines: list[str]
    warnings: Sequence[str] = ()  # for stderr
    stream: Iterable[str] | None = None  # lines to print as they come, in place of `data` or `lines`


def columns(rows: Sequence[Sequence[object]], indent: str = "") -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, map(str, row), widths)).rstrip() for row in rows]
