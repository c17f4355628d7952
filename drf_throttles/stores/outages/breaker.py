"""A circuit breaker for one server."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from time import monotonic

from ...engine.errors import StoreUnavailable
from ..runtime.forks import after_fork, fork_safe_lock

FAILURES_TO_OPEN = 3
COOLDOWN = 2.0  # seconds from a failure to the next probe

logger = logging.getLogger("drf_throttles")

# Called with a server's label, and the error that took it down or None when it is back.
listeners: list[Callable[[str, StoreUnavailable | None], None]] = []


class Breaker:
    def __init__(self, label: str) -> None:
        self.label = label
        self.failures = 0
        self.recoveries = 0
        self._lock = fork_safe_lock()
        self._probe_at = 0.0
        self._free_probe()
        after_fork(self._free_probe)

    def _free_probe(self) -> None:
        self._probe = threading.Lock()

    def start_probe(self) -> bool:
        """Whether this caller may try a server that is being skipped. If so it must `end_probe`."""
        return monotonic() >= self._probe_at and self._probe.acquire(blocking=False)

    def end_probe(self) -> None:
        self._probe.release()

    def failed(self, error: StoreUnavailable, recoveries: int) -> None:
        with self._lock:
            if recoveries != self.recoveries:
                return  # the call began in an outage that has since ended
            self.failures += 1
            self._probe_at = monotonic() + COOLDOWN
            if self.failures > 1:
                return
        logger.error("Rate limit store %s is down: %s", self.label, error)
        for listener in listeners:
            listener(self.label, error)

    def recovered(self) -> None:
        with self._lock:
            if not self.failures:
                return
            self.failures = 0
            self.recoveries += 1
        logger.warning("Rate limit store %s is back.", self.label)
        for listener in listeners:
            listener(self.label, None)
