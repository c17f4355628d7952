"""Helpers for testing your own API, on any store. They act on this process only.

For the fixtures, put `pytest_plugins = ["drf_throttles.testing"]` in your top conftest.py.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from types import TracebackType

from django.conf import settings
from django.test import override_settings

from .decision import MICROS, micros
from .rules import RateLike
from .sandbox import sandbox
from .stores.base import wall_clock

__all__ = ["Clock", "freeze_clock", "override_rates", "reset_limits"]


class reset_limits:
    """Give every client a full quota, now. As a context manager, also on the way out.

    Nothing is deleted, so the rest of the cache is safe: the process moves on to new keys.
    """

    def __init__(self) -> None:
        sandbox.active, sandbox.salt = True, secrets.token_hex(8)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        reset_limits()


@contextmanager
def override_rates(rates: Mapping[str, RateLike] | None = None, /, **more: RateLike) -> Iterator[None]:
    """Set the rates of some scopes, also for classes that have a `rate` of their own."""
    changes = {**(rates or {}), **more}
    config = dict(getattr(settings, "REST_FRAMEWORK", {}))
    config["DEFAULT_THROTTLE_RATES"] = {**config.get("DEFAULT_THROTTLE_RATES", {}), **changes}
    before = sandbox.rates
    sandbox.active, sandbox.rates = True, {**before, **changes}
    try:
        with override_settings(REST_FRAMEWORK=config):
            yield
    finally:
        sandbox.rates = before


class Clock:
    """The limits' time inside `freeze_clock`."""

    @property
    def now(self) -> float:
        return (sandbox.now or 0) / MICROS

    def advance(self, by: float | timedelta) -> None:
        if sandbox.now is None:
            raise RuntimeError("This clock's freeze_clock() block has ended.")
        sandbox.now += micros(by.total_seconds() if isinstance(by, timedelta) else by)


@contextmanager
def freeze_clock(at: float | None = None) -> Iterator[Clock]:
    """Stop the limits' clock, by default at the present. Leaving resets them: their times were made up."""
    sandbox.active, before = True, sandbox.now
    sandbox.now = micros(at) if at is not None else wall_clock() if before is None else before
    try:
        yield Clock()
    finally:
        sandbox.now = before
        reset_limits()


with suppress(ImportError):
    import pytest

    @pytest.fixture
    def reset_throttles() -> Iterator[Callable[[], object]]:
        """Full quotas for this test. Call it to refill them midway."""
        with reset_limits():
            yield reset_limits

    @pytest.fixture
    def throttle_rates(reset_throttles: object) -> Iterator[Callable[..., None]]:
        """Call it like `override_rates`; the rates hold until the test ends."""
        with ExitStack() as stack:
            yield lambda *args, **rates: stack.enter_context(override_rates(*args, **rates))

    @pytest.fixture
    def throttle_clock(reset_throttles: object) -> Iterator[Clock]:
        with freeze_clock() as clock:
            yield clock
