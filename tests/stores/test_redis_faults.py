"""Redis fails over, goes silent or moves its slots, under each way of reaching it."""

import asyncio
import ctypes
import os
import signal
import threading
import time
from contextlib import contextmanager

import pytest
import redis
from django.core.cache import cache, caches

from drf_throttles import AsyncLimiter, Limiter
from drf_throttles.engine.records import CHARGE
from drf_throttles.stores.outages import breaker
from drf_throttles.stores.redis import wire

from .. import servers, setups
from ..helpers import ask, call, entries, fork, in_threads, throttle, user, view_of
from ..servers import HOST, until
from ..setups import DJANGO_REDIS, PARTS, REDIS

WAYS = {"direct": REDIS, "borrowed": PARTS + "Backend"}
CLUSTERS = {
    "url": lambda nodes: setups.store(servers.cluster_url(nodes)),
    "valkey": lambda nodes: setups.cache("django_valkey.cluster_cache.cache.ClusterValkeyCache", nodes[-1].url),
    "client": lambda nodes: setups.cache(DJANGO_REDIS, nodes[-1].url, CONNECTION_FACTORY=PARTS + "ClusterFactory"),
}


@contextmanager
def hitting(way, **options):
    """A function that makes that many hits at once, and gives their decisions."""
    limiter = (AsyncLimiter if way == "async" else Limiter)("1000/day", cache, **options)
    if way != "async":
        yield lambda count=1: in_threads(count, lambda _: limiter.hit())
        return

    async def hits(count):
        return await asyncio.gather(*(limiter.hit() for _ in range(count)))

    loop = asyncio.new_event_loop()
    try:
        yield lambda count=1: loop.run_until_complete(hits(count))
    finally:
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()


def fill_the_pool(server, hit):
    server("CLIENT", "PAUSE", 200)
    hit(12)


@pytest.mark.parametrize("way", [*WAYS, "async"])
def test_a_failover_behind_one_name_goes_unnoticed(use_store, way):
    with (
        servers.Redis("--repl-diskless-sync-delay", 0) as old,
        servers.Redis("--replicaof", HOST, old.port) as new,
        servers.Relay(old) as relay,
    ):
        use_store(setups.cache(WAYS.get(way, REDIS), relay.url))
        with hitting(way, on_store_error="raise", store_timeout=20) as hit:
            fill_the_pool(old, hit)
            until(lambda: [new("LLEN", key) for key in new("KEYS", "*")] == [13])
            new("REPLICAOF", "NO", "ONE")
            old("REPLICAOF", HOST, new.port)
            relay.target = new
            assert sorted(decision.used for decision in hit(12)) == list(range(13, 25))


@pytest.mark.parametrize("way", [*WAYS, "async"])
def test_idle_connections_that_go_silent_cost_one_timeout(use_store, own_redis, way):
    with servers.Relay(own_redis) as relay:
        use_store(setups.cache(WAYS.get(way, REDIS), relay.url, socket_timeout=None))
        with hitting(way, store_timeout=1) as hit:
            fill_the_pool(own_redis, hit)
            assert relay.silence() >= 4
            assert [hit()[0].degraded for _ in range(3)] == [True, False, False]
            assert sorted(decision.used for decision in hit(12)) == list(range(15, 27))


def test_a_frozen_server_behind_the_projects_client_is_cut_short_and_charged_once(use_store, monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.1)
    with servers.Redis(password="hunter2") as server:
        use_store(
            setups.cache(DJANGO_REDIS, "redis://", CONNECTION_FACTORY=PARTS + "ElsewhereFactory", REAL=server.url)
        )
        limiter = Limiter("9/day", cache, store_timeout=0.5)
        until(lambda: not limiter.peek().degraded)
        with server.frozen():
            assert limiter.hit().degraded  # on a connection that is open
            assert limiter.peek().degraded  # while connecting
        until(lambda: not limiter.peek().degraded)
        assert limiter.peek().used == 1


def test_those_who_wait_for_a_connection_share_its_timeout(use_store, own_redis):
    use_store(setups.cache(REDIS, own_redis.url, max_connections=1))
    limiter = Limiter("99/day", cache, store_timeout=1)
    limiter.hit()
    before = int(own_redis.info("stats")["total_connections_received"])
    with own_redis.frozen():
        assert all(in_threads(8, lambda _: limiter.hit().degraded))
    assert int(own_redis.info("stats")["total_connections_received"]) - before == 1  # this one


@pytest.mark.parametrize("kind", ["redis", "django-redis-tls", "url-cluster", "url-sentinel", "own-client"])
def test_a_thread_that_keeps_the_gil_is_no_outage(use_store, kind, name):
    store, done = use_store(kind, STORE_TIMEOUT=0.3), threading.Event()

    def keep_the_gil():
        for _ in range(3):
            time.sleep(0.005)
            ctypes.PyDLL(None).usleep(400_000)
        done.set()

    def hit_meanwhile():
        while not done.is_set():
            yield ask(store, CHARGE, entries(name, "1000000/day"), None)[0].used

    used = in_threads(4, lambda index: list(hit_meanwhile()) if index else keep_the_gil() or [])
    assert sorted(count for counts in used for count in counts) == list(range(1, sum(map(len, used)) + 1))


def test_a_reply_that_a_signal_cut_off_reaches_no_one_else(own_redis):
    limiter = Limiter("9/day", own_redis.url, store_timeout=20)
    limiter.hit("a", 5)

    def interrupt(*_):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGUSR1, interrupt)
    try:
        own_redis("CLIENT", "PAUSE", 500)
        threading.Timer(0.1, signal.pthread_kill, [threading.get_ident(), signal.SIGUSR1]).start()
        with pytest.raises(KeyboardInterrupt):
            limiter.hit("a")
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert limiter.hit("b").used == 1


def test_replies_that_come_in_pieces(redis_server, monkeypatch, name):
    monkeypatch.setattr(wire, "SMALL_CHUNK", 3)
    monkeypatch.setattr(wire.Wire._receive, "__defaults__", (3,))
    link = wire.Wire(redis.Connection(HOST, redis_server.port, protocol=2), 20, 0)
    commands = [("SET", name, b"\r\n$1\r\n"), ("MGET", name, "é"), ("STRLEN", name), ("LLEN", name)]
    *replies, error = [link.exchange(wire.pack(command)) for command in commands]
    link.close()
    assert (replies, str(error)[:9]) == ([b"OK", [b"\r\n$1\r\n", None], 6], "WRONGTYPE")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kind", ["django-redis-herd", "url-cluster", "url-sentinel", "own-client"])
def test_a_child_decides_though_forked_while_other_threads_were(use_store, kind, name):
    store, done = use_store(kind), threading.Event()

    def decide(key):
        return ask(store, CHARGE, entries(name + key, "1000000/day"), None)[0].used

    def fork_children():
        try:
            for number in range(1, 9):
                if (child := fork()) == 0:
                    try:
                        signal.alarm(20)
                        os._exit(decide("child") != number)
                    finally:
                        os._exit(2)
                assert os.waitpid(child, 0)[1] == 0
        finally:
            done.set()

    def keep_deciding():
        while not done.is_set():
            decide("parent")

    decide("parent")
    in_threads(3, lambda index: keep_deciding() if index else fork_children())


def spread(view):
    return [call(view, user(pk)).status_code for pk in range(30)]


def test_a_blank_dead_or_frozen_seed_is_passed_over(use_store, cluster, name):
    with servers.Redis("--cluster-enabled", "yes", port=servers.cluster_port()) as blank, servers.Redis() as frozen:
        dead = servers.Redis()
        use_store(setups.store(servers.cluster_url([blank, dead, frozen, cluster[0]])), STORE_TIMEOUT=1)
        with frozen.frozen():
            assert set(spread(view_of(throttle(rate="1/min", scope=name)))) == {200}
        use_store(setups.store(servers.cluster_url([blank])), ON_STORE_ERROR="deny")
        assert call(view_of(throttle(rate="1/min"))).status_code == 503
        dead.__exit__()


def test_a_seed_that_is_no_cluster_is_loud(redis_server):
    with pytest.raises(redis.exceptions.RedisClusterException, match="not enabled"):
        Limiter("1/s", servers.cluster_url([redis_server]), store_timeout=20).hit()


@pytest.fixture(scope="module")
def own_cluster():
    with servers.cluster() as nodes:
        yield nodes


def test_a_seed_that_is_busy_with_a_script_leaves_the_others_serving(use_store, own_cluster, name):
    busy = own_cluster[0]
    busy("CONFIG", "SET", "lua-time-limit", 10)
    connection = redis.Connection(HOST, busy.port, protocol=2)
    connection.send_command("EVAL", "while true do end", 0)
    try:
        use_store(CLUSTERS["url"](own_cluster), ON_STORE_ERROR="deny")
        view = view_of(throttle(rate="1/min", scope=name))
        first = spread(view)
        assert (first.count(200) >= 10, set(first)) == (True, {200, 503})
        assert spread(view) == [429 if status == 200 else 503 for status in first]
    finally:
        busy("SCRIPT", "KILL")
        connection.disconnect()
        until(lambda: busy("PING"), errors=(redis.ResponseError,))


@pytest.mark.parametrize("way", ["url", "client"])
def test_a_frozen_primary_leaves_the_others_serving(use_store, own_cluster, name, way, monkeypatch):
    use_store(CLUSTERS[way](own_cluster), ON_STORE_ERROR="deny", STORE_TIMEOUT=0.5)
    view = view_of(throttle(rate="1/min", scope=name))
    until(lambda: set(spread(view)) == {429})
    with own_cluster[1].frozen():
        during = spread(view)
        monkeypatch.setattr(breaker, "COOLDOWN", 0.1)
    assert (during.count(429) >= 10, set(during)) == (True, {429, 503})
    until(lambda: set(spread(view)) == {429})


@pytest.mark.parametrize(
    ("way", "tag", "slot"), [("url", "{b}", 3300), ("client", "{f}", 3168), ("valkey", "{j}", 3564)]
)
def test_several_limits_follow_a_slot_that_moves(use_store, own_cluster, way, tag, slot):
    config, (source, target, _) = CLUSTERS[way](own_cluster), own_cluster
    if way == "url":
        config["DRF_THROTTLES"]["STORE"] += f"?key_prefix={tag}"
    else:
        config["CACHES"]["default"]["KEY_PREFIX"] = tag
    store = use_store(config)

    def used(key):
        return [decision.used for decision in ask(store, CHARGE, entries(key, "9/hour; 9/day"), None)]

    assert used("old") == [1, 1]
    target("CLUSTER", "SETSLOT", slot, "IMPORTING", source("CLUSTER", "MYID"))
    source("CLUSTER", "SETSLOT", slot, "MIGRATING", target("CLUSTER", "MYID"))
    assert [used("old"), used("new"), used("new")] == [[2, 2], [1, 1], [2, 2]]
    for count, key in enumerate(source("KEYS", tag + "*"), 3):
        source("MIGRATE", HOST, target.port, key, 0, 5000)
        assert used("old") == [count, count]
    for node in target, source, own_cluster[2]:
        node("CLUSTER", "SETSLOT", slot, "NODE", target("CLUSTER", "MYID"))
    assert [used("old"), used("new")] == [[5, 5], [3, 3]]


def test_a_replica_takes_over_from_a_dead_primary(use_store, name, monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.1)
    with servers.cluster(replicas=1) as (primary, *others, replica):
        limiters = []
        for way in CLUSTERS.values():
            config = way([primary, *others])
            store = config.get("DRF_THROTTLES", {}).get("STORE") or (use_store(config) and caches["default"])
            limiters.append(
                Limiter("1/day", store, name=f"{name}{len(limiters)}", on_store_error="allow", store_timeout=5)
            )

        def refusals():
            return sum(not limiter.hit(str(key)) for limiter in limiters for key in range(20))

        assert [refusals(), refusals()] == [0, 60]
        until(lambda: replica("DBSIZE") == primary("DBSIZE"))
        primary.kill()
        assert refusals() < 60
        replica("CLUSTER", "FAILOVER", "TAKEOVER")
        until(lambda: refusals() == 60)
