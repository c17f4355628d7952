"""What a process remembers: carried into an outage, freed after it, and cleared with the cache."""

import asyncio
from contextlib import suppress

import pytest
import redis
from django.core.cache import cache, caches
from django.urls import path
from rest_framework.response import Response

from drf_throttles import AsyncLimiter, ConcurrencyThrottle, Limiter
from drf_throttles.engine.records import CHARGE, RESET, Answer
from drf_throttles.stores.outages import breaker, fallback

from .. import servers, setups
from ..helpers import ALGORITHMS, MIDNIGHT, ask, call, entries, in_threads, statuses, throttle, user, view_of
from ..servers import until
from ..setups import BUILT_IN, DJANGO_REDIS, REDIS


@pytest.fixture(autouse=True)
def _probe_at_once(monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0)


def admitted(limiter, count=20, key=None):
    return sum(limiter.hit(key).allowed for _ in range(count))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_process_carries_on_from_what_it_last_knew(own_redis, clock, algorithm):
    limiter = Limiter("5/min", own_redis.url, algorithm=algorithm, clock=clock, store_timeout=20)
    assert [admitted(limiter, 6, "over"), admitted(limiter, 2, "under")] == [5, 2]
    clock.now += 7.25
    wait = limiter.hit("over").retry_after
    own_redis.kill()
    refusal = limiter.hit("over")
    assert (refusal.allowed, refusal.degraded, refusal.retry_after) == (False, True, wait)
    assert [admitted(limiter, key=key) for key in ("under", "new")] == [3, 5]
    clock.now += wait
    assert admitted(limiter, key="over") == (5 if algorithm in ("sliding_log", "fixed_window") else 1)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_it_knows_of_other_processes_charges_and_never_frees_them_early(
    own_redis, redis_server, clock, name, algorithm
):
    def limiter(url, timeout):
        return Limiter("6/min", url, name=name, algorithm=algorithm, clock=clock, store_timeout=timeout)

    ours, other, healthy = limiter(own_redis.url, 20), limiter(own_redis.url, 21), limiter(redis_server.url, 20)
    for _ in range(6):
        clock.now += 3
        assert other.hit(cost=2).allowed == healthy.hit(cost=2).allowed
    assert not ours.hit(cost=2)
    own_redis.kill()
    for _ in range(50):
        clock.now += 3
        assert ours.peek().used >= healthy.peek().used
    assert ours.peek().used == 0


def test_racing_threads_carry_over_once(own_redis):
    limiter = Limiter("50/day", own_redis.url, store_timeout=20)
    assert admitted(limiter, 20) == 20
    own_redis.kill()
    assert sum(in_threads(8, lambda _: admitted(limiter))) == 30


def test_async_and_other_stores_carry_on_too(use_store, own_redis):
    limiter = AsyncLimiter("1/day", own_redis.url, store_timeout=20)
    assert asyncio.run(limiter.hit())
    own_redis.kill()
    assert not asyncio.run(limiter.hit())
    with servers.Memcached() as server:
        use_store(setups.cache(BUILT_IN + "memcached.PyMemcacheCache", server.location), ON_STORE_ERROR="local")
        view = view_of(throttle(rate="9/min; 3/day"))
        assert statuses(view, 2) == [200, 200]
    assert statuses(view, 2) == [200, 429]


def test_a_ban_holds_through_a_crowd_and_ends_on_time(use_store, own_redis, clock, monkeypatch):
    monkeypatch.setattr(fallback, "MAX_KNOWN", 20)
    use_store(setups.cache(REDIS, own_redis.url), ON_STORE_ERROR="local")
    view = view_of(throttle(rate="2/min", ban_for=600, timer=clock))
    assert statuses(view, 3) == [200, 200, 429]
    clock.now += 100
    assert {call(view, user(pk)).status_code for pk in range(50)} == {200}
    own_redis.kill()
    assert call(view)["Retry-After"] == "500"
    clock.now += 499.999
    assert call(view).status_code == 429
    clock.now += 0.002
    assert call(view).status_code == 200


def test_a_ban_that_was_lifted_does_not_come_back(use_store, own_redis):
    use_store(setups.cache(REDIS, own_redis.url), ON_STORE_ERROR="local")
    view = view_of(throttle(rate="2/min", ban_for=600))
    assert statuses(view, 3) == [200, 200, 429]
    own_redis("FLUSHALL")
    assert call(view).status_code == 200
    own_redis.kill()
    assert statuses(view, 2) == [200, 429]


def test_a_slot_that_is_given_back_in_an_outage_is_free(use_store, own_redis, serve, client):
    use_store(setups.cache(REDIS, own_redis.url), ON_STORE_ERROR="local")
    cls = throttle(ConcurrencyThrottle, max_in_flight=1)
    serve(path("", view_of(cls, get=lambda *_: Response(own_redis.kill()))))
    assert [client.get("/").status_code for _ in range(3)] == [200] * 3


def test_a_reset_in_an_outage_is_not_undone_by_what_was_known(own_redis):
    limiter = Limiter("1/day", own_redis.url, store_timeout=20)
    limiter.hit()
    own_redis.kill()
    limiter.reset()
    assert admitted(limiter) == 1


def test_a_calendar_count_is_carried_within_its_period_only(own_redis, clock):
    limiter = Limiter("3/calendar day", own_redis.url, clock=clock, store_timeout=20)
    assert [admitted(limiter, 2, key) for key in "ab"] == [2, 2]
    own_redis.kill()
    clock.now += 86_399
    assert admitted(limiter, key="a") == 1
    clock.now += 1
    assert [admitted(limiter, key=key) for key in "ab"] == [3, 3]


def test_a_store_that_comes_and_goes_gives_one_more_limit_at_most(own_redis):
    limiter = Limiter("5/day", own_redis.url, store_timeout=20)
    counts = []
    for _ in range(3):
        with own_redis.dead():
            counts.append(admitted(limiter))
        assert not limiter.peek().degraded
    assert counts == [5, 0, 0]


@pytest.mark.parametrize("used", [1, 5])
def test_what_is_known_is_bounded(used):
    memory, (entry,) = fallback.Fallback(), entries("k", "5/min")
    for index in range(35_000):
        entry.name = str(index)
        memory.note([[Answer(entry, used, 1, 0, 0, 0)]], 0)
    assert 5000 <= len(memory._recent) + len(memory._older) + len(memory._spent) <= 10_000


def test_30000_clients_counted_in_an_outage_are_freed(use_store, own_redis, monkeypatch):
    store = use_store(setups.cache(REDIS, own_redis.url))
    monkeypatch.setattr(breaker, "COOLDOWN", 0.2)
    now = [MIDNIGHT * 10**6]
    store.fallback._memory().clock = lambda: now[0]
    with own_redis.dead():
        for index in range(30_000):
            ask(store, CHARGE, entries(str(index), "5/min"), None, "local")
    until(lambda: not ask(store, CHARGE, entries("k", "5/min"), None, "allow")[0].degraded)
    assert len(store.fallback._counters) == 30_000
    now[0] += 61 * 10**6
    for _ in range(600):
        ask(store, CHARGE, entries("k", "5/min"), None)
    assert store.fallback._counters is None


CLEARS = {
    "proxy": lambda: cache.clear(),
    "another thread": lambda: in_threads(1, lambda _: caches["default"].clear()),
    "async": lambda: asyncio.run(cache.aclear()),
    "a throttle's": lambda: throttle(rate="1/min")().cache.clear(),
}


@pytest.mark.parametrize(
    ("kind", "how"),
    [("redis", how) for how in CLEARS]
    + [(kind, "proxy") for kind in ("django-redis", "django-valkey", "pymemcache", "sqlite", "files")],
)
def test_clearing_the_cache_forgets_refusals(use_store, kind, how):
    use_store(kind, DENY_CACHE=60)
    view = view_of(throttle(rate="1/min"))
    for _ in range(2):
        CLEARS[how]()
        assert statuses(view, 3) == [200, 429, 429]
    CLEARS[how]()


@pytest.mark.parametrize("backend", [REDIS, DJANGO_REDIS])
def test_clearing_the_cache_in_an_outage_forgets_all(use_store, own_redis, backend):
    use_store(setups.cache(backend, own_redis.url, **({"IGNORE_EXCEPTIONS": True} if backend != REDIS else {})))
    view = view_of(throttle(rate="1/min", on_store_error="local"))
    assert statuses(view, 2, user("known")) == [200, 429]
    own_redis.kill()
    assert statuses(view, 2, user("counted")) == [200, 429]
    with suppress(redis.ConnectionError):
        cache.clear()
    assert [statuses(view, 2, user(pk)) for pk in ("known", "counted")] == [[200, 429]] * 2


def test_clearing_another_cache_forgets_nothing(use_store, own_redis, second_redis):
    config = setups.cache(REDIS, own_redis.url)
    config["CACHES"]["other"] = {"BACKEND": REDIS, "LOCATION": second_redis.url.replace("/0", "/9")}
    use_store(config, ON_STORE_ERROR="local")
    view = view_of(throttle(rate="1/min"))
    call(view)
    own_redis.kill()
    assert caches["other"].clear() is True
    assert call(view).status_code == 429


def test_a_reset_clears_what_was_counted_in_an_outage(use_store, own_redis):
    store = use_store(setups.cache(REDIS, own_redis.url))
    own_redis.kill()

    def hit():
        return ask(store, CHARGE, entries("k", "1/day"), None, "local")[0].allowed

    assert [hit(), hit()] == [True, False]
    ask(store, RESET, entries("k", "1/day"), None, "allow")
    assert hit()
