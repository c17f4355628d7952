"""What `drf_throttles.testing` has changed in this process. The request path reads only `active`."""

from __future__ import annotations

from typing import Any


class Sandbox:
    def __init__(self) -> None:
        self.active = False
        self.salt = ""  # starts every key, so a new one resets all limits on any store
        self.now: int | None = None
        self.rates: dict[str, Any] = {}


sandbox = Sandbox()
