"""The table of `manage.py throttles`: each action, and the module whose `report` does it."""

from __future__ import annotations

from typing import NamedTuple

CONSOLE, LEDGER = "drf_throttles.console", "drf_throttles.ledger"


class Action(NamedTuple):
    # Imported only when it is run, since it may have models. Its `report(action, words, options)` gets the action's
    # name, the words after it and the flags, and returns a `Report`. A ValueError from it is shown as the error.
    module: str
    app: str | None = None  # which must be installed and migrated


ACTIONS = {
    "list": Action("drf_throttles.management.listing"),
    "show": Action("drf_throttles.management.client"),
    "reset": Action("drf_throttles.management.client"),
    "block": Action("drf_throttles.management.console", CONSOLE),
    "exempt": Action("drf_throttles.management.console", CONSOLE),
    "set-rate": Action("drf_throttles.management.console", CONSOLE),
    "lift": Action("drf_throttles.management.console", CONSOLE),
    "overrides": Action("drf_throttles.management.console", CONSOLE),
    "top": Action("drf_throttles.management.console", CONSOLE),
    "why": Action("drf_throttles.management.console", CONSOLE),
    "export": Action("drf_throttles.management.ledger", LEDGER),
    "grant": Action("drf_throttles.management.ledger", LEDGER),
}
