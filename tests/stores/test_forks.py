"""A fork while other threads are deciding, or probing a dead store."""

import os
import signal
import sys
import threading
from contextlib import contextmanager

import pytest

from drf_throttles import Limiter
from drf_throttles.engine.records import CHARGE, REFUND, Group, Policy
from drf_throttles.stores.outages import breaker
from drf_throttles.stores.runtime.forks import fork_safe_lock

from ..helpers import entries, fork
from ..servers import until

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def in_child(work):
    """Whether `work` came out true in a child, without hanging."""
    if (child := fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            os._exit(not work())
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


@contextmanager
def meanwhile(work):
    stop, interval = threading.Event(), sys.getswitchinterval()

    def repeat():
        while not stop.is_set():
            work()

    thread = threading.Thread(target=repeat)
    sys.setswitchinterval(1e-4)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        sys.setswitchinterval(interval)


@pytest.mark.slow
def test_200_children_decide_while_a_thread_holds_the_memory_lock():
    limiter = Limiter("1000000000/day")
    with meanwhile(lambda: limiter.hit(cost=2)):
        assert all(in_child(lambda: limiter.hit().used % 2 == 1) for _ in range(200))


@pytest.mark.parametrize("kind", ["redis", "pymemcache", "postgres", "files"])
def test_children_decide_on_every_kind_of_store(use_store, kind, name):
    store = use_store(kind)

    def ask(key, mode=CHARGE):
        return store.apply(mode, [Group(entries(name + key, "10/day"), Policy("raise", deny_cache=1e-6))], None)[0][0]

    with meanwhile(lambda: (ask("parent"), ask("parent", REFUND))):
        assert all(in_child(lambda used=used: ask("child").used == used) for used in range(1, 11))


def test_a_child_forked_during_a_probe_leaves_the_fallback(own_redis, monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0)
    limiter = Limiter("1000/day", own_redis.url, store_timeout=20)
    with own_redis.dead():
        assert all(limiter.hit().degraded for _ in range(3))
    probe = limiter._quota.store().only_node.breaker._probe
    prober = threading.Thread(target=limiter.hit)
    with own_redis.frozen():
        prober.start()
        until(probe.locked)
        assert in_child(lambda: own_redis.signal(signal.SIGCONT) or not limiter.hit().degraded)
    prober.join()


def test_a_lock_that_is_never_released_holds_up_neither_side(monkeypatch):
    monkeypatch.setattr("drf_throttles.stores.runtime.forks.PATIENCE", 0.01)
    lock = fork_safe_lock()
    with lock:
        assert in_child(lambda: lock.acquire(blocking=False))
        assert lock.locked()
