"""Caches that connect or make keys in their own way: the cache's own client decides."""

import asyncio
import gc
import socket
import time
from contextlib import closing, contextmanager
from functools import partialmethod

import pytest
from django.core.cache import cache, caches
from django.core.cache.backends.locmem import LocMemCache
from django.core.management import call_command
from django.db import connections, transaction
from pymemcache import Client as Memcache

from drf_throttles import AsyncLimiter, Limiter
from drf_throttles.stores.cache_api import CacheApiStore
from drf_throttles.stores.outages import breaker

from .. import servers, setups
from ..helpers import call, in_threads, statuses, throttle, user, view_of
from ..servers import HOST, until
from ..setups import BUILT_IN, STORES
from .backends import BASES, tenant

OURS = "tests.stores.backends."
BINARY = "django_bmemcached.memcached.BMemcached"

# A cache's own client leaves its socket to the collector when its thread ends.
pytestmark = pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")


@pytest.fixture(autouse=True, scope="module")
def _collect():
    yield
    gc.collect()


@contextmanager
def as_tenant(name):
    token = tenant.set(name)
    try:
        yield
    finally:
        tenant.reset(token)


def changed(request, kind, **entry):
    config = STORES[kind](request.getfixturevalue)
    config["CACHES"]["default"].update(entry)
    return config


def assert_exact_and_apart(name):
    view = view_of(throttle(rate="10/day", scope=name))

    def work(index):
        with as_tenant("ab"[index % 2]):
            return statuses(view, 5).count(200)

    counts = in_threads(8, work)
    assert [sum(counts[::2]), sum(counts[1::2])] == [10, 10]
    limiter = AsyncLimiter("1/day", cache, name=name, store_timeout=20, on_store_error="raise")
    for expected in True, False:
        for each in "ab":
            with as_tenant(each):
                assert asyncio.run(limiter.hit()).allowed is expected


@pytest.mark.parametrize("kind", BASES)
@pytest.mark.parametrize("how", ["KEY_FUNCTION", "MakeKey", "ValidatedKey", "EachMethod"])
def test_tenants_that_the_cache_tells_apart(request, use_store, kind, how, name):
    entry = {how: OURS + "tenant_key"} if how == "KEY_FUNCTION" else {"BACKEND": OURS + how + kind}
    store = use_store(changed(request, kind, **entry))
    assert (isinstance(store, CacheApiStore), store.per_process) == (how == "EachMethod", kind == "locmem")
    assert_exact_and_apart(name)


@pytest.mark.parametrize("kind", BASES)
def test_a_subclass_that_only_counts_reads_keeps_the_fast_way(request, use_store, kind):
    assert not isinstance(use_store(changed(request, kind, BACKEND=OURS + "Counting" + kind)), CacheApiStore)


def test_a_tracers_wrapper_is_no_override(use_store, monkeypatch):
    monkeypatch.setattr(LocMemCache, "set", partialmethod(LocMemCache.set))
    assert not isinstance(use_store("locmem"), CacheApiStore)


def test_a_subclass_carries_on_from_rows_of_our_own_statements(request, use_store, name):
    view = view_of(throttle(rate="3/day", scope=name))
    for entry, expected in ({}, [200, 200]), ({"BACKEND": OURS + "PassingOnpostgres"}, [200, 429]):
        use_store(changed(request, "postgres", **entry))
        assert statuses(view, 2) == expected


@pytest.mark.parametrize(("kind", "alias"), [("postgres", "pg"), ("sqlite", "lite")])
def test_a_subclass_that_has_no_table(request, use_store, kind, alias, name):
    use_store(changed(request, kind, BACKEND=OURS + "NoTable", LOCATION="nowhere"), ON_STORE_ERROR="deny")
    view = view_of(throttle(rate="1/day", scope=name))
    with transaction.atomic(alias):
        assert statuses(view, 2) == [200, 429]
        assert connections[alias].introspection.table_names()  # the request's transaction is still usable


def test_a_folder_per_tenant(request, use_store, name):
    use_store(changed(request, "files", BACKEND=OURS + "FolderPerTenant"))
    assert_exact_and_apart(name)


def test_a_table_per_tenant(request, use_store, name):
    use_store(changed(request, "postgres", BACKEND=OURS + "TablePerTenant"))
    for each in "ab":
        with as_tenant(each):
            call_command("createcachetable", f"cache_{each}", database="pg", verbosity=0)
    assert_exact_and_apart(name)


def test_a_database_per_tenant(request, use_store, sqlite_alias, name):
    use_store({**changed(request, "postgres"), "DATABASE_ROUTERS": [OURS + "DatabasePerTenant"]})
    assert_exact_and_apart(name)


def test_two_entries_that_differ_only_in_what_a_subclass_reads(settings):
    settings.CACHES = {alias: {"BACKEND": OURS + "Region", "REGION": alias} for alias in ("default", "eu")}
    assert [Limiter("1/day", caches[alias]).hit().allowed for alias in ("default", "eu", "eu")] == [True, True, False]


@pytest.mark.parametrize("how", ["KEY_FUNCTION", "MakeKey"])
def test_tenants_stay_apart_in_an_outage(use_store, how):
    config = setups.cache(BUILT_IN + "memcached.PyMemcacheCache", f"{HOST}:{servers.free_port()}")
    entry = {how: OURS + "tenant_key"} if how == "KEY_FUNCTION" else {"BACKEND": OURS + "MakeKeypymemcache"}
    config["CACHES"]["default"].update(entry)
    use_store(config, ON_STORE_ERROR="local", DENY_CACHE=60)
    view = view_of(throttle(rate="1/day"))
    for each in "ab":
        with as_tenant(each):
            assert statuses(view, 2) == [200, 429]


@pytest.mark.parametrize("backend", ["OwnClass", "ReadyClient", "OwnClient", "OwnServers"])
def test_memcached_with_node_discovery(use_store, pylibmc_server, tmp_path, backend):
    with servers.Memcached() as first, servers.Memcached() as second:
        (tmp_path / "nodes").write_text(f"{first.location} {second.location}")
        use_store(setups.cache(OURS + backend, str(tmp_path / "nodes")), ON_STORE_ERROR="deny")
        view = view_of(throttle(rate="20/day"))
        assert sum(in_threads(8, lambda _: statuses(view, 5).count(200))) == 20
        assert {call(view, user(pk)).status_code for pk in range(30)} == {200}
        for node in first, second:
            with closing(Memcache(node.location)) as client:
                assert client.stats()[b"curr_items"]
    assert {call(view, user(pk)).status_code for pk in range(10)} == {503}


@pytest.mark.parametrize("options", [{}, {"ignore_exc": True}, {"retry_attempts": 0}])
def test_a_client_that_has_given_up_on_its_servers(use_store, tmp_path, monkeypatch, options):
    monkeypatch.setattr(breaker, "COOLDOWN", 0)
    (tmp_path / "nodes").write_text(f"{HOST}:{servers.free_port()}")
    use_store(setups.cache(OURS + "OwnClient", str(tmp_path / "nodes"), **options), ON_STORE_ERROR="deny")
    assert statuses(view_of(throttle(rate="1/day")), 6) == [503] * 6


def test_a_subclass_shares_counters_with_our_own_clients(use_store, memcached, tmp_path, name):
    (tmp_path / "nodes").write_text(memcached.location)
    view, seen = view_of(throttle(rate="3/day", scope=name)), []
    for config in ["pymemcache", setups.cache(OURS + "OwnClient", str(tmp_path / "nodes"))] * 2:
        use_store(config)
        seen += statuses(view, 1)
    assert seen == [200, 200, 200, 429]


@pytest.mark.parametrize(("policy", "expected"), [("local", [200, 429]), ("allow", [200, 200]), ("deny", [503, 503])])
def test_python_binary_memcached_with_its_server_killed(use_store, monkeypatch, policy, expected):
    monkeypatch.setattr(breaker, "COOLDOWN", 0)
    with servers.Memcached() as server:
        use_store(setups.cache(BINARY, server.location), ON_STORE_ERROR=policy)
        cache._cache.enable_retry_delay(False)
        view = view_of(throttle(rate="2/day"))
        assert sum(in_threads(4, lambda _: statuses(view, 3, user("racer")).count(200))) == 2
        assert call(view).status_code == 200
        with server.dead():
            assert statuses(view, 2) == expected
        until(lambda: call(view).get("X-RateLimit-Remaining") == "1")


@pytest.mark.parametrize("kind", ["pymemcache", "pylibmc", "binary"])
@pytest.mark.parametrize(("rate", "days"), [("1/calendar year from {}", 364), ("1/45d", 44), ("1/10 years", 3649)])
def test_a_counter_lives_on_memcached_beyond_30_days(request, use_store, kind, rate, days):
    if kind == "pylibmc":
        request.getfixturevalue("pylibmc_server")  # skips where the driver is missing
    with servers.Memcached() as server:
        backend = {"pymemcache": "PyMemcacheCache", "pylibmc": "PyLibMCCache"}.get(kind)
        use_store(setups.cache(f"{BUILT_IN}memcached.{backend}" if backend else BINARY, server.location))
        view = view_of(throttle(rate=rate.format(time.strftime("%Y-%m-%d", time.gmtime()))))
        assert statuses(view, 2) == [200, 429]
        with socket.create_connection((HOST, server.port)) as link:
            link.sendall(b"lru_crawler metadump hash\r\n")
            expires = int(link.makefile().readline().split(" exp=")[1].split()[0])
    assert expires == -1 if time.time() + days * 86_400 >= 2**31 else days < (expires - time.time()) / 86_400 < days + 4
