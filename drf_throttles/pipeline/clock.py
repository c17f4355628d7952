"""Which clock a throttle counts by."""

from __future__ import annotations

import sys

from rest_framework import throttling as drf

from ..engine.records import micros
from ..limiter.sandbox import sandbox
from ..stores.base import wall_clock
from .throttle import Throttle

# DRF's default timer is `time.time`. It is kept in a tuple, because freezegun patches it in every module's globals.
_DRF_TIMER = (drf.SimpleRateThrottle.timer,)


def clock_of(throttle: Throttle) -> int | None:
    """The time to give the store, in microseconds. None, the usual answer, lets the store use its own clock."""
    timer = throttle.timer
    if timer is not _DRF_TIMER[0]:
        return micros(timer())
    # time-machine moves this process's clock, which DRF's classes read, but not the store's.
    if "time_machine" in sys.modules and sandbox.now is None and _is_travelling():
        return wall_clock()
    return sandbox.now


def _is_travelling() -> bool:
    hatch = getattr(sys.modules["time_machine"], "escape_hatch", None)
    return bool(hatch and hatch.is_travelling())
