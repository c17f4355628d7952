import asyncio
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.core.cache import cache, caches

from drf_throttles import EXEMPTED, AsyncLimiter, Limiter, RateLimitExceeded, per_min
from drf_throttles.limiter import limiters as limiter_module
from drf_throttles.limiter import waiting

from .. import setups
from ..helpers import ALGORITHMS, in_threads
from ..servers import ROOT, until


class Awaited:
    """An AsyncLimiter behind Limiter's interface, on a new loop for every call."""

    def __init__(self, *args, **kwargs):
        self.limiter = AsyncLimiter(*args, **kwargs)

    def __getattr__(self, method):
        return lambda *args, **kwargs: asyncio.run(getattr(self.limiter, method)(*args, **kwargs))


@pytest.fixture(params=[Limiter, Awaited], ids=["sync", "async"])
def kind(request):
    return request.param


@pytest.fixture(params=["own", "url", "cache", "instance"])
def store(request, use_store):
    if request.param == "url":
        return request.getfixturevalue("redis_server").url
    if request.param == "instance":
        use_store("pymemcache")
        return caches["default"]
    return cache if request.param == "cache" else None


@pytest.fixture
def sleeps(monkeypatch, clock):
    """Sleeping moves the fake clock instead."""
    taken, real = [], asyncio.sleep

    def sleep(seconds):
        taken.append(seconds)
        clock.now += seconds

    async def async_sleep(seconds):
        if seconds:
            sleep(seconds)
        await real(0)

    monkeypatch.setattr(limiter_module, "time", type("time", (), {"sleep": sleep}))
    monkeypatch.setattr(asyncio, "sleep", async_sleep)
    return taken


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_hit_peek_refund_reset(kind, store, algorithm, clock, name):
    limiter = kind("5/min; 9/day", store, name=name, algorithm=algorithm, clock=clock, store_timeout=20)
    first = limiter.hit("a", cost=4)
    assert (bool(first), first.limit, first.remaining, first.retry_after) == (True, 5, 1, 0)
    assert [limiter.peek("a").remaining, limiter.peek("b").remaining, limiter.peek().remaining] == [1, 5, 5]
    refusal = limiter.hit("a", cost=2)
    assert (bool(refusal), refusal.retry_after > 0, limiter.hit("a", cost=6).retry_after) == (False, True, None)
    limiter.hit("a")
    limiter.refund(refusal)
    limiter.refund(pickle.loads(pickle.dumps(first)))
    limiter.refund(first, cost=1)
    assert limiter.peek("a").remaining == 1
    limiter.refund(first)
    limiter.refund(first)
    assert limiter.peek("a").remaining == 4
    limiter.reset("a")
    assert limiter.peek("a").remaining == 5


def test_the_same_store_and_name_share_a_quota(redis_server, name):
    def make(kind, rate="2/min", **options):
        return kind(rate, redis_server.url, store_timeout=20, **options)

    assert [make(kind, name=name).hit("k").allowed for kind in (Limiter, Awaited, Limiter)] == [True, True, False]
    assert make(Limiter, name=name + ":k").hit()
    assert [make(Limiter, rate).hit(name).remaining for rate in ("2/min", per_min(2), "3/min")] == [1, 0, 2]
    with pytest.raises(ValueError, match="another store"):
        Limiter("2/min").refund(make(Limiter).hit(name + "other"))


@pytest.mark.parametrize("asynchronous", [False, True])
def test_rate_functions(kind, asynchronous):
    def rate(key, context):
        return EXEMPTED if key == "admin" else context

    async def async_rate(key, context):
        return rate(key, context)

    limiter = kind(async_rate if asynchronous else rate)
    assert [limiter.hit("a", context=plan).allowed for plan in ("1/min", "1/min", "2/min", None)] == [
        True,
        False,
        True,
        True,
    ]
    assert limiter.acquire("admin", cost=10**9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": "often"}, "often"),
        ({"algorithm": "best"}, "algorithm"),
        ({"rate": "1/s burst 2", "algorithm": "sliding_log"}, "burst"),
        ({"on_store_error": "ignore"}, "on_store_error"),
        ({"store_timeout": 0}, "store_timeout"),
        ({"clock": 5}, "clock"),
        ({"store": 5}, "store"),
        ({"store": "http://:hunter2@127.0.0.1"}, "must start with"),
        ({"store": "redis://:hunter2/x@127.0.0.1"}, "bad port"),
        ({"store": "redis://:123#hunter2@127.0.0.1"}, "Percent-encode"),
        ({"store": "redis://:123?hunter2@127.0.0.1"}, "Percent-encode"),
        ({"store": "redis://:hunter2@127.0.0.1?colour=red"}, "option"),
        ({"store": "redis+sentinel://:hunter2@127.0.0.1"}, "service name"),
        ({"store": "redis+cluster://:hunter2@127.0.0.1/3"}, "database 0"),
        ({"store": cache, "rate": lambda key, context: "1/s"}, "name"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message) as error:
        Limiter(**{"rate": "1/s", **arguments})
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(("cost", "error"), [(-1, ValueError), (1.5, TypeError), (True, TypeError)])
def test_a_bad_cost(cost, error):
    with pytest.raises(error):
        Limiter("1/s").hit(cost=cost)


def test_a_plain_script_needs_no_django(redis_server, name):
    script = f"""
import asyncio, sys, drf_throttles
limiter = drf_throttles.AsyncLimiter("2/min", "{redis_server.url}", name="{name}", store_timeout=20)
print([asyncio.run(limiter.hit()).allowed for _ in range(3)], "django" in sys.modules)
"""
    env = {key: value for key, value in os.environ.items() if key != "DJANGO_SETTINGS_MODULE"}
    done = subprocess.run(
        [sys.executable, "-X", "dev", "-c", script], cwd=ROOT, env=env, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("[True, True, False] False\n", "")


@pytest.mark.parametrize("where", ["url", "redis", "django-redis-tls"])
def test_thousands_of_gathered_calls_in_several_loops(use_store, redis_server, name, where, monkeypatch):
    if where != "url":
        use_store(where)
    store = redis_server.url if where == "url" else cache
    limiter = AsyncLimiter("1500/day", store, name=name, on_store_error="raise", store_timeout=20)
    monkeypatch.setattr(asyncio, "to_thread", None)  # Redis must go through its async driver

    async def burst():
        return sum(map(bool, await asyncio.gather(*(limiter.hit() for _ in range(1000)))))

    assert sum(in_threads(2, lambda _: asyncio.run(burst()))) == 1500


def test_acquire_sleeps_once_for_the_computed_time(kind, clock, sleeps):
    limiter = kind("2/10s", clock=clock)
    assert all(limiter.acquire() for _ in range(5))
    assert sleeps == [10, 10]


@pytest.mark.parametrize(("rate", "cost", "wait"), [("1/min", 1, 60), ("1/min", 2, None), ("0/min", 1, None)])
def test_acquire_raises_at_once_when_it_cannot_make_it(kind, clock, sleeps, rate, cost, wait):
    limiter = kind(rate, clock=clock)
    limiter.hit()
    with pytest.raises(RateLimitExceeded) as error:
        limiter.acquire(cost=cost, timeout=wait and 59)
    assert (pickle.loads(pickle.dumps(error.value)).decision.retry_after, sleeps) == (wait, [])


@pytest.mark.slow
def test_ten_thousand_waiters_are_served_in_order_at_linear_cost(clock, sleeps):
    limiter, served, calls = AsyncLimiter("10/s", clock=clock), [], []
    apply = limiter._quota.store().apply
    limiter._quota.store().apply = lambda *args: calls.append(1) or apply(*args)

    async def wait(index):
        await limiter.acquire(cost=1 + index % 3)
        served.append(index)

    async def everyone():
        await asyncio.gather(*map(wait, range(10_000)))

    asyncio.run(everyone())
    assert (served, len(calls) <= 20_000, waiting._lines) == (list(range(10_000)), True, {})


def test_threads_are_served_in_order(clock, monkeypatch):
    limiter, served, go = Limiter("1/s", clock=clock), [], threading.Semaphore(0)

    def sleep(seconds):
        go.acquire()
        clock.now += seconds

    monkeypatch.setattr(limiter_module, "time", type("time", (), {"sleep": sleep}))
    limiter.hit()
    with ThreadPoolExecutor(5) as pool:
        for index in range(5):
            pool.submit(lambda index=index: limiter.acquire() and served.append(index))
            until(lambda index=index: sum(len(line.waiters) for line in waiting._lines.values()) > index)
        for index in range(5):
            go.release()
            until(lambda index=index: len(served) > index)
    assert served == [0, 1, 2, 3, 4]


def test_those_behind_learn_at_once_that_they_cannot_make_it(redis_server, name):
    async def scenario():
        limiter = AsyncLimiter("100/hour", redis_server.url, name=name, store_timeout=20)
        await limiter.hit(cost=100)
        head = asyncio.ensure_future(limiter.acquire())
        await asyncio.sleep(0)
        for timeout in 1000, 1000:  # one joins while the head is still asking, one while it sleeps
            with pytest.raises(RateLimitExceeded):
                await limiter.acquire(timeout=timeout)
        with pytest.raises(RateLimitExceeded):  # the head's cost and its own need two windows
            await limiter.acquire(cost=100, timeout=5000)
        assert await limiter.acquire("another key", timeout=0)
        head.cancel()

    asyncio.run(scenario())


def test_a_cancelled_waiter_blocks_nobody_and_uses_no_quota(redis_server, name):
    async def scenario():
        limiter = AsyncLimiter("5/hour", redis_server.url, name=name, store_timeout=20)
        for turns in range(1, 12):  # cancelled at each stage of the store call
            waiter = asyncio.ensure_future(limiter.acquire(turns))
            for _ in range(turns):
                await asyncio.sleep(0)
            waiter.cancel()
            await asyncio.wait([waiter])
            assert (await limiter.peek(turns)).remaining == (5 if waiter.cancelled() else 4)
        await limiter.hit(cost=3)
        head, middle, last = (asyncio.ensure_future(limiter.acquire(cost=cost)) for cost in (5, 5, 2))
        await limiter.peek()
        middle.cancel(), head.cancel()
        assert (await last).remaining == 0

    asyncio.run(scenario())


def test_limit_as_context_manager_and_decorator():
    limiter = Limiter("2/hour")

    @limiter.limit(lambda to, text: to, timeout=0)
    def send(to, text):
        return text

    with limiter.limit("a") as decision:
        assert decision.remaining == 1
    assert [send("a", "x"), send(to="b", text="y"), send.__name__] == ["x", "y", "send"]
    with pytest.raises(RateLimitExceeded):
        send("a", "z")
    with pytest.raises(TypeError), limiter.limit(lambda: "a"):
        pass
    with pytest.raises(TypeError):
        limiter.limit()(asyncio.sleep)


def test_async_limit_as_context_manager_and_decorator():
    limiter = AsyncLimiter("2/hour")

    @limiter.limit(lambda to: to, timeout=0)
    async def send(to):
        return to

    async def scenario():
        async with limiter.limit("a") as decision:
            assert (decision.remaining, await send("a")) == (1, "a")
        await send("a")

    with pytest.raises(RateLimitExceeded):
        asyncio.run(scenario())
    with pytest.raises(TypeError):
        limiter.limit()(lambda: None)


def test_own_memory_is_monotonic_yet_aligned_to_the_epoch(monkeypatch):
    limiter, now = Limiter("1/day", algorithm="fixed_window"), time.time()
    assert limiter.hit().reset_after == pytest.approx(86400 - now % 86400, abs=30)
    monkeypatch.setattr(time, "time", lambda: now + 10**6)
    assert not limiter.hit()


@pytest.mark.parametrize("shared", [False, True])
def test_a_bucket_refunds_only_what_cannot_have_drained(redis_server, shared, clock, name):
    limiter = Limiter("10/10s", redis_server.url if shared else None, name=name, algorithm="gcra", clock=clock)
    first, second = limiter.hit(cost=5), limiter.hit(cost=5)
    clock.now += 1
    limiter.refund(first)
    assert limiter.peek().remaining == 6  # nothing was written since, so all of it comes back
    clock.now += 4
    assert limiter.hit(cost=10)
    for _ in range(5):
        limiter.refund(second, cost=1)
    assert limiter.peek().remaining == 0


def test_waiters_of_a_closed_loop_block_nobody(clock):
    limiter, loop = AsyncLimiter("1/hour", clock=clock), asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)
    tasks = [loop.create_task(limiter.acquire()) for _ in range(3)]
    loop.run_until_complete(tasks[0])
    loop.close()
    clock.now += 3600
    assert asyncio.run(limiter.acquire(timeout=0))


def test_a_timeout_holds_behind_a_head_that_never_moves(clock, monkeypatch):
    monkeypatch.setattr(waiting, "EXTRA_PATIENCE", 0.01)
    limiter = Limiter("5/hour", clock=clock)
    head = waiting.ThreadWaiter(limiter._quota.line(""), limiter._ask(None, 1, None), None)
    with head.present:
        head.join(first=False)
        with pytest.raises(RateLimitExceeded):
            limiter.acquire(timeout=0)
    assert limiter.acquire(timeout=0)


def test_dummy_cache_makes_nobody_wait(use_store):
    use_store(setups.cache(setups.BUILT_IN + "dummy.DummyCache"))
    assert Limiter("0/min", cache).acquire(timeout=0)


@pytest.mark.parametrize("cls", [Limiter, AsyncLimiter])
def test_a_decorator_without_parentheses_does_not_silently_skip_the_function(cls):
    send = cls("2/min").limit(lambda text: None)
    with pytest.raises(TypeError, match="parentheses"):
        send("hello")


@pytest.mark.parametrize("key", ["a", 7, None, "x" * 500], ids=["text", "number", "none", "long"])
def test_every_call_reaches_the_same_counter_in_memory(key):
    limiter = Limiter("5/min")
    first, second = limiter.hit(key), limiter.hit(key)
    assert (second.remaining, limiter.hit(key, cost=2).remaining, limiter.peek("other").remaining) == (3, 1, 5)
    limiter.refund(first)
    assert limiter.peek(key).remaining == 2
    limiter.reset(key)
    assert limiter.hit(key).remaining == 4
