"""The console as the pipeline sees it. Requests use memory only; two threads of each process use the database."""

from __future__ import annotations

import atexit
import logging
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

from django.core.exceptions import SynchronousOnlyOperation
from django.db import Error, connections, transaction

from ..features import overrides as hook
from ..pipeline.records import Claim
from ..pipeline.throttle import Throttle
from ..stores.runtime.database_connections import leave_the_pool
from ..stores.runtime.forks import after_fork, fork_safe_lock
from . import figures, refusals
from .mirror import Mirror
from .models import Override, changed, changing, database, now
from .tally import Tally

POLL_EVERY = 1.0  # seconds
SHARE_EVERY = 9.0  # which leaves a second for the saving, so that nothing waits more than ten
PATIENCE = 0.25  # for a word from the database, on a process's first request
LONG_PATIENCE = 2.0  # for an operator
ENDED_KEPT = timedelta(days=1)
_SERVED = ("allowed", "shadow_refused")

logger = logging.getLogger("drf_throttles")


class Chore:
    """Work that a thread repeats, and does at once when asked."""

    def __init__(self, work: Callable[[], None], every: float, complaint: str) -> None:
        self._work = work
        self._every = every
        self._complaint = complaint
        self._failing = False
        self._starting = fork_safe_lock()
        self._working = fork_safe_lock()  # a child of a process in mid-query would find SQLite locked for ever
        self._forget_thread()
        after_fork(self._forget_thread)

    def _forget_thread(self) -> None:
        self.is_running = False
        self._asked: queue.SimpleQueue[threading.Event] = queue.SimpleQueue()

    def start(self) -> None:
        with self._starting:
            if not self.is_running:
                threading.Thread(target=self._live, name="drf-throttles-console", daemon=True).start()
                self.is_running = True

    def ask(self) -> threading.Event:
        """The event is set once the work has been done, or has failed."""
        self._asked.put(done := threading.Event())
        self.start()
        return done

    def _live(self) -> None:
        while True:
            askers = []
            with suppress(queue.Empty):
                askers.append(self._asked.get(timeout=self._every))
                while True:
                    askers.append(self._asked.get_nowait())
            with self._working:
                self._try()
            for done in askers:
                done.set()

    def _try(self) -> None:
        try:
            leave_the_pool(database())  # or this thread would keep one of the project's pooled connections for good
            self._work()
        except Exception as error:  # whatever it is, the thread must live to try again
            if not self._failing:
                logger.warning("%s: %s", self._complaint, error)
            self._failing = True
            with suppress(Error):
                connections.close_all()
        else:
            self._failing = False


class LiveConsole:
    def __init__(self) -> None:
        self.mirror, self.tally, self.notebook = Mirror(), Tally(), refusals.Notebook()
        self._polling = Chore(self._poll, POLL_EVERY, "The rate limit overrides cannot be read, so the last known hold")
        self._sharing = Chore(self._share, SHARE_EVERY, "The rate limit figures cannot be saved")
        self._is_current = False  # the threads are at work
        self._has_changes = False  # made by this process, which is all that a test can see
        after_fork(self._restart)
        atexit.register(self._share_the_rest)
        changed.connect(self._on_change)

    def override_for(self, throttle: Throttle, request: object, key: object) -> hook.Override | None:
        if not self._is_current:
            self.catch_up(LONG_PATIENCE if isinstance(request, hook.ByName) else PATIENCE)
        index = self.mirror.index
        return None if index.is_empty else index.override_for(throttle, request, key)

    def record(self, claim: Claim, identity: str, outcome: str) -> None:
        keeps_clients = claim.plan.settings.TOP_CLIENTS
        self.tally.add(str(claim.scope or ""), identity if keeps_clients else None, outcome not in _SERVED)
        if keeps_clients and outcome != "allowed":
            self.notebook.add(claim, identity, outcome)

    def catch_up(self, patience: float = LONG_PATIENCE) -> None:
        """Read the latest changes now. Gives up when the database has been silent for `patience` seconds."""
        if is_under_test():
            self._catch_up_in_test()
            return
        done, progress = self._polling.ask(), None
        self._sharing.start()
        while progress != self.mirror.progress:
            progress = self.mirror.progress
            if done.wait(patience):
                break
        self._is_current = True

    def _catch_up_in_test(self) -> None:
        """A thread would not see into a test's transaction, and its connection would outlive the test database."""
        if not self._has_changes:
            return
        try:
            self.mirror.refresh()
        except (Error, SynchronousOnlyOperation):
            return
        except (AssertionError, RuntimeError):  # a later test, which may not use the database
            self.mirror = Mirror()
        self._has_changes = self.mirror.last not in (None, (0, 0))

    def _on_change(self, **kwargs: object) -> None:
        self._has_changes = True
        if self._polling.is_running:  # so that this process's next request finds the change made
            transaction.on_commit(self.catch_up, database())

    def _restart(self) -> None:
        self._is_current = False

    def _poll(self) -> None:
        self.mirror.refresh()

    def _share(self) -> None:
        scopes, notes = self.tally.take(), self.notebook.take()
        figures.share(scopes)
        refusals.save(notes)
        figures.delete_old()
        refusals.delete_old()
        delete_ended()
        connections.close_all()

    def _share_the_rest(self) -> None:
        if self._sharing.is_running and self.tally:
            self._sharing.ask().wait(1)


def delete_ended() -> None:
    ended = Override.objects.using(database()).filter(expires__lt=now() - ENDED_KEPT)
    for pk, kind, target in ended.values_list("pk", "kind", "target")[:100]:
        with changing(kind, target):
            ended.filter(pk=pk).delete()  # unless it was renewed meanwhile


def is_under_test() -> bool:
    """Under Django's test runner or pytest-django, or on a database that only one thread can see."""
    state = getattr(sys.modules.get("django.test.utils"), "_TestState", None)
    return hasattr(state, "saved_data") or connections[database()].settings_dict["NAME"] == ":memory:"


console = LiveConsole()
