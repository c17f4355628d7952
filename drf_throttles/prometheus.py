"""Prometheus metrics, fed by the signals."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from django.core.signals import request_started

from . import signals
from .engine.errors import missing_extra

try:
    from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge
except ImportError:
    raise missing_extra("drf_throttles.prometheus", "prometheus") from None

__all__ = ["install"]

SWEEP_EVERY = 1.0  # seconds


def install(registry: CollectorRegistry = REGISTRY) -> None:
    """Start keeping the metrics `drf_throttles_decisions_total` and `drf_throttles_store_down`.

    Calling it again changes nothing.

    Args:
        registry: Where to register them. By default, prometheus_client's own.
    """
    count, mark = _receivers(registry)
    signals.decided.connect(count)
    signals.store_down.connect(mark)
    signals.store_up.connect(mark)
    if os.name == "posix" and (folder := os.environ.get("PROMETHEUS_MULTIPROC_DIR")):
        request_started.connect(_Sweeper(Path(folder)).sweep, weak=False, dispatch_uid=__name__)


@cache  # also keeps the receivers alive, which signals do not
def _receivers(registry: CollectorRegistry) -> tuple[Any, Any]:
    decisions = Counter("drf_throttles_decisions", "Throttle decisions.", ["scope", "outcome"], registry=registry)
    down = Gauge(
        "drf_throttles_store_down",
        "1 while a store is down.",
        ["store"],
        registry=registry,
        multiprocess_mode="livemax",
    )

    def count(event: signals.Event, **kwargs: Any) -> None:
        decisions.labels(event.scope or "", event.outcome).inc()

    def mark(event: signals.Event, **kwargs: Any) -> None:
        down.labels(event.store).set(event.outcome == "down")

    return count, mark


class _Sweeper:
    """Drops the gauges of workers that have died, whose last word on a store would otherwise stand for ever."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._due = 0.0

    def sweep(self, **kwargs: object) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + SWEEP_EVERY
        # A project may name its workers' files by something other than the process id.
        if not (self._folder / f"counter_{os.getpid()}.db").exists():
            return
        for file in self._folder.glob("gauge_livemax_*.db"):
            with suppress(OSError, ValueError):  # another user's process, or another program's file
                try:
                    os.kill(int(file.stem.rpartition("_")[2]), 0)
                except ProcessLookupError:
                    file.unlink()
