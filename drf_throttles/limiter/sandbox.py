"""What `drf_throttles.testing` has changed in this process."""

from __future__ import annotations


class Sandbox:
    def __init__(self) -> None:
        self.salt = ""  # starts every key, so a new one resets all limits on any store
        self.now: int | None = None
        self.rates: dict[str, object] = {}
        self.scopes_seen: set[str] = set()  # of those in `rates`


sandbox = Sandbox()
