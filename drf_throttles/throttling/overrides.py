"""What the pipeline asks of the optional console."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

from django.apps import apps

from ..limiter.sandbox import sandbox
from ..stores.base import wall_clock
from .parents import Throttle
from .rates import pair_of_text


class Action(enum.Enum):
    BLOCK = "block"
    EXEMPT = "exempt"
    RATE = "rate"


class Override(NamedTuple):
    action: Action
    rate: str = ""  # of a block, the one that it hides
    until: int | None = None  # by `override_clock`
    scope: str = ""  # empty for all
    user: str = ""  # the primary key, where it names a user


class ByName(NamedTuple):
    """Stands for the request in a peek."""

    who: object


class Console(Protocol):
    def override_for(self, throttle: Throttle, request: object, key: object) -> Override | None:
        """`key` is None where the class does not count this request."""

    def record(self, scope: str | None, identity: str, outcome: str) -> None:
        """Note a decision. `identity` is already a digest where it may be a secret."""


def installed_console() -> Console | None:
    for app in apps.app_configs.values():
        find: Callable[[], Console] | None = getattr(app, "throttles_console", None)
        if find:
            return find()
    return None


def override_clock() -> int:
    """Microseconds since the epoch. Not a class's `timer`, which may count from anywhere."""
    return wall_clock() if sandbox.now is None else sandbox.now


def replace_rate(throttle: Throttle, rate: str) -> None:
    count, duration = getattr(throttle, "num_requests", None), getattr(throttle, "duration", None)
    throttle.drf_throttles_replaced = rate, throttle.rate, count, duration
    throttle.num_requests, throttle.duration = pair_of_text(rate)
    try:  # noqa: SIM105 - suppress() costs more than the rest of this
        throttle.rate = rate
    except AttributeError:
        pass  # a property; the pair then speaks for it


def restore_rate(throttle: Throttle) -> None:
    """An instance may serve another client next."""
    if replaced := throttle.drf_throttles_replaced:
        throttle.drf_throttles_replaced = None
        ours, theirs, count, duration = replaced
        if throttle.rate is ours:
            throttle.rate = theirs
        if throttle.rate == theirs:  # or else the class has picked a new rate since
            throttle.num_requests, throttle.duration = count, duration
