"""Prometheus metrics, fed by the signals."""

from __future__ import annotations

from functools import cache
from typing import Any

from . import signals
from .engine.errors import missing_extra

try:
    from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge
except ImportError:
    raise missing_extra("drf_throttles.prometheus", "prometheus") from None

__all__ = ["install"]


def install(registry: CollectorRegistry = REGISTRY) -> None:
    """Start counting. Calling it again changes nothing."""
    count, mark = _receivers(registry)
    signals.decided.connect(count)
    signals.store_down.connect(mark)
    signals.store_up.connect(mark)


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
