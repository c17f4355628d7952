"""The algorithms, by the names users give them."""

from __future__ import annotations

from .base import Algorithm, Rule
from .block import Block
from .bucket import Bucket
from .calendar_window import CalendarWindow
from .fixed_window import FixedWindow
from .sliding_log import SlidingLog
from .sliding_window import SlidingWindow

__all__ = ["ALGORITHMS", "BLOCK", "BUCKET", "CALENDAR", "LOG", "Algorithm", "Rule"]

LOG = SlidingLog()
BUCKET = Bucket()
CALENDAR = CalendarWindow()
BLOCK = Rule(Block(), limit=1, period_ms=0, burst=1)

ALGORITHMS: dict[str, Algorithm] = {
    "sliding_log": LOG,
    "sliding_window": SlidingWindow(),
    "fixed_window": FixedWindow(),
    "token_bucket": BUCKET,
    "leaky_bucket": BUCKET,
    "gcra": BUCKET,
}
