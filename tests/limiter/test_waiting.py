"""The line of waiters: who stands in it, and what happens to it at a signal or a fork."""

import asyncio
import contextvars
import itertools
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from django.core.cache import cache

from drf_throttles import AsyncLimiter, Limiter, RateLimitExceeded
from drf_throttles.limiter import limiters, quota, waiting
from drf_throttles.limiter.pausing import AsyncPausableLimiter

from ..helpers import untraced
from ..servers import until
from ..setups import STORES
from ..stores.test_forks import in_child

tenant = contextvars.ContextVar("tenant", default="a")


def key_per_tenant(key, prefix, version):
    return f"{tenant.get()}:{prefix}:{version}:{key}"


@pytest.fixture(params=["locmem", "redis", "django-redis", "pymemcache", "files", "plain"])
def tenants_cache(request, use_store):
    config = STORES[request.param](request.getfixturevalue)
    config["CACHES"]["default"]["KEY_FUNCTION"] = key_per_tenant
    use_store(config)
    return cache


def as_tenant(name, call, **options):
    context = contextvars.copy_context()
    context.run(tenant.set, name)
    return context.run(call, **options)


@pytest.fixture
def sleeping_head(monkeypatch):
    """Keeps a thread asleep in `acquire`, for the length of a `with` block."""

    @contextmanager
    def hold(limiter):
        asleep, done = threading.Event(), threading.Event()

        def sleep(seconds):
            asleep.set()
            done.wait()
            raise InterruptedError

        monkeypatch.setattr(limiters, "time", type("time", (), {"sleep": sleep}))
        with ThreadPoolExecutor(1) as pool:
            pool.submit(limiter.acquire)
            try:
                assert asleep.wait(30)
                yield
            finally:
                done.set()

    return hold


def test_a_tenant_does_not_queue_behind_another(tenants_cache, sleeping_head, name):
    limiter = Limiter("1/hour", tenants_cache, name=name, store_timeout=20)
    limiter.hit()
    with sleeping_head(limiter):
        assert as_tenant("b", limiter.acquire, timeout=0)
        with pytest.raises(RateLimitExceeded):
            as_tenant("a", limiter.acquire, cost=0, timeout=0)  # it would fit, so only the line refuses it


def test_a_tenants_task_does_not_queue_behind_anothers(tenants_cache, name):
    async def scenario():
        limiter = AsyncLimiter("1/hour", tenants_cache, name=name, store_timeout=20)
        await limiter.hit()
        head = asyncio.ensure_future(limiter.acquire())
        await asyncio.sleep(0)
        tenant.set("b")
        assert await limiter.acquire(timeout=0)
        head.cancel()

    asyncio.run(scenario())


# There, any `with lock:` can be interrupted after it has taken the lock and before it guards the block.
locks_survive_signals = pytest.mark.skipif(sys.version_info >= (3, 14), reason="a signal can leave a lock held")


class TimeLimit(Exception):
    pass


@contextmanager
def interrupted(step):
    """Raise at the nth start or end of a call made by the limiter, which is where Python runs a signal handler."""
    steps = itertools.count()

    def profile(frame, event, argument):
        is_ours = os.path.dirname(frame.f_code.co_filename) == os.path.dirname(waiting.__file__)
        if is_ours and event in ("call", "c_return") and next(steps) == step:
            raise TimeLimit

    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)


def finish(call):
    """A coroutine's result, where it has nothing to wait for."""
    try:
        call.send(None)
    except StopIteration as stop:
        return stop.value


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine .* never awaited")
@pytest.mark.parametrize("kind", [Limiter, AsyncLimiter])
@locks_survive_signals
def test_a_waiter_interrupted_at_any_step_holds_nobody_up(kind):
    limiter, errors = kind("1000/s"), []

    def acquire():
        decision = limiter.acquire(timeout=0)
        return decision if kind is Limiter else finish(decision)

    async def scenario():
        for step in range(100):
            try:
                with interrupted(step):
                    acquire()
            except TimeLimit as error:
                errors.append(error)  # as a task queue does, and that keeps the waiter in memory
            assert acquire()

    asyncio.run(scenario())
    assert 20 < len(errors) < 100


@pytest.mark.timeout(method="thread")
@locks_survive_signals
def test_real_signals_leave_the_line_moving():
    limiter, rng, stop, armed = Limiter("1000000/s", algorithm="fixed_window"), random.Random(1), threading.Event(), []

    def time_is_up(*args):
        if armed:
            raise armed.pop()

    def task():
        armed.append(TimeLimit())
        signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-5, 3e-4))
        while armed:
            limiter.acquire(timeout=20)

    def other_thread():
        while not stop.is_set():
            limiter.acquire(timeout=20)

    before = signal.signal(signal.SIGALRM, time_is_up)
    # A signal that lands inside coverage's tracer leaves its lock held, and on 3.11 a traced thread can stall signals.
    with untraced(), ThreadPoolExecutor(1) as pool:
        other = pool.submit(other_thread)
        try:
            for _ in range(300):
                with suppress(TimeLimit):
                    task()
        finally:
            stop.set()
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, before)
    assert (other.exception(), bool(limiter.acquire(timeout=0))) == (None, True)


@pytest.mark.parametrize("kind", [Limiter, AsyncLimiter])
def test_those_already_in_line_pass_a_head_that_died_without_a_word(kind, monkeypatch):
    monkeypatch.setattr(waiting, "LOOK_EVERY", 0.01)
    monkeypatch.setattr(waiting, "_lines", {})
    monkeypatch.setattr(waiting.Waiter, "leave", lambda self: None)

    def clock():
        if not died:
            died.append(pool.submit(acquire))
            until(lambda: sum(len(line.waiters) for line in list(waiting._lines.values())) == 2)
            raise TimeLimit
        return time.time()

    def acquire():
        decision = limiter.acquire(timeout=20)
        return decision if kind is Limiter else asyncio.run(decision)

    limiter, died = kind("5/hour", clock=clock), []
    with ThreadPoolExecutor(1) as pool, pytest.raises(TimeLimit):
        acquire()
    assert died[0].result().remaining == 4


def test_a_rate_is_read_again_after_waiting_in_line():
    async def scenario():
        rates = ["5/hour"]
        limiter = AsyncLimiter(lambda key, context: rates[-1])
        await limiter.hit(cost=5)
        head, behind = (asyncio.ensure_future(limiter.acquire()) for _ in range(2))
        await asyncio.sleep(0)
        rates.append("9/hour")
        head.cancel()
        assert (await asyncio.wait_for(behind, 20)).remaining == 3

    asyncio.run(scenario())


def test_a_renewal_goes_ahead_of_those_who_wait():
    async def scenario():
        limiter = AsyncPausableLimiter(Limiter("1/hour"))
        decision = await limiter.acquire("k")
        head = asyncio.ensure_future(limiter.acquire("k"))
        await asyncio.sleep(0)
        assert await limiter.renew(decision, "k", timeout=0, context=None)
        with pytest.raises(RateLimitExceeded) as error:
            await limiter.acquire("k", cost=0, timeout=5)
        assert (head.done(), error.value.decision.retry_after > 3000) == (False, True)
        head.cancel()

    asyncio.run(scenario())


forks = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@forks
@pytest.mark.parametrize("lock", [lambda: waiting._lock, lambda: quota._refund_lock], ids=["line", "refund"])
def test_a_child_decides_though_another_thread_held_a_lock_at_the_fork(lock):
    limiter = Limiter("5/hour")
    with ThreadPoolExecutor(1) as thread:
        thread.submit(lock().acquire).result()
        try:
            assert in_child(lambda: limiter.refund(limiter.acquire()) is None)
        finally:
            thread.submit(lock().release).result()


@forks
def test_a_child_does_not_queue_behind_its_parents_waiters(sleeping_head, clock):
    limiter = Limiter("1/hour", clock=clock)
    limiter.hit()
    with sleeping_head(limiter):
        clock.now += 3600
        assert in_child(lambda: limiter.acquire(timeout=0))
