"""What the subcommands print."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple


class Report(NamedTuple):
    data: object  # for --json
    lines: list[str]
    warnings: Sequence[str] = ()  # for stderr


def columns(rows: Sequence[Sequence[object]], indent: str = "") -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, map(str, row), widths)).rstrip() for row in rows]
