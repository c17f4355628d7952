"""A few threads that run blocking calls, so that a caller can stop waiting for one."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar

from ...engine.errors import StoreUnavailable
from .forks import fork_safe_lock

T = TypeVar("T")

MAX_THREADS = 4
IDLE_SECONDS = 2.0
MAX_TIMEOUTS = 20  # that one call may wait in all, while others make progress
TICKS = 10  # in a timeout
LATE_TICK = 0.2  # what a tick counts for, if this process was held up during it


class Workers:
    """Unlike ThreadPoolExecutor's, these threads leave when idle and never hold up an exit."""

    def __init__(self, lifetime: Callable[[], AbstractContextManager[object]], max_threads: int = MAX_THREADS) -> None:
        self._lifetime = lifetime
        self.idle_seconds = IDLE_SECONDS
        self._max_threads = max_threads
        self._starting = fork_safe_lock()
        self._pid = self._progress = 0

    def _start(self) -> None:
        """On first use in each process, which is after gevent has patched the lock in a worker."""
        self._lock = threading.Condition()  # and no queue.Queue, since gevent's fails between real threads
        self._jobs: deque[tuple[Future[Any], Callable[[], object]]] = deque()
        self._threads = 0
        self._unfinished = 0
        self._pid = os.getpid()

    def run(self, job: Callable[[], T], timeout: float) -> T:
        return self.wait(self.submit(job), timeout)

    def submit(self, job: Callable[[], T]) -> Future[T]:
        if self._pid != os.getpid():
            with self._starting:
                if self._pid != os.getpid():
                    self._start()
        future: Future[T] = Future()
        with self._lock:
            self._jobs.append((future, job))
            self._lock.notify()
            self._unfinished += 1
            if self._threads < min(self._unfinished, self._max_threads):
                threading.Thread(target=self._work, name="drf-throttles", daemon=True).start()
                self._threads += 1
        return future

    def wait(self, future: Future[T], timeout: float) -> T:
        """Waiting in line is not an outage: give up only when no job has made progress for `timeout`."""
        tick, silent = timeout / TICKS, 0.0
        for _ in range(MAX_TIMEOUTS * TICKS):
            started, progress = time.monotonic(), self._progress
            with suppress(futures.TimeoutError):
                future.exception(tick)  # only waits. `result(tick)` would not tell the job's own TimeoutError from ours
            if future.done():
                return future.result()
            # Whatever kept this thread waiting for the GIL kept the worker waiting too.
            late = time.monotonic() - started > 2 * tick + 0.01
            silent = 0 if self._progress != progress else silent + (LATE_TICK if late else 1)
            if silent >= TICKS:
                break
        future.cancel()
        raise StoreUnavailable(f"no answer in {timeout} s")

    def progressed(self) -> None:
        """Jobs call this whenever the server answers."""
        self._progress += 1

    def _work(self) -> None:
        with self._lifetime():
            while True:
                with self._lock:
                    if not self._lock.wait_for(lambda: self._jobs, self.idle_seconds):
                        self._threads -= 1
                        return
                    future, job = self._jobs.popleft()
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(job())
                    except BaseException as error:  # raised again in the caller's thread
                        future.set_exception(error)
                with self._lock:
                    self._unfinished -= 1
