"""What the pipeline asks of the optional console."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

from django.apps import apps


class Action(enum.Enum):
    BLOCK = enum.auto()
    EXEMPT = enum.auto()
    RATE = enum.auto()


class Override(NamedTuple):
    action: Action
    rate: str = ""
    until: int | None = None  # microseconds since the epoch


class Console(Protocol):
    def override_for(self, request: object, scope: str | None, identity: str | None) -> Override | None:
        """`request` is None in a peek by name; `identity` is None where the class does not count this request."""

    def record(self, scope: str | None, identity: str, outcome: str) -> None:
        """Note a decision. `identity` is already a digest where it may be a secret."""


def installed_console() -> Console | None:
    for app in apps.app_configs.values():
        find: Callable[[], Console] | None = getattr(app, "throttles_console", None)
        if find:
            return find()
    return None
