"""What is particular to each store."""

import asyncio
import os
import time
from contextlib import closing

import pytest
import redis
from django.core.cache import cache, caches
from django.db import OperationalError, connections, transaction
from django.urls import path
from fakeredis import FakeRedisConnection
from pymemcache import Client as Memcache
from rest_framework.exceptions import NotFound

from drf_throttles import BurstSustainedRateThrottle, CombinedThrottle, GlobalRateThrottle, Limiter
from drf_throttles.engine.algorithms import BLOCK, LOG
from drf_throttles.engine.algorithms.sliding_log import MAX_DUMPED
from drf_throttles.engine.records import CHARGE, PEEK, Entry, Group, Policy
from drf_throttles.engine.step import step
from drf_throttles.stores import cas
from drf_throttles.stores.base import name_of, tagged_name_of
from drf_throttles.stores.memory import MemoryStore
from drf_throttles.stores.redis.urls import store_for_url

from .. import servers, setups
from ..helpers import (
    ALGORITHMS,
    MIDNIGHT,
    aask,
    ask,
    call,
    entries,
    fork,
    in_threads,
    statuses,
    throttle,
    user,
    view_of,
)
from ..setups import BUILT_IN, DJANGO_REDIS, REDIS

NOW = MIDNIGHT * 10**6


def test_the_stored_format_is_fixed(own_redis):
    """Released counters must stay readable: a change here needs a new key version and a migration."""
    store = store_for_url(own_redis.url, 20)
    asked = [entry for algorithm in ALGORITHMS for entry in entries("Dthrottle_user_1", "9/90s", algorithm, cost=2)]
    asked.append(Entry("Dthrottle_user_1", "1", BLOCK, 1, 5000))
    ask(store, CHARGE, asked, NOW)
    names = [name_of(entry) for entry in asked]
    assert names == [
        "thr1:sr9ZGyMIblPkj8_5:l1m30s",
        "thr1:sr9ZGyMIblPkj8_5:w1m30s",
        "thr1:sr9ZGyMIblPkj8_5:f1m30s",
        "thr1:sr9ZGyMIblPkj8_5:b1m30s",
        "thr1:sr9ZGyMIblPkj8_5:x",
    ]
    assert tagged_name_of(asked[-1]) == "thr1:sr9ZGyMIblPkj8_5:x{kCp-}"
    assert [item.hex() for item in own_redis("LRANGE", names[0], 0, -1)] == ["f4cbd1483c8000", "06652491d2c00000000001"]
    assert [own_redis("GET", name).hex() for name in names[1:]] == [
        "ce01312f800002",
        "ce01312f800200",
        "cf0006652491d2c0000200",
        "cf00066524921f0b400000",
    ]
    dumps = [cas._sealed(e.rule.algorithm.dump(step(None, NOW, e, CHARGE)[0], e.rule)).hex() for e in asked]
    assert dumps == [
        "9e85bbc10100803c48d1cbf4ff00c0d2912465060000000000000000000100000000000000",
        "7122d0fb802f31010000000000000000000000000200000000000000",
        "b4a7f2e5802f31010000000002000000000000000000000000000000",
        "c1dd395a00c0d2912465060002000000000000000000000000000000",
        "14d486ec400b1f922465060000000000000000000000000000000000",
    ]


def test_the_keys_of_throttles_and_limiters_are_fixed(own_redis, use_store):
    use_store(setups.cache(REDIS, own_redis.url))
    call(view_of(throttle(rate="9/90s")), user(1))
    Limiter("100/s", own_redis.url, clock=time.time).hit("alice")
    assert sorted(own_redis("KEYS", "*")) == [b":1:thr1:sr9ZGyMIblPkj8_5:l1m30s", b"thr1:RMssPk0BPEM7ceP0:l1s"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_redis_key_expires_but_not_early(own_redis, algorithm):
    limiter = Limiter("5/day", own_redis.url, algorithm=algorithm)
    limiter.refund(limiter.hit(cost=5), 1)
    (key,) = own_redis("KEYS", "*")
    full_in = limiter.peek(cost=5).retry_after
    assert full_in - 5 < own_redis("PTTL", key) / 1000 <= full_in + 2


def test_a_long_log_is_not_scanned(own_redis):
    store = store_for_url(own_redis.url, 20)
    for index in range(4000):
        ask(store, CHARGE, entries("k", "8000/min", cost=2), NOW + index)
    own_redis("CONFIG", "RESETSTAT")
    assert not ask(store, CHARGE, entries("k", "8000/min", cost=5000), NOW + 4000)[0]
    assert ask(store, CHARGE, entries("k", "8000/min"), NOW + 60 * 10**6 + 2999)[0].remaining == 5999
    assert int(own_redis.info("commandstats")["cmdstat_lindex"].split(",")[0][6:]) < 60


@pytest.mark.parametrize("backend", [REDIS, DJANGO_REDIS])
@pytest.mark.parametrize("given", ["proxy", "instance"])
def test_one_connection_and_one_command_though_each_request_has_its_own_cache(own_redis, use_store, backend, given):
    use_store(setups.cache(backend, own_redis.url))
    own = {"cache": property(lambda self: caches["default"])} if given == "instance" else {}
    view = view_of(throttle(rate="5/min", **own))
    call(view)
    with own_redis.watch() as commands:
        for _ in range(8):
            in_threads(1, lambda _: call(view))
    assert commands == ["EVALSHA"] * 8


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kind", ["redis", "django-redis-tls", "pymemcache", "pylibmc"])
def test_safe_across_fork(use_store, kind, name):
    store = use_store(kind)

    def count(key, limit):
        return [ask(store, CHARGE, entries(name + key, f"{limit}/day"), None)[0].remaining for _ in range(200)]

    count("warm", 1)
    if (child := fork()) == 0:
        try:
            os._exit(count("child", 200) != list(range(199, -1, -1)))
        finally:
            os._exit(2)
    assert count("parent", 1200) == list(range(1199, 999, -1))
    assert os.waitpid(child, 0)[1] == 0


def test_django_valkeys_async_backend(own_redis):
    # In a process of its own, since importing it changes how Django closes every cache.
    project = servers.Project(**setups.cache("django_valkey.async_cache.cache.AsyncValkeyCache", own_redis.url))
    hit = "from django.core.cache import cache; import drf_throttles as t; print(t.Limiter('1/day', cache).hit())"
    assert ["allowed=True" in project.manage("shell", "-c", hit).stdout for _ in range(2)] == [True, False]
    project.__exit__()


def test_locmem_keeps_a_live_limit_through_other_traffic():
    view = view_of(throttle(rate="1/day"))
    assert call(view, user("first")).status_code == 200
    for index in range(700):
        cache.set(index, index)
        call(view, user(index))
    assert call(view, user("first")).status_code == 429


def test_memory_frees_what_expired_a_little_at_a_time(clock):
    store = MemoryStore(clock=lambda: int(clock() * 10**6))
    ask(store, CHARGE, entries("long", "1/day"), None)
    for index in range(5000):
        ask(store, CHARGE, entries(str(index), "1/s"), None)
    clock.now += 2
    assert not ask(store, CHARGE, entries("long", "1/day"), None)[0]
    assert len(store) > 4900
    for _ in range(400):
        ask(store, PEEK, entries("long", "1/day"), None)
    assert len(store) == 1


def test_memory_drops_the_least_recently_seen_past_its_cap():
    store = MemoryStore(capacity=10)
    ask(store, CHARGE, entries("refused", "1/day"), None)
    for index in range(500):
        ask(store, CHARGE, entries(str(index), "1/day"), None)
        assert not ask(store, CHARGE, entries("refused", "1/day"), None)[0]
    assert (len(store), len(store._unswept) < 30) == (10, True)
    assert [ask(store, PEEK, entries(key, "1/day"), None)[0].allowed for key in ("0", "499")] == [True, False]


def test_cluster_takes_one_call_per_identity_and_spreads_them(use_store, cluster):
    use_store("url-cluster")
    view = view_of(throttle(BurstSustainedRateThrottle, THROTTLE_RATES={"burst": "2/min", "sustained": "5/day"}))
    for pk in range(60):
        call(view, user(pk))
    for node in cluster:
        node("CONFIG", "RESETSTAT")
    assert {call(view, user(pk)).status_code for pk in range(60)} == {200}
    calls = [int(node.info("commandstats")["cmdstat_evalsha"].split(",")[0][6:]) for node in cluster]
    assert (sum(calls), min(calls) >= 10) == (60, True)


@pytest.mark.parametrize("kind", ["url-cluster", "django-redis-shards"])
def test_limits_on_different_shards_never_over_admit(use_store, kind, name):
    use_store(kind)
    own = throttle(rate="10/day", scope=name)
    view = view_of(
        throttle(CombinedThrottle, throttles=[own, throttle(GlobalRateThrottle, rate="30/day", scope=name + "g")])
    )
    admitted = in_threads(12, lambda pk: statuses(view, 8, user(pk)).count(200))
    assert sum(admitted) == 30
    assert [statuses(view_of(own), 11, user(pk)).count(200) for pk in range(12)] == [10 - count for count in admitted]


def test_cluster_follows_a_slot_that_moves():
    with servers.cluster() as nodes:
        backend = store_for_url(servers.cluster_url(nodes[:1]) + "?key_prefix={b}", 20)  # slot 3300, on the first
        store, (source, target) = backend, nodes[:2]

        def remaining(key):
            return ask(store, CHARGE, entries(key, "9/day"), None)[0].remaining

        assert remaining("old") == 8
        (key,) = source("KEYS", "*")
        target("CLUSTER", "SETSLOT", 3300, "IMPORTING", source("CLUSTER", "MYID"))
        source("CLUSTER", "SETSLOT", 3300, "MIGRATING", target("CLUSTER", "MYID"))
        assert [remaining("old"), remaining("new"), remaining("new")] == [7, 8, 7]
        source("MIGRATE", servers.HOST, target.port, key, 0, 5000)
        assert remaining("old") == 6
        for node in target, source, nodes[2]:
            node("CLUSTER", "SETSLOT", 3300, "NODE", target("CLUSTER", "MYID"))
        assert [remaining("old"), remaining("new")] == [5, 6]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "junk", [("SET", "junk"), ("SET", "\xff" * 11), ("HSET", "a", "b"), ("RPUSH", "garbage", "garbage"), ("RPUSH", "x")]
)
def test_unreadable_state_in_redis_heals(redis_server, name, algorithm, junk):
    store = store_for_url(redis_server.url, 20)
    asked = entries(name + "sound", "9/hour") + entries(name, "2/day", algorithm)
    ask(store, CHARGE, asked, NOW)
    redis_server("DEL", name_of(asked[1]))
    redis_server(junk[0], name_of(asked[1]), *junk[1:])
    assert [[d.remaining for d in ask(store, CHARGE, asked, NOW)] for _ in range(3)] == [[7, 1], [6, 0], [6, 0]]
    assert redis_server("PTTL", name_of(asked[1])) > 0


@pytest.mark.parametrize("kind", ["pymemcache", "pylibmc", "sqlite", "files", "plain"])
@pytest.mark.parametrize("junk", [b"", b"junk", "junk" * 9, {"a": 1}])
def test_unreadable_state_elsewhere_heals(use_store, kind, name, junk):
    backend, asked = use_store(kind), entries(name, "2/day")
    if kind == "files":
        backend.nodes[0]._path(backend.name(asked[0])).write_bytes(repr(junk).encode())
    else:
        cache.set(name_of(asked[0]), junk)
    assert [ask(backend, CHARGE, asked, None)[0].allowed for _ in range(3)] == [True, True, False]


def test_a_merged_log_only_ever_refuses_more():
    (entry,), exact = entries("k", "100000/min", cost=3), None
    for index in range(3 * MAX_DUMPED):
        exact = step(exact, NOW + index * 2000, entry, CHARGE)[0]
    data = LOG.dump(exact, entry.rule)
    assert len(data) < 16 * MAX_DUMPED
    gaps = [
        LOG.advance(LOG.load(data), now, entry.rule)[1] - LOG.advance(exact, now, entry.rule)[1]
        for now in range(NOW + 50 * 10**6, NOW + 115 * 10**6, 77_777)
    ]
    assert (min(gaps), gaps[0], gaps[-1], 0 < max(gaps) <= 24) == (0, 0, 0, True)


def test_memcached_contention_refuses_and_is_no_outage(use_store, memcached, name, monkeypatch):
    backend = use_store("pymemcache")
    node, rival = backend.nodes[0], Memcache(memcached.location, default_noreply=False)
    read = node.read

    def read_then_lose(key):
        found = read(key)
        rival.set(key, b"mine")
        return found

    monkeypatch.setattr(node, "read", read_then_lose)
    monkeypatch.setattr(cas, "PATIENCE", 0.1)
    monkeypatch.setattr(node, "_timeout", 0.1)
    (decision,) = ask(backend, CHARGE, entries(name, "5/day"), None, "allow")
    assert (decision.allowed, decision.retry_after, node.breaker.failures) == (False, 0.1, 0)
    rival.close()


def test_memcached_without_cas_is_loud(use_store):
    with servers.Memcached("-C") as server:
        use_store(setups.cache(BUILT_IN + "memcached.PyMemcacheCache", server.location))
        with pytest.raises(RuntimeError, match="-C"):
            statuses(view_of(throttle(rate="5/min")), 2)


@pytest.mark.parametrize("failure", [NotFound, ZeroDivisionError])
def test_a_failed_atomic_request_counts_and_holds_no_lock(use_store, serve, client, name, failure):
    use_store("postgres")
    cls, parallel = throttle(rate="4/min", scope=name), []

    def get(self, request):
        connections["pg"].cursor().execute("SELECT 1")
        parallel.extend(in_threads(1, lambda _: call(view_of(cls)).status_code))
        raise failure

    serve(path("", view_of(cls, get=get)))
    connections["pg"].settings_dict["ATOMIC_REQUESTS"] = True
    client.raise_request_exception = False
    assert [client.get("/").status_code == 429 for _ in range(3)] == [False, False, True]
    assert parallel == [200, 200]


def test_in_a_testcase_the_database_rolls_limits_back(use_store, name):
    use_store("postgres")
    view = view_of(throttle(rate="1/min", scope=name))
    for _ in range(2):
        block = transaction.atomic("pg")
        block._from_testcase = True
        with block:
            cache.clear()
            assert statuses(view, 2) == [200, 429]
            transaction.set_rollback(True, "pg")


@pytest.mark.parametrize("kind", ["sqlite", "files"])
def test_expired_counters_are_deleted(use_store, kind, tmp_path):
    (node,) = use_store(kind).nodes
    node.write("expired", b"x", None, -10)
    node.write("live", b"x", None, 100)
    node._sweep_at = {} if kind == "sqlite" else 0
    node.write("next", b"x", None, 100)
    assert [node.read(key)[0] for key in ("expired", "live")] == [None, b"x"]


def test_a_missing_cache_table_is_loud(use_store):
    use_store("sqlite", ON_STORE_ERROR="allow")
    connections["lite"].cursor().execute("DROP TABLE throttle_cache")
    with pytest.raises(OperationalError, match="no such table"):
        call(view_of(throttle(rate="1/min")))


def test_a_wrong_password_or_certificate_is_loud(tls_url):
    with pytest.raises(redis.AuthenticationError):
        Limiter("1/s", tls_url.replace("://", "://:wrong@"), on_store_error="allow", store_timeout=20).hit()
    with pytest.raises(redis.ConnectionError, match="CERTIFICATE"):
        Limiter("1/s", tls_url.partition("?")[0], on_store_error="allow", store_timeout=20).hit()


def test_a_wrong_database_password_is_loud(use_store):
    use_store("postgres", ON_STORE_ERROR="allow")
    connections.settings["pg"]["PASSWORD"] = "wrong"
    with pytest.raises(OperationalError, match="authentication failed"):
        call(view_of(throttle(rate="1/min")))


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_flushed_script_or_idle_close_is_invisible(own_redis, asynchronous):
    store, asked = store_for_url(own_redis.url, 20), entries("k", "9/day")

    async def scenario():
        left = []
        for command in ("PING",), ("SCRIPT", "FLUSH"), ("CLIENT", "KILL", "TYPE", "normal"), ("PING",):
            own_redis(*command)
            left += await aask(store, CHARGE, asked, None) if asynchronous else ask(store, CHARGE, asked, None)
        return [decision.remaining for decision in left]

    assert asyncio.run(scenario()) == [8, 7, 6, 5]


def test_a_full_application_pool_is_no_outage(use_store, name):
    use_store("django-redis-herd")
    pool = cache.client.get_client().connection_pool
    held = [pool.make_connection() for _ in range(min(pool.max_connections - pool._created_connections, 200))]
    view = view_of(throttle(rate="20/min", scope=name))
    assert sum(in_threads(8, lambda _: statuses(view, 5).count(200))) == 20
    pool._created_connections -= len(held)


def test_deny_cache(use_store, redis_server, clock, name):
    backend = use_store("redis", DENY_CACHE=10)
    cls = throttle(rate="5/15s", scope=name, timer=clock)
    heavy = view_of(cls, throttle_cost=3)
    assert statuses(heavy, 2) == [200, 429]
    waits = []
    with redis_server.watch() as commands:
        for _ in range(3):
            clock.now += 3
            waits.append(call(heavy)["Retry-After"])
    assert (waits, commands) == (["12", "9", "6"], [])
    assert call(view_of(cls)).status_code == 200  # cheaper, and it fits
    with redis_server.watch() as commands:
        clock.now += 1
        assert statuses(heavy, 2) == [429, 429]  # ten seconds have passed
        clock.now += 5
        assert call(heavy).status_code == 200  # it could be admitted
    assert commands == ["EVALSHA"] * 2
    for index in range(10_100):
        group = Group(entries("k", "0/s"), Policy("raise", deny_cache=1))
        group.entries[0].name = str(index)
        backend.denials.remember(group, MemoryStore().apply(PEEK, [group], 0)[0], 0)
    assert len(backend.denials._refusals) == 10_000


@pytest.mark.parametrize("flags", [1, 2, 8])
def test_pylibmc_heals_a_value_that_it_cannot_decode(use_store, memcached, name, flags):
    backend, asked = use_store("pylibmc"), entries(name, "1/day")
    with closing(Memcache(memcached.location, default_noreply=False)) as other:
        other.set(backend.name(asked[0]), b"junk", flags=flags)
    assert [ask(backend, CHARGE, asked, None)[0].allowed for _ in range(2)] == [True, False]


def test_a_projects_fakeredis_cache_goes_through_the_cache_api(use_store):
    use_store(
        setups.cache(REDIS, f"redis://{servers.HOST}:{servers.free_port()}", connection_class=FakeRedisConnection)
    )
    assert statuses(view_of(throttle(rate="1/min")), 2) == [200, 429]
