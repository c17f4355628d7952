"""Signals. Each sends one keyword argument, `event`. A receiver's exception is logged, not raised."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from django.dispatch import Signal

from .engine.decision import Decision
from .engine.errors import StoreUnavailable
from .stores.outages import breaker

__all__ = ["Event", "banned", "decided", "store_down", "store_up", "threshold_reached"]

banned = Signal()
decided = Signal()
store_down = Signal()
store_up = Signal()
threshold_reached = Signal()


@dataclass(frozen=True, kw_only=True)
class Event:
    """`outcome` is "allowed", "refused", "shadow_refused" or "unavailable"; "down" or "up"; "threshold"; or "banned".

    For a ban, `seconds` is its length. At a login, `account` is then the name as it was typed.
    """

    outcome: str
    store: str
    scope: str | None = None
    decision: Decision | None = None
    throttle: Any = None
    request: Any = None
    view: Any = None
    error: StoreUnavailable | None = None
    identity: str | None = None
    threshold: float | None = None
    seconds: float | None = None
    account: str | None = field(default=None, repr=False)  # people type passwords into the name's field


def _store_changed(label: str, error: StoreUnavailable | None) -> None:
    signal, outcome = (store_down, "down") if error else (store_up, "up")
    signal.send_robust(None, event=Event(outcome=outcome, store=label, error=error))


breaker.listeners.append(_store_changed)
