"""Where the bars, ticks and marks of the page's charts go. `page.html` draws them.

Each x is a percentage of the chart's width and each y is in pixels, so a chart fits any screen with legible text.
"""

from __future__ import annotations

import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from .report import Report, Spread
from .text import counted
from .times import SECOND, written

TOP = 12
_LINE = 15  # between the labels of marks
_DAY = 86_400 * SECOND
_STEPS = [size * SECOND for size in (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 43_200)]


class Bar(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    kind: str
    tip: str


class Label(NamedTuple):
    x: float
    y: float
    text: str
    minor: bool = False  # a narrow screen leaves it out


class Chart(NamedTuple):
    title: str
    floor: int  # the y of the horizontal axis
    bars: list[Bar]
    across: list[Label]
    up: list[Label]
    marks: list[Label]
    legend: dict[str, str]  # what each kind of bar means


def over_time(report: Report, title: str, counts: Mapping[int, int], kind: str, floor: int) -> Chart:
    slot = report.slot
    first = report.first // slot
    slots = report.last // slot - first + 1
    width = 100 / slots
    ceiling = _round_up(max(counts.values(), default=1))
    bars = []
    for number, count in sorted(counts.items()):
        height = max((floor - TOP) * count / ceiling, 1.5)
        tip = f"{written(number * slot)}: {counted(count, 'request')}"
        bars.append(_bar((number - first) * width, width, height, floor, kind, tip))
    span = slots * slot
    step = next((step for step in _STEPS if step * 8 >= span), (span // (8 * _DAY) + 1) * _DAY)
    pattern = "%Y-%m-%d" if step >= _DAY else "%d %b %H:%M" if span > _DAY else "%H:%M" if step >= 60 * SECOND else "%X"
    ticks = range(-(-first * slot // step) * step, first * slot + span, step)
    on_a_phone = ticks[:: math.ceil(len(ticks) / 3) or 1]
    across = [
        Label(round((time / slot - first) * width, 2), floor, written(time, pattern), time not in on_a_phone)
        for time in ticks
    ]
    up = [Label(0, floor - (floor - TOP) * half / 2, _short(ceiling * half // 2)) for half in range(3)]
    return Chart(title, floor, bars, across, up, [], {})


def of_spread(spread: Spread) -> Chart:
    """Both axes are logarithmic: most clients are quiet, and the few that matter are far out."""
    top = TOP + _LINE * len(spread.marks)
    floor = top + 150
    highest = max([10, *spread.clients, *spread.marks]) * 1.5

    def x_of(peak: float) -> float:
        """A peak of n lies between the x of n - 1 and of n, so that a limit falls between two bars."""
        return round(100 * math.log(peak + 1) / math.log(highest + 1), 2)

    # An edge close to a mark would leave a bar too thin to see.
    steps = [round(highest ** (step / 48)) for step in range(49)]
    clear = [edge for edge in steps if all(abs(x_of(edge) - x_of(mark)) > 1 for mark in spread.marks)]
    edges = sorted({0, *spread.marks, *clear, steps[-1]})
    counts, refused = _by_bar(spread.clients, edges), _by_bar(spread.refused, edges)
    decades = len(str(max(counts.values(), default=1)))

    def height_of(clients: int) -> float:
        return (floor - top) * (math.log10(clients) + 0.3) / (decades + 0.3)

    bars = []
    for index, clients in sorted(counts.items()):
        low, high = edges[index - 1], edges[index]
        peaks = f"{high:,}" if high == low + 1 else f"{low + 1:,} to {high:,}"
        x, width = x_of(low), x_of(high) - x_of(low)
        for kind, count, words in ("traffic", clients, ""), ("refused", refused[index], f" refused, of {clients:,}"):
            if count:
                tip = f"{counted(count, 'client')}{words} with a peak of {peaks}"
                bars.append(_bar(x, width, height_of(count), floor, kind, tip))
    digits = (1, 2, 5) if highest < 10**5 else (1,)
    across = [
        Label(x_of(peak), floor, _short(peak), minor=digit > 1)
        for power in range(16)
        for digit in digits
        if (peak := digit * 10**power) <= highest
    ]
    up = [Label(0, round(floor - height_of(10**power), 1), _short(10**power)) for power in range(decades + 1)]
    marks = [
        Label(x_of(limit), TOP + _LINE * row, re.split(" from | in ", label)[0])  # the title has the whole period
        for row, (limit, label) in enumerate(sorted(spread.marks.items(), reverse=True))
    ]
    title = f"Number of clients at each peak/{spread.period}"
    legend = {"traffic": f"All clients: {spread.clients.total():,}"}
    if spread.rates:
        legend["refused"] = f"Refused by {' or '.join(spread.rates)}: {spread.refused.total():,}"
    return Chart(f"{spread.scope}. {title}" if spread.scope else title, floor, bars, across, up, marks, legend)


def _by_bar(by_peak: Counter[int], edges: list[int]) -> Counter[int]:
    counts = Counter[int]()
    for peak, clients in by_peak.items():
        counts[bisect_left(edges, peak)] += clients
    return counts


def _bar(x: float, width: float, height: float, floor: int, kind: str, tip: str) -> Bar:
    return Bar(round(x, 2), round(floor - height, 1), round(max(width - 0.1, 0.1), 2), round(height, 1), kind, tip)


def _round_up(count: int) -> int:
    """A round, even number that is not below `count`."""
    power = int(10 ** (len(str(count)) - 1))
    return next(size for size in (2 * power, 4 * power, 6 * power, 8 * power, 10 * power) if size >= count)


def _short(number: int) -> str:
    for size, letter in (10**9, "G"), (10**6, "M"), (10**3, "k"):
        if number >= size:
            return f"{number / size:g}{letter}"
    return str(number)
