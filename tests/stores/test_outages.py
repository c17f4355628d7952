"""Servers killed, frozen and restarted, in this process. test_gunicorn.py does it under load."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connections
from django.urls import path
from rest_framework.response import Response

from drf_throttles import AsyncLimiter, Limiter, StoreUnavailable, signals
from drf_throttles.stores.outages import breaker

from .. import servers, setups
from ..helpers import call, in_threads, statuses, throttle, user, view_of
from ..servers import HOST, until
from ..setups import BUILT_IN, DJANGO_REDIS, REDIS


@pytest.fixture
def quick_probes(monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.1)


@pytest.fixture
def events():
    seen = []

    def record(event, **kwargs):
        seen.append(event.outcome)

    for signal in signals.store_down, signals.store_up:
        signal.connect(record)
    yield seen
    del record


@pytest.fixture
def dead_url():
    return f"redis://:hunter2@{HOST}:{servers.free_port()}/0"


@pytest.mark.parametrize(
    ("policy", "expected"), [("local", [200, 200, 429]), ("allow", [200] * 3), ("deny", [503] * 3)]
)
@pytest.mark.parametrize("where", ["setting", "class"])
def test_policies(use_store, dead_url, clock, policy, expected, where):
    options = {"ON_STORE_ERROR": policy} if where == "setting" else {}
    use_store(setups.cache(DJANGO_REDIS, dead_url, IGNORE_EXCEPTIONS=True), **options)
    view = view_of(throttle(rate="2/min; 9/day", ban_for=60, timer=clock, on_store_error=None if options else policy))
    assert statuses(view, 3) == expected
    assert call(view).get("Retry-After") == {"local": "60", "allow": None, "deny": "2"}[policy]


def test_raise_but_never_from_a_shadow(use_store, dead_url):
    use_store(setups.store(dead_url))
    assert call(view_of(throttle(rate="2/min", shadow=True))).status_code == 200
    for _ in range(5):
        with pytest.raises(StoreUnavailable):
            call(view_of(throttle(rate="2/min")))


def test_limiter_policies(dead_url):
    def hits(policy):
        limiter = Limiter("1/min", dead_url, name=policy, on_store_error=policy)
        return [limiter.hit().allowed for _ in range(2)]

    assert [hits("local"), hits("allow"), hits("deny")] == [[True, False], [True, True], [False, False]]
    with pytest.raises(StoreUnavailable):
        asyncio.run(AsyncLimiter("1/min", dead_url, on_store_error="raise").hit())


@pytest.mark.parametrize("policy", ["local", "allow", "deny"])
def test_a_store_that_dies_before_the_refund(use_store, own_redis, serve, client, policy):
    use_store(setups.cache(REDIS, own_redis.url), ON_STORE_ERROR=policy)
    serve(path("", view_of(throttle(rate="2/min", counted_statuses=[401]), get=lambda *_: Response(own_redis.kill()))))
    assert client.get("/").status_code == 200


def test_a_refund_goes_to_whoever_took_the_charge(own_redis, quick_probes, clock):
    limiter = Limiter("2/min", own_redis.url, clock=clock)
    stored = limiter.hit()
    with own_redis.dead():
        local = limiter.hit()
        assert not limiter.hit()
        limiter.refund(stored)
        assert limiter.peek().used == 1
    until(lambda: not limiter.peek().degraded)
    assert limiter.hit().used == 1
    limiter.refund(local)
    assert limiter.peek().used == 1
    own_redis.kill()
    assert [limiter.hit().allowed for _ in range(2)] == [True, False]


def test_the_breaker_skips_probes_alone_and_logs_once(caplog, events, clock, monkeypatch):
    monkeypatch.setattr(breaker, "monotonic", clock)
    with servers.Redis(password="hunter2") as server:
        limiter = Limiter("1000/min", server.url.replace("://", "://:hunter2@"), store_timeout=1)
        node = limiter._quota.store().only_node
        send, sent = node.server.execute, []
        limiter.hit()
        node.server.execute = lambda command: sent.append(1) or send(command)
        with server.frozen():
            assert all(in_threads(3, lambda _: limiter.hit()))
            assert all(limiter.hit() for _ in range(50))
            assert len(sent) == 3
            clock.now += breaker.COOLDOWN
            assert all(in_threads(10, lambda _: limiter.hit()))
            assert len(sent) == 4
        clock.now += breaker.COOLDOWN
        assert limiter.hit().remaining >= 1000 - 6  # the store's count, not this process's
    assert [record.levelno for record in caplog.records] == [logging.ERROR, logging.WARNING]
    assert (events, "hunter2" in caplog.text, str(server.port) in caplog.text) == (["down", "up"], False, True)


def test_a_command_that_may_have_run_is_not_sent_again(use_store, own_redis):
    options = {"CONNECTION_POOL_KWARGS": {"retry_on_timeout": True}, "SOCKET_TIMEOUT": 600}
    use_store(setups.cache(DJANGO_REDIS, own_redis.url, **options), STORE_TIMEOUT=1, ON_STORE_ERROR="allow")
    view = view_of(throttle(rate="9/min"))
    call(view)
    with own_redis.frozen():
        call(view)
    own_redis("PING")
    assert call(view)["X-RateLimit-Remaining"] == "6"


def test_thousands_of_queued_async_calls_do_not_each_wait_out_a_frozen_store(own_redis):
    limiter = AsyncLimiter("100/day", own_redis.url, store_timeout=0.2)

    async def flood():
        return sum(map(bool, await asyncio.gather(*(limiter.hit() for _ in range(3000)))))

    with own_redis.frozen():
        assert asyncio.run(flood()) == 100
    assert limiter._quota.store().only_node.breaker.failures < 100


def test_a_blocked_loop_is_no_outage(redis_server, name):
    limiter = AsyncLimiter("9/day", redis_server.url, name=name, on_store_error="raise", store_timeout=1)

    async def scenario():
        hit = asyncio.ensure_future(limiter.hit())
        for _ in range(3):
            await asyncio.sleep(0)
        time.sleep(1.2)
        return await hit

    assert asyncio.run(scenario()).remaining == 8


def test_redis_at_maxmemory(own_redis, quick_probes, events):
    limiter = Limiter("2/min", own_redis.url, store_timeout=20)
    assert [limiter.hit("spent").allowed for _ in range(3)] == [True, True, False]
    own_redis("CONFIG", "SET", "maxmemory", 1)
    assert [limiter.hit("new").allowed for _ in range(4)] == [True, True, False, False]
    own_redis("CONFIG", "SET", "maxmemory", 0)
    until(lambda: limiter.peek("new"))
    assert (limiter.hit("spent").allowed, events) == (False, ["down", "up"])


@pytest.mark.parametrize("kind", ["PyMemcacheCache", "PyLibMCCache", "postgres"])
@pytest.mark.parametrize("fault", ["dead", "frozen"])
def test_other_stores_fall_back_and_return(request, use_store, kind, fault, quick_probes, events, name):
    server = request.getfixturevalue({"postgres": "postgres", "PyLibMCCache": "pylibmc_server"}.get(kind, "memcached"))
    options = {"ignore_exc": True} if kind == "PyMemcacheCache" else {}
    config = kind if kind == "postgres" else setups.cache(f"{BUILT_IN}memcached.{kind}", server.location, **options)
    use_store(config, ON_STORE_ERROR="local", STORE_TIMEOUT=1)
    view = view_of(throttle(rate="3/min", scope=name))
    call(view, user("warm"))
    events.clear()
    with getattr(server, fault)():
        assert sorted(in_threads(5, lambda _: call(view).status_code)) == [200] * 3 + [429] * 2
    until(lambda: call(view, user("probe")) and "up" in events)
    assert (events, statuses(view, 4, user("after"))) == (["down", "up"], [200, 200, 200, 429])


@pytest.mark.parametrize("kind", ["pymemcache", "pylibmc", "postgres"])
def test_a_restart_while_idle_is_invisible(request, use_store, kind, name):
    use_store(kind)
    view = view_of(throttle(rate="3/min", scope=name))
    call(view)
    with request.getfixturevalue("postgres" if kind == "postgres" else "memcached").dead():
        pass
    assert call(view).status_code == 200


def test_one_dead_shard_leaves_the_others_alone(use_store, own_redis, redis_server, name):
    urls = [own_redis.url, redis_server.url]
    use_store(setups.cache(DJANGO_REDIS, urls, CLIENT_CLASS="django_redis.client.ShardClient"), ON_STORE_ERROR="deny")
    view = view_of(throttle(rate="1/min", scope=name))
    assert {call(view, user(pk)).status_code for pk in range(40)} == {200}
    lost = own_redis("DBSIZE")
    own_redis.kill()
    assert sorted(call(view, user(pk)).status_code for pk in range(40)) == [429] * (40 - lost) + [503] * lost


def test_sentinel_skips_a_dead_sentinel_and_follows_a_demoted_primary(name):
    with servers.replicated() as (primary, replica, sentinel):
        url = f"redis+sentinel://{HOST}:{servers.free_port()},{HOST}:{sentinel.port}/main"
        limiter = Limiter("9/day", url, on_store_error="raise", store_timeout=20)
        assert limiter.hit().remaining == 8
        until(lambda: replica("DBSIZE"))
        sentinel("SENTINEL", "FAILOVER", "main")
        until(lambda: sentinel.primary_port() == replica.port)
        primary("REPLICAOF", HOST, replica.port)
        assert limiter.hit().remaining == 7
        with pytest.raises(LookupError, match="typo"):
            Limiter("9/day", url.replace("main", "typo"), store_timeout=20).hit()


def test_a_dead_cluster_is_an_outage():
    limiter = Limiter("1/day", f"redis+cluster://{HOST}:{servers.free_port()}")
    assert [limiter.hit().allowed for _ in range(2)] == [True, False]


def test_an_unknown_backend_follows_the_policy(use_store, dead_url):
    use_store(setups.cache("tests.backends.WrappedCache", dead_url), ON_STORE_ERROR="local")
    assert statuses(view_of(throttle(rate="1/min")), 2) == [200, 429]


def test_a_read_only_database_is_an_outage(use_store, name):
    use_store("postgres", ON_STORE_ERROR="deny")
    connections.settings["pg"]["OPTIONS"] = {"options": "-c default_transaction_read_only=on"}
    assert call(view_of(throttle(rate="1/min", scope=name))).status_code == 503


def test_database_calls_stay_outside_the_applications_pool(use_store, name):
    use_store("postgres")
    connections.settings["pg"]["OPTIONS"] = {"pool": {"min_size": 0, "max_size": 0}}  # could never give a connection
    assert statuses(view_of(throttle(rate="1/min", scope=name)), 2) == [200, 429]
    connections.settings["pg"]["OPTIONS"] = {}


def test_a_busy_executor_is_no_outage(redis_server, name):
    url = redis_server.url.replace(HOST, "localhost")
    limiter = AsyncLimiter("9/day", url, name=name, on_store_error="raise", store_timeout=1)

    async def scenario():
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(1))
        loop.run_in_executor(None, time.sleep, 1.5)
        return await limiter.hit()

    assert asyncio.run(scenario()).remaining == 8


def test_sentinel_leaves_a_replaced_primary_that_still_takes_writes():
    with servers.replicated() as (primary, replica, sentinel):
        limiter = Limiter("9/day", f"redis+sentinel://{HOST}:{sentinel.port}/main", store_timeout=20)
        limiter.hit()
        sentinel("SENTINEL", "FAILOVER", "main")
        until(lambda: limiter.peek() and limiter._quota.store().only_node.server.label == replica.url)
        assert primary.info("replication")["role"] == "master"
