"""Keeping an `Index` equal to the table, for one small query while nothing changes."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator

from ..engine.records import MICROS
from ..features import overrides as hook
from .index import Index
from .models import Change, Kind, Override, Overrides, database
from .scopes import usual_spelling

PAGE = 2000  # rows a query
MAX_CHANGES = 500  # a query

logger = logging.getLogger("drf_throttles")

Targets = dict[tuple[str, str], list[hook.Override]]


class Mirror:
    def __init__(self) -> None:
        self.index = Index()
        self.progress = 0  # grows whenever the database answers
        self.last: tuple[int, int] | None = None  # the revision and token of the last change read; None until a load

    def refresh(self) -> None:
        while self.last is not None:
            since = Change.objects.using(database()).filter(revision__gte=self.last[0]).order_by("revision")
            changes = list(since.values_list("revision", "token", "kind", "target")[:MAX_CHANGES])
            self.progress += 1
            is_all = len(changes) < MAX_CHANGES
            if self.last[0] and (not changes or changes.pop(0)[:2] != self.last):
                break  # it was pruned, or the database is another by now
            if not changes:
                return
            if changes[0][0] != self.last[0] + 1 or not all(kind for _, _, kind, _ in changes):
                break
            self._read_again({(kind, target): [] for _, _, kind, target in changes})
            self.last = changes[-1][:2]
            if is_all:
                return
        self._load()

    def _read_again(self, targets: Targets) -> None:
        rows = Override.objects.using(database()).filter(target__in={target for _, target in targets})
        for _, target, override in _read(rows):
            if override and target in targets:
                targets[target].append(override)
        self._fill(self.index, targets)

    def _load(self) -> None:
        """Whatever changes meanwhile has a later revision, so the next refresh reads it again."""
        last = Change.objects.using(database()).order_by("revision").values_list("revision", "token").last()
        rows, after = Override.objects.using(database()).order_by("pk"), -1
        targets: Targets = {}
        while page := list(_read(rows.filter(pk__gt=after)[:PAGE])):
            self.progress += 1
            after = page[-1][0]
            for _, target, override in page:
                if override:
                    targets.setdefault(target, []).append(override)
        index = Index()
        self._fill(index, targets)
        self.index, self.last = index, last or (0, 0)

    def _fill(self, index: Index, targets: Targets) -> None:
        for (kind, target), overrides in targets.items():
            self.progress += 1
            try:
                index.put(kind, target, overrides)
            except (OSError, ValueError):
                logger.error("The rate limit override for %r is ignored: that is not a network.", target)
        index.publish()


def _read(rows: Overrides) -> Iterator[tuple[int, tuple[str, str], hook.Override | None]]:
    """None stands for a row that was never checked, or that only a later release can read."""
    fields = "pk", "kind", "target", "scope", "action", "rate", "expires"
    user = Kind.USER.value
    for pk, kind, target, scope, name, rate, expires in rows.values_list(*fields):
        try:
            action = hook.Action(name)
            rate = usual_spelling(rate) if action is hook.Action.RATE else ""
        except ValueError:
            logger.error("Rate limit override number %s is ignored: its action or its rate cannot be read.", pk)
            yield pk, (kind, target), None
            continue
        until = None if expires is None else round(expires.timestamp() * MICROS)
        yield pk, (kind, target), hook.Override(action, rate, until, sys.intern(scope), target if kind == user else "")
