"""Helpers for testing your own API, on any store. They act on this process only.

For the fixtures, put `pytest_plugins = ["drf_throttles.testing"]` in your top conftest.py.
"""

from __future__ import annotations

import inspect
import secrets
import unittest
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import datetime, timedelta, timezone
from functools import partial, wraps
from typing import Any, Generic, TypeVar

from django.conf import settings
from django.test import override_settings

from .conf import get_settings
from .engine.records import MICROS, micros
from .engine.rules import RateLike
from .limiter.sandbox import sandbox
from .stores.base import wall_clock

__all__ = ["Clock", "freeze_clock", "override_rates", "reset_limits"]

T = TypeVar("T")
Test = TypeVar("Test", bound=Callable[..., Any])


class _Helper(Generic[T]):
    """A context manager that also decorates a test, or each test of a class."""

    def __init__(self, context: Callable[[], AbstractContextManager[T]]) -> None:
        self._context = context
        self._entered: list[AbstractContextManager[T]] = []

    def __enter__(self) -> T:
        context = self._context()
        value = context.__enter__()
        self._entered.append(context)
        return value

    def __exit__(self, *exception: Any) -> None:
        self._entered.pop().__exit__(*exception)

    def __call__(self, test: Test) -> Test:
        if not isinstance(test, type):
            return self._around(test)  # type: ignore[no-any-return]
        # A TestCase's run() includes its setUp().
        names = ["run", "debug"] if issubclass(test, unittest.TestCase) else [n for n in dir(test) if n[:4] == "test"]
        for name in names:
            member = inspect.getattr_static(test, name)
            if isinstance(member, (staticmethod, classmethod)):
                setattr(test, name, type(member)(self._around(member.__func__)))
            elif inspect.isfunction(member):
                setattr(test, name, self._around(member))
        return test

    def _around(self, function: Callable[..., Any]) -> Any:
        async def awaited(*args: Any, **kwargs: Any) -> Any:
            with self._context():
                return await function(*args, **kwargs)

        def called(*args: Any, **kwargs: Any) -> Any:
            with self._context():
                return function(*args, **kwargs)

        return wraps(function)(awaited if inspect.iscoroutinefunction(function) else called)


class reset_limits(_Helper[None]):
    """Give every client a full quota, now. As a context manager or a decorator, before and after.

    Nothing is deleted, so the rest of the cache is safe: the process moves on to new keys.
    """

    def __init__(self) -> None:
        super().__init__(_fresh_keys)
        _new_keys()


@contextmanager
def _fresh_keys() -> Iterator[None]:
    _new_keys()
    try:
        yield
    finally:
        _new_keys()


def _new_keys() -> None:
    sandbox.salt = secrets.token_hex(8)
    get_settings.cache_clear()  # and with the settings every plan, which holds the salt


def override_rates(rates: Mapping[str, RateLike] | None = None, /, **more: RateLike) -> _Helper[None]:
    """Return a context manager or decorator that sets some scopes' rates, even for a class with its own `rate`.

    Args:
        rates: The rate for each scope.
        **more: The same as keywords, such as `user="2/min"`.
    """
    return _Helper(partial(_overridden, {**(rates or {}), **more}))


@contextmanager
def _overridden(changes: Mapping[str, RateLike]) -> Iterator[None]:
    from .compat.inherited_attributes import rates_in_settings  # late, since importing DRF reads the settings

    known = rates_in_settings()
    config = {**getattr(settings, "REST_FRAMEWORK", {}), "DEFAULT_THROTTLE_RATES": {**known, **changes}}
    before, sandbox.rates = sandbox.rates, {**sandbox.rates, **changes}
    get_settings.cache_clear()
    try:
        with override_settings(REST_FRAMEWORK=config):
            yield
    finally:
        sandbox.rates = before
        get_settings.cache_clear()
    for scope in changes:
        if scope not in known and scope not in sandbox.scopes_seen and not _is_declared(scope):
            warnings.warn(f"override_rates: no throttle has the scope {scope!r}.", stacklevel=4)


def _is_declared(scope: str) -> bool:
    from rest_framework.throttling import SimpleRateThrottle

    from .inspection.routes import routes, subclasses

    if any(cls.scope == scope for cls in subclasses(SimpleRateThrottle)):
        return True
    return any(getattr(throttle, "scope", None) == scope for route in routes() for throttle in route.throttles())


class Clock:
    """The limits' time inside `freeze_clock`."""

    @property
    def now(self) -> float:
        """The frozen time, in seconds since the epoch."""
        return (sandbox.now or 0) / MICROS

    def advance(self, by: float | timedelta) -> None:
        """Move the time on. `by` is seconds or a timedelta."""
        if sandbox.now is None:
            raise RuntimeError("This clock's freeze_clock() block has ended.")
        sandbox.now += micros(by.total_seconds() if isinstance(by, timedelta) else by)


def freeze_clock(at: float | datetime | None = None) -> _Helper[Clock]:
    """Stop the limits' clock, by default at the present. Leaving resets them: their times were made up.

    `at` is seconds since the epoch, or a datetime, which is read as UTC if it has no zone.
    """
    if isinstance(at, datetime):
        at = (at if at.tzinfo else at.replace(tzinfo=timezone.utc)).timestamp()
    if at is not None and not hasattr(at, "__float__"):  # or a bare @freeze_clock would swallow its tests
        raise TypeError(f"freeze_clock() takes a datetime or seconds since the epoch, not {at!r}.")
    return _Helper(partial(_frozen, at))


@contextmanager
def _frozen(at: float | None) -> Iterator[Clock]:
    before = sandbox.now
    sandbox.now = micros(at) if at is not None else wall_clock() if before is None else before
    try:
        yield Clock()
    finally:
        sandbox.now = before
        _new_keys()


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
