"""The shapes of a scope's chart. The template draws them as SVG, so the page needs no script."""

from __future__ import annotations

from datetime import datetime, timezone
from typing import NamedTuple

from .figures import Bar
from .models import as_stored


class Column(NamedTuple):
    """Lengths are text, which no locale rewrites. A column is 1 wide, and the chart is 100 high."""

    x: str
    allowed_y: str
    allowed_height: str
    refused_y: str
    refused_height: str
    start: datetime
    bar: Bar


class Chart(NamedTuple):
    scope: str
    width: str
    columns: list[Column]
    allowed: int
    refused: int
    peak: int


def chart_of(scope: str, bars: list[Bar]) -> Chart:
    peak, columns = max(bar.allowed + bar.refused for bar in bars), []
    for index, bar in enumerate(bars):
        if bar.allowed or bar.refused:
            # Even one request leaves a mark.
            low, high = (max(count / peak * 98, 2) if count else 0 for count in (bar.allowed, bar.refused))
            lengths = [f"{length:.1f}" for length in (index + 0.1, 100 - low, low, 100 - low - high, high)]
            start = as_stored(datetime.fromtimestamp(bar.start, timezone.utc))
            columns.append(Column._make([*lengths, start, bar]))
    allowed, refused = sum(bar.allowed for bar in bars), sum(bar.refused for bar in bars)
    return Chart(scope, str(len(bars)), columns, allowed, refused, peak)
