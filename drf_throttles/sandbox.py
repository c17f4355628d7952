"""What `drf_throttles.testing` has changed in this process."""

from __future__ import annotations

from typing import Any


class Sandbox:
    def __init__(self) -> None:
        self.active = False  # whether any of the rest may be set
        self.salt = ""  # starts every key, so a new one resets all limits on any store
        self.now: int | None = None
        self.rates: dict[str, Any] = {}


sandbox = Sandbox()
