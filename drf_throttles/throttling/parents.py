"""DRF's classes, which ours extend.

Type checkers get stand-ins: DRF's stubs allow only text as a rate, and mypy holds a user's class to every base.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rest_framework import throttling as drf

if TYPE_CHECKING:

    class Simple(drf.BaseThrottle):
        scope: str | None
        cache_format: str
        timer: Callable[..., float]

        def get_rate(self) -> Any: ...
        def throttle_success(self) -> bool: ...
        def throttle_failure(self) -> bool: ...

    class Anon(Simple): ...

    class User(Simple): ...

    class Scoped(Simple):
        scope_attr: str

else:
    Simple, Scoped = drf.SimpleRateThrottle, drf.ScopedRateThrottle
    Anon, User = drf.AnonRateThrottle, drf.UserRateThrottle
