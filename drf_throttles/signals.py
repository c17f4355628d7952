"""Signals. Each sends one keyword argument, `event`. A receiver's exception is logged, not raised."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from django.dispatch import Signal

from .engine.decision import Decision
from .engine.errors import StoreUnavailable
from .stores.outages import breaker

__all__ = ["Event", "banned", "decided", "store_down", "store_up", "threshold_reached"]

#: Sent once for each ban, across all workers.
banned = Signal()
#: Sent for each throttle that counted or blocked a request.
decided = Signal()
#: Sent once in each process when a store's outage begins.
store_down = Signal()
#: Sent once in each process when a store's outage ends.
store_up = Signal()
#: Sent when a client has used a share of its limit that the class lists in `alert_at`.
threshold_reached = Signal()


@dataclass(frozen=True, kw_only=True)
class Event:
    """What a signal tells. A field that does not apply to it is None.

    Attributes:
        outcome: From `decided`, "allowed", "refused", "shadow_refused", "blocked" or "unavailable". From the other
            signals, "banned", "threshold", "down" or "up".
        store: A label for the store.
        scope: The throttle's scope.
        decision: The throttle's `Decision`.
        throttle: The throttle instance.
        request: The request that it was asked about.
        view: That request's view.
        error: Why the store is down.
        identity: Whom the throttle counted, as a digest where that may be a secret.
        threshold: The share in `alert_at` that was reached.
        seconds: The length of a ban.
        account: For a ban at a login, the name as it was typed.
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
