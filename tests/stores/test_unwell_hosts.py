"""Hosts that answer with errors of their own, are full, or are slow to connect to. All are imitated on loopback."""

import logging
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from itertools import product

import pytest
import redis
from django.core.cache import cache
from redis.credentials import CredentialProvider

from drf_throttles import Limiter
from drf_throttles.stores.outages import breaker
from drf_throttles.stores.redis import direct, locking, node, project_client, script

from .. import servers, setups
from ..helpers import statuses, throttle, view_of
from ..servers import HOST, until
from ..setups import REDIS
from .test_redis_faults import WAYS, hitting

every_way = pytest.mark.parametrize("way", [*WAYS, "async"])


class Host(servers.Relay):
    """Answers the `commands`, or else every command, with `error` while that is set."""

    error, commands = None, [b""]

    def _carry(self, source, sink):
        from_client = self._sockets.index(source) % 2 == 0
        with suppress(OSError):
            while data := source.recv(65536):
                if from_client and self.error and any(b"\r\n" + word in data[:20] for word in self.commands):
                    source.sendall(f"-{self.error}\r\n".encode())
                else:
                    sink.sendall(data)


@pytest.fixture
def host(redis_server):
    with Host(redis_server) as host:
        yield host


@pytest.fixture(autouse=True)
def quick_probes(monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.01)


@every_way
@pytest.mark.parametrize("met_before", [False, True])
@pytest.mark.parametrize(
    "words", ["max requests limit exceeded", "Out of memory", "internal error", "gone fishing", "database is disabled"]
)
def test_a_host_that_fails_every_command_is_down(use_store, host, name, caplog, way, met_before, words):
    use_store(setups.cache(WAYS.get(way, REDIS), host.url))
    with hitting(way, name=name, store_timeout=20) as hit:
        assert not met_before or not hit()[0].degraded
        host.error = f"ERR {words}, with args beginning with: 'hunter2'"
        assert [hit()[0].degraded for _ in range(5)] == [True] * 5
        host.error = None
        assert until(lambda: [decision.used for decision in hit() if not decision.degraded]) == [1 + met_before]
    (down,) = [record.getMessage() for record in caplog.records if record.levelno == logging.ERROR]
    assert down.endswith(words) and "slower way" not in caplog.text


@every_way
@pytest.mark.parametrize("met_before", [False, True])
@pytest.mark.parametrize("words", ["command eval not support for your account", "upgrade your plan"])
def test_a_host_that_refuses_only_scripts_is_used_without(use_store, host, name, way, met_before, words):
    use_store(setups.cache(WAYS.get(way, REDIS), host.url))
    with hitting(way, name=name, on_store_error="raise", store_timeout=20) as hit:
        assert not met_before or hit()[0]
        host.error, host.commands = f"ERR {words}", [b"EVAL"]
        assert [hit()[0].used for _ in range(3)] == [1, 2, 3]


def test_a_bug_in_our_script_is_raised(redis_server, monkeypatch):
    limiter = Limiter("1/s", redis_server.url, on_store_error="allow", store_timeout=20)
    monkeypatch.setattr(script, "script_for", lambda *_: (b"f" * 40, b"return 1 < nil"))
    with pytest.raises(redis.ResponseError, match="user_script"):
        limiter.hit()
    assert limiter._quota.store().only_node.breaker.failures == 0


class RequestTokenErr(Exception):
    pass


class Provider(CredentialProvider):
    def __init__(self, before):
        self.before = before

    def get_credentials(self):
        self.before()
        return "default", "any"  # a user with no password takes any

    async def get_credentials_async(self):
        return self.get_credentials()


@pytest.mark.parametrize(
    ("way", "kind"),
    [*product([*WAYS, "async"], [RequestTokenErr, ConnectionError]), ("direct", KeyError), ("async", KeyError)],
)
def test_a_credential_provider_that_raises_is_an_outage(use_store, redis_server, caplog, way, kind):
    def fail():
        raise kind("hunter2")

    use_store(setups.cache(WAYS.get(way, REDIS), redis_server.url, credential_provider=Provider(fail)))
    with hitting(way, store_timeout=20) as hit:
        assert hit()[0].degraded
    assert (kind.__name__ in caplog.text, "hunter2" in caplog.text) == (True, False)


class Stall:
    """A step that ends only when the test lets it, one call at a time."""

    def __init__(self):
        self.turns, self.calls = threading.Semaphore(0), 0

    def __call__(self):
        self.calls += 1
        assert self.turns.acquire(timeout=30)


@pytest.fixture
def stall(monkeypatch):
    """Also in the lookup of the name `slow.test`, which is never really looked up."""
    stall, look_up = Stall(), socket.getaddrinfo

    def slowly(name, *args, **kwargs):
        if name == "slow.test":
            stall()
        return look_up(HOST, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    yield stall
    stall.turns.release(1000)


@pytest.mark.parametrize("way", ["direct", "async"])
@pytest.mark.parametrize("step", ["lookup", "credentials"])
def test_a_slow_step_of_connecting_is_cut_short_and_serves_the_next(use_store, redis_server, stall, name, way, step):
    if step == "lookup":
        use_store(setups.cache(REDIS, redis_server.url.replace(HOST, "slow.test")))
    else:
        use_store(setups.cache(REDIS, redis_server.url, credential_provider=Provider(stall)))
    with hitting(way, name=name, store_timeout=0.3) as hit:
        assert all(decision.degraded for decision in hit(12))  # while the step has not ended
        stall.turns.release(stall.calls)  # no later step ever ends
        until(lambda: not hit()[0].degraded)
        calls = stall.calls
        assert ([hit()[0].degraded for _ in range(3)], stall.calls) == ([False] * 3, calls)


@pytest.mark.parametrize("url", ["redis+cluster://slow.test:{}", "redis+sentinel://slow.test:{}/main"])
def test_a_slow_lookup_of_a_seed_or_a_sentinel_is_cut_short(stall, url):
    assert Limiter("1/s", url.format(servers.free_port()), store_timeout=0.1).hit().degraded
    assert stall.calls


@pytest.mark.parametrize("way", ["direct", "async"])
def test_tls_checks_the_name_that_was_looked_up(use_store, tls_url, stall, name, way):
    stall.turns.release(9)
    url = tls_url.replace(HOST, "slow.test").replace("://", "://:hunter2@")
    use_store(setups.cache(REDIS, url + "&ssl_check_hostname=true"))
    with hitting(way, name=name, store_timeout=20) as hit, pytest.raises(redis.ConnectionError, match=r"slow\.test'"):
        hit()
    use_store(setups.cache(REDIS, url + "&ssl_check_hostname=false"))
    with hitting(way, name=name, on_store_error="raise", store_timeout=20) as hit:
        assert hit()[0].used == 1


@pytest.mark.parametrize("policy", ["volatile-ttl", "allkeys-random"])
def test_a_full_redis_is_not_taken_for_a_proxy(use_store, own_redis, monkeypatch, policy):
    own_redis("EVAL", "for i = 1, 300 do redis.call('SET', i, '', 'EX', 9999) end", 0)
    own_redis("CONFIG", "SET", "maxmemory-policy", policy)
    server = use_store(setups.cache(REDIS, own_redis.url)).only_node.server
    send = server.call

    def full_after_the_trial(message):
        reply = send(message)
        if message.command[1] == node.TRIAL:
            server.call = send
            own_redis("CONFIG", "SET", "maxmemory", int(own_redis.info("memory")["used_memory"]) - 100_000)
            own_redis("CONFIG", "SET", "maxmemory", 0)
            assert len(own_redis("KEYS", "*thr1*")) < node.TRIAL_KEYS
        return reply

    server.call = full_after_the_trial
    view = view_of(throttle(rate="3/min; 9/day"))
    assert statuses(view, 1) == [200]
    monkeypatch.setattr(node, "monotonic", lambda: time.monotonic() + node.FULL_SECONDS)
    assert statuses(view, 1) == [200]
    with own_redis.watch() as commands:
        assert statuses(view, 2) == [200, 429]
    assert commands == ["EVALSHA"] * 2


@every_way
def test_a_connection_idle_past_health_check_interval_is_not_reused(use_store, redis_server, name, monkeypatch, way):
    with servers.Relay(redis_server) as relay:
        use_store(setups.cache(WAYS.get(way, REDIS), relay.url, health_check_interval=30))
        with hitting(way, name=name, on_store_error="raise", store_timeout=5) as hit:
            hit()
            opened = len(relay._sockets)
            assert (hit()[0].used, len(relay._sockets)) == (2, opened)
            relay.silence()
            for module in direct, project_client:
                monkeypatch.setattr(module, "monotonic", lambda: time.monotonic() + 31)
            assert hit()[0].used == 3


def test_a_write_that_stalls_past_its_lock_undoes_no_charge(use_store, scriptless_redis, name, monkeypatch):
    monkeypatch.setattr(locking, "LOCK_MS", 60_000)
    slow = use_store(setups.cache(REDIS, scriptless_redis.url)).only_node._locking
    limiter, read, reads = Limiter("9/day", cache, name=name, store_timeout=20), slow.read, []

    def stall_under_the_lock(key):
        reads.append(read(key))
        if len(reads) == 2:
            monkeypatch.setattr(locking, "monotonic", lambda: time.monotonic() + 60)
            scriptless_redis("DEL", f"{key}{locking.SUFFIX}:lock")
            limiter.hit(cost=5)
            return reads[1]
        return reads[-1]

    monkeypatch.setattr(slow, "read", stall_under_the_lock)
    assert limiter.hit().used == 6


PRELOADED = """
import os, sys, warnings
from drf_throttles import Limiter
limiter = Limiter("20/day", sys.argv[1], name=sys.argv[2], on_store_error="raise", store_timeout=20)
limiter.peek()
warnings.simplefilter("ignore")
if os.fork():
    sys.exit(os.wait()[1] and 1)
import signal; signal.alarm(30)
import gevent.monkey; gevent.monkey.patch_all()
print(sum(bool(job.get()) for job in [gevent.spawn(limiter.hit) for _ in range(30)]), flush=True)
os._exit(0)
"""


@pytest.mark.parametrize("kind", ["address", "name", "cluster"])
def test_a_limiter_made_before_gevent_patches_the_worker(request, redis_server, name, kind):
    pytest.importorskip("gevent")
    url = redis_server.url.replace(HOST, "localhost" if kind == "name" else HOST)
    if kind == "cluster":
        url = servers.cluster_url(request.getfixturevalue("cluster"))
    command = [sys.executable, "-c", PRELOADED, f"{url}?max_connections=2", name]
    done = subprocess.run(command, capture_output=True, text=True, cwd=servers.ROOT)
    assert done.stdout == "20\n", done.stderr


def test_a_host_that_sheds_every_other_command_gives_no_new_allowance(use_store, redis_server, name):
    server = use_store(setups.cache(REDIS, redis_server.url)).only_node.server
    limiter = Limiter("1/day", cache, name=name, on_store_error="deny", store_timeout=20)
    assert limiter.hit()
    send, shed = server.execute, iter([True, False] * 3)
    server.execute = lambda request: redis.ResponseError("slow down") if next(shed, False) else send(request)
    assert [limiter.hit().allowed for _ in range(4)] == [False] * 4
