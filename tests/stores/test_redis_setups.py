"""Wherever a project's Redis cache works, its limits work."""

import asyncio
import io
import re
import threading

import pytest
import redis
from django.core.cache import cache, caches
from django.core.management import call_command
from django.urls import path

from drf_throttles import AsyncLimiter, GlobalRateThrottle, Limiter
from drf_throttles.inspection.checks import check_configuration, check_deployment
from drf_throttles.stores.redis import node

from .. import servers, setups
from ..helpers import call, in_threads, statuses, throttle, user, view_of
from ..servers import HOST
from ..setups import DJANGO_REDIS, PARTS, REDIS
from . import parts


@pytest.fixture
def report(serve):
    """The store that `throttles list` shows, and the deploy checks' messages by id, for a limit of a day."""

    def run():
        serve(path("", view_of(throttle(rate="5/day"))))
        call_command("throttles", "list", "--json", stdout=(out := io.StringIO()))
        found = {message.id[-4:]: message.msg for message in check_configuration() + check_deployment()}
        return re.search(r'"store": "(.*?)"', out.getvalue())[1], found

    return run


def assert_exact(name):
    """Several limits, a ban and classes side by side, with a counter that all clients share."""
    cache.set(name, 1)
    assert cache.get(name) == 1
    own = view_of(throttle(rate="5/min; 100/day", ban_for=60, scope=name))
    assert [statuses(own, 7, user(pk)).count(200) for pk in range(6)] == [5] * 6
    shared = throttle(GlobalRateThrottle, rate="12/day", scope=name + "all")
    view = view_of(throttle(rate="3/min", scope=name + "each"), shared)
    assert sum(in_threads(10, lambda pk: statuses(view, 3, user(pk)).count(200))) == 12
    assert call(view_of(shared)).status_code == 429


CLUSTER_CLIENTS = {
    "factory": lambda url: setups.cache(DJANGO_REDIS, url, CONNECTION_FACTORY=PARTS + "ClusterFactory"),
    "client": lambda url: setups.cache(DJANGO_REDIS, url, CLIENT_CLASS=PARTS + "ClusterClient"),
    "backend": lambda url: setups.cache(PARTS + "ClusterBackend", url),
}


@pytest.mark.parametrize("kind", CLUSTER_CLIENTS)
def test_a_projects_own_cluster_client(use_store, cluster, report, name, kind):
    use_store(CLUSTER_CLIENTS[kind](cluster[0].url))
    assert_exact(name)
    way, found = report()
    assert (way.endswith("through its own client"), set(found)) == (True, {"W015"})


def test_a_cluster_client_that_is_made_for_each_call(use_store, cluster, report, name):
    use_store(setups.cache(PARTS + "ForgetfulClusterBackend", cluster[0].url))
    assert statuses(view_of(throttle(rate="1/min", scope=name)), 2) == [200, 429]
    assert "STORE_TIMEOUT" in report()[1]["W022"]


def test_a_factory_that_gives_the_password_and_the_server(use_store, own_redis, name):
    with servers.Redis(password="hunter2") as real:
        factory = {"CONNECTION_FACTORY": PARTS + "ElsewhereFactory", "REAL": real.url}
        use_store(setups.cache(DJANGO_REDIS, own_redis.url, **factory))
        assert_exact(name)
        assert (own_redis("DBSIZE"), bool(real("KEYS", ":1:thr1:*"))) == (0, True)


def test_a_factory_named_in_the_settings(use_store, settings, redis_server, report):
    settings.DJANGO_REDIS_CONNECTION_FACTORY = PARTS + "Factory"
    use_store(setups.cache(DJANGO_REDIS, redis_server.url))
    assert report()[0] == "cache RedisCache, through its own client"


@pytest.mark.parametrize(
    ("backend", "options", "warns"),
    [
        (DJANGO_REDIS, {"REDIS_CLIENT_CLASS": PARTS + "TracedRedis"}, True),
        (DJANGO_REDIS, {"CONNECTION_POOL_CLASS": PARTS + "TracedPool"}, False),
        (DJANGO_REDIS, {"CONNECTION_POOL_KWARGS": {"connection_class": parts.TracedConnection}}, False),
        (REDIS, {"pool_class": PARTS + "TracedPool"}, False),
        (REDIS, {"connection_class": parts.TracedConnection}, False),
    ],
)
def test_commands_pass_through_the_projects_classes(use_store, own_redis, report, backend, options, warns):
    use_store(setups.cache(backend, own_redis.url, **options))
    view = view_of(throttle(rate="2/min"))
    call(view)
    parts.sent.clear()
    assert (statuses(view, 2), parts.sent) == ([200, 429], ["EVALSHA"] * 2)
    found = report()[1]
    assert ("W022" in found, "no persistence" in found["W015"]) == (warns, True)


@pytest.mark.parametrize("plain", [REDIS, DJANGO_REDIS])
def test_either_way_counts_under_the_same_keys(use_store, redis_server, name, plain):
    view = view_of(throttle(rate="2/min; 9/day", scope=name))
    use_store(setups.cache(plain, redis_server.url))
    call(view)
    use_store(setups.cache(PARTS + "Backend", redis_server.url))
    assert statuses(view, 2) == [200, 429]


@pytest.mark.parametrize(
    ("kind", "way"), [("redis", ""), ("cluster-endpoint", ", one key at a time"), ("twemproxy", ", one key at a time")]
)
def test_one_address_for_several_servers(use_store, report, name, kind, way):
    store = use_store(kind)
    assert_exact(name)
    assert report()[0] == store.label + way


def test_behind_a_proxy_a_counter_is_found_whatever_is_asked_with_it(use_store, name):
    use_store("twemproxy")
    first, second = throttle(rate="9/day", scope=name), throttle(rate="1/day", scope=name + "2")
    assert {call(view_of(first, second), user(pk)).status_code for pk in range(20)} == {200}
    assert {call(view_of(second), user(pk)).status_code for pk in range(20)} == {429}


def test_a_store_url_for_a_proxy(twemproxy, name):
    limiter = Limiter("2/min; 9/day", twemproxy.url, name=name, on_store_error="raise", store_timeout=20)
    assert [limiter.hit().allowed for _ in range(3)] == [True, True, False]


def test_a_dead_server_behind_a_proxy_is_an_outage(use_store, own_redis):
    with servers.Twemproxy([own_redis]) as proxy:
        use_store(setups.store(proxy.url), ON_STORE_ERROR="deny")
        view = view_of(throttle(rate="9/min"))
        assert call(view).status_code == 200
        own_redis.kill()
        assert statuses(view, 2) == [503, 503]


def test_one_node_of_a_cluster_is_not_taken_for_a_lone_server(cluster):
    limiter = Limiter("1/s", cluster[0].url, store_timeout=20)
    with pytest.raises(RuntimeError, match=r"redis\+cluster://"):
        [limiter.hit(str(key)) for key in range(30)]


@pytest.mark.parametrize("backend", [REDIS, PARTS + "Backend"])
@pytest.mark.parametrize(
    ("rules", "code"),
    [
        ("-@scripting", "W020"),
        ("-evalsha", "W020"),
        ("-@list", "W020"),
        ("-@all +get +set +del +hello +client", "W020"),
        ("-time", "W021"),
    ],
)
def test_an_acl_that_leaves_out_commands(use_store, report, name, backend, rules, code):
    with servers.Redis("--user", "app", "on", ">hunter2", "~*", "+@all", *rules.split()) as server:
        use_store(setups.cache(backend, server.url.replace("://", "://app:hunter2@")))
        assert_exact(name)
        way, found = report()
        assert way.endswith({"W020": "without scripts", "W021": "by each machine's clock"}[code])
        assert set(found) - {"W015"} == {code}


def test_eval_renamed_away(use_store, name):
    with servers.Redis("--rename-command", "EVAL", "", "--rename-command", "EVALSHA", "") as server:
        use_store(setups.cache(DJANGO_REDIS, server.url))
        assert_exact(name)
        assert all(server("PTTL", key) > 0 for key in server("KEYS", "*"))


def test_scripts_that_are_taken_away_and_given_back(own_redis, monkeypatch, caplog):
    limiter = Limiter("2/day", own_redis.url, on_store_error="raise", store_timeout=20)
    assert limiter.hit().remaining == 1
    own_redis("ACL", "SETUSER", "default", "-@scripting")
    assert [limiter.hit().allowed for _ in range(3)] == [True, True, False]
    own_redis("ACL", "SETUSER", "default", "+@scripting")
    later = node.monotonic() + node.REFUSED_SECONDS
    monkeypatch.setattr(node, "monotonic", lambda: later)
    assert [limiter.hit().allowed for _ in range(2)] == [True, False]
    assert caplog.text.count("slower way") == 1


@pytest.mark.parametrize("backend", [DJANGO_REDIS, PARTS + "Backend"])
@pytest.mark.parametrize("rules", [[], ["-@scripting"]])
def test_an_acl_that_leaves_out_our_keys_names_the_pattern(use_store, own_redis, report, backend, rules):
    own_redis("ACL", "SETUSER", "app", "on", ">hunter2", "~shop:1:page*", "+@all", *rules)
    config = setups.cache(backend, own_redis.url.replace("://", "://app:hunter2@"))
    config["CACHES"]["default"]["KEY_PREFIX"] = "shop"
    use_store(config, ON_STORE_ERROR="allow")
    view = view_of(throttle(rate="1/min; 9/day"))
    assert report()[1]["E020"].endswith("~shop:1:thr1:*")
    with pytest.raises(redis.ResponseError, match=r"~shop:1:thr1:\*"):
        call(view)
    own_redis("ACL", "SETUSER", "app", "~shop:1:thr1:*")
    assert (statuses(view, 2), "E020" in report()[1]) == ([200, 429], False)


def test_a_wrong_password_does_not_crash_the_checks(use_store, tls_url, report):
    use_store(setups.cache(DJANGO_REDIS, tls_url, PASSWORD="wrong"))
    assert "AuthenticationError" in report()[1]["W023"]


@pytest.mark.parametrize("pool", ["redis.ConnectionPool", "redis.BlockingConnectionPool", PARTS + "TracedPool"])
def test_max_connections(use_store, own_redis, pool):
    options = {"CONNECTION_POOL_CLASS": pool, "CONNECTION_POOL_KWARGS": {"max_connections": 3}}
    use_store(setups.cache(DJANGO_REDIS, own_redis.url, **options))
    view = view_of(throttle(rate="100/min"))
    limiter = AsyncLimiter("30/min", caches["default"], on_store_error="raise", store_timeout=20)

    async def burst():
        return sum(map(bool, await asyncio.gather(*(limiter.hit() for _ in range(40)))))

    before = int(own_redis.info("stats")["total_connections_received"])
    assert sum(in_threads(12, lambda _: statuses(view, 20).count(200))) == 100
    assert asyncio.run(burst()) == 30
    assert int(own_redis.info("stats")["total_connections_received"]) - before - 1 <= 3


def test_waiting_for_the_projects_full_pool_is_no_outage(use_store, redis_server, name):
    use_store(setups.cache(PARTS + "Backend", redis_server.url, max_connections=1), STORE_TIMEOUT=0.5)
    holder = caches["default"]._cache.get_client(write=True).client()
    threading.Timer(0.8, holder.close).start()
    assert statuses(view_of(throttle(rate="1/min", scope=name)), 2) == [200, 429]


def test_a_client_that_adds_the_tenant_to_its_keys(use_store, redis_server, name):
    use_store(setups.cache(DJANGO_REDIS, redis_server.url, CLIENT_CLASS=PARTS + "TenantClient"), DENY_CACHE=60)
    view = view_of(throttle(rate="1/min", scope=name))
    for parts.tenant.name in "ab":
        assert statuses(view, 2) == [200, 429]


def test_a_client_that_picks_the_tenants_server(use_store, redis_server, second_redis, name):
    urls = [redis_server.url, second_redis.url]
    use_store(setups.cache(DJANGO_REDIS, urls, CLIENT_CLASS=PARTS + "ServerPerTenantClient"))
    view = view_of(throttle(rate="1/min", scope=name))
    for parts.tenant.index in 0, 1:
        assert statuses(view, 2) == [200, 429]


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        (REDIS, {"connection_class": parts.OwnFakeConnection}),
        (DJANGO_REDIS, {"CONNECTION_POOL_KWARGS": {"connection_class": parts.OwnFakeConnection}}),
        (DJANGO_REDIS, {"CONNECTION_FACTORY": PARTS + "FakeFactory"}),
    ],
)
def test_fakeredis_under_another_name(use_store, name, backend, options):
    use_store(setups.cache(backend, f"redis://{HOST}:{servers.free_port()}", **options))
    assert_exact(name)


def test_a_client_that_gives_no_redis_is_used_through_the_cache_api(use_store, own_redis, report, name):
    use_store(setups.cache(DJANGO_REDIS, own_redis.url, CLIENT_CLASS=PARTS + "ClientWithNoRedis"))
    assert_exact(name)
    way, found = report()
    assert (way, set(found)) == ("cache RedisCache", {"W006", "W015"})


def test_an_async_limiter_with_a_connect_hook(use_store):
    def log_in(connection):
        connection.password = "hunter2"
        connection.on_connect()

    with servers.Redis(password="hunter2") as server:
        use_store(setups.cache(REDIS, server.url, redis_connect_func=log_in))
        limiter = AsyncLimiter("1/min", cache, on_store_error="raise", store_timeout=20)
        assert [asyncio.run(limiter.hit()).allowed for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    "kind", ["redis", "django-redis-shards", "django-redis-sentinel", "url-cluster", "own-shards", "own-sentinel"]
)
def test_the_checks_ask_every_kind_of_set_up_whether_it_forgets(use_store, report, kind):
    use_store(kind)
    assert "no persistence" in report()[1]["W015"]


def test_the_checks_ask_every_shard(use_store, report):
    with servers.Redis("--appendonly", "yes") as sound, servers.Redis("--appendonly", "yes") as other:
        use_store(setups.cache(DJANGO_REDIS, [sound.url, other.url], CLIENT_CLASS="django_redis.client.ShardClient"))
        assert report()[1] == {}
        other("CONFIG", "SET", "maxmemory", "1gb")
        other("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
        found = report()[1]
        assert (other.url in found["W007"], "evicts" in found["W015"]) == (True, True)


@pytest.mark.parametrize(
    "url", ["redis://x/5x", "redis://x/-1", "redis://x/1/2", "redis://x?db=a", "redis+sentinel://x/m/y"]
)
def test_a_database_that_is_no_number(settings, url):
    settings.DRF_THROTTLES = {"STORE": url}
    (message,) = check_configuration()
    assert "STORE" in message.msg and "database in a store URL must be a whole number" in message.msg
