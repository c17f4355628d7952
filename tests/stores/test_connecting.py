"""Connecting to Redis by name, with a credential provider, or with bad TLS files. No name is really looked up."""

import socket
import ssl
import subprocess
import sys
import threading

import pytest
import redis
from django.core.cache import cache

from drf_throttles import Limiter

from .. import servers, setups
from ..servers import HOST
from ..setups import REDIS
from .test_redis_faults import WAYS, hitting
from .test_unwell_hosts import Provider, Stall


@pytest.fixture(autouse=True)
def every_name_is_loopback(monkeypatch):
    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, *args, **kwargs: look_up(HOST, *args, **kwargs))


def test_callers_who_keep_arriving_do_not_stretch_the_wait_for_credentials(use_store, redis_server):
    stall = Stall()
    use_store(setups.cache(REDIS, redis_server.url.replace(HOST, "redis.test"), credential_provider=Provider(stall)))
    limiter = Limiter("1000/day", cache, store_timeout=0.3)
    callers = []
    while not callers or callers[0].is_alive():  # a new one for each third of the timeout
        callers.append(threading.Thread(target=limiter.hit))
        callers[-1].start()
        callers[0].join(0.1)
    stall.turns.release(1000)
    for caller in callers:
        caller.join()
    assert len(callers) < 30


def test_loading_certificates_is_not_held_to_the_timeout_of_a_lookup(use_store, tls_url, monkeypatch):
    threads, make = [], ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", lambda: threads.append(threading.current_thread()) or make())
    url = tls_url.replace(HOST, "redis.test").replace("://", "://:hunter2@")
    use_store(setups.cache(REDIS, url + "&ssl_check_hostname=false"))
    assert Limiter("1000/day", cache, on_store_error="raise", store_timeout=20).hit()
    assert threads == [threading.current_thread()]


@pytest.mark.parametrize("way", [*WAYS, "async"])
@pytest.mark.parametrize("host", [HOST, "redis.test"])
@pytest.mark.parametrize("option", ["ssl_ca_certs={0}", "ssl_certfile={0}&ssl_keyfile={0}"])
@pytest.mark.parametrize("file", ["missing", "junk"])
def test_a_certificate_that_cannot_be_loaded_is_raised(use_store, redis_server, tmp_path, way, host, option, file):
    if redis.VERSION < (6,) and way != "async":
        pytest.skip("this driver leaves its socket open, and the warning would fail another test")
    (tmp_path / "junk").write_text("junk")
    url = f"rediss://{host}:{redis_server.port}?{option.format(tmp_path / file)}"
    use_store(setups.cache(WAYS.get(way, REDIS), url))
    with hitting(way, store_timeout=20) as hit, pytest.raises(redis.ConnectionError):
        hit()


@pytest.mark.parametrize("way", [*WAYS, "async"])
@pytest.mark.parametrize("words", ["hunter2", "authentication failed for hunter2"])
def test_the_drivers_own_token_error_is_an_outage_without_its_words(use_store, redis_server, caplog, way, words):
    errors = pytest.importorskip("redis.auth.err")

    def fail():
        raise errors.RequestTokenErr(words)

    use_store(setups.cache(WAYS.get(way, REDIS), redis_server.url, credential_provider=Provider(fail)))
    with hitting(way, store_timeout=20) as hit:
        assert hit()[0].degraded
    assert ("RequestTokenErr" in caplog.text, "hunter2" in caplog.text) == (True, False)


NO_THREADS = """
import sys, signal; signal.alarm(30)
import gevent.monkey; gevent.monkey.patch_all(thread=False)
from drf_throttles import Limiter
limiter = Limiter("20/day", sys.argv[1], name=sys.argv[2], on_store_error="raise", store_timeout=5)
print(sum(bool(job.get()) for job in [gevent.spawn(limiter.hit) for _ in range(30)]))
"""


def test_under_gevent_with_real_threads(redis_server, name):
    pytest.importorskip("gevent")
    url = f"redis://localhost:{redis_server.port}/1"
    done = subprocess.run(
        [sys.executable, "-c", NO_THREADS, url, name], capture_output=True, text=True, cwd=servers.ROOT
    )
    assert done.stdout == "20\n", done.stderr


@pytest.mark.parametrize("way", ["direct", "async"])
@pytest.mark.parametrize("tls", [False, True])
def test_valkeys_driver_connects_by_name(use_store, redis_server, tls_url, name, way, tls):
    pytest.importorskip("django_valkey")
    url = tls_url.replace("://", "://:hunter2@") + "&ssl_check_hostname=false" if tls else redis_server.url
    use_store(setups.cache("django_valkey.cache.ValkeyCache", url.replace(HOST, "valkey.test")))
    with hitting(way, name=name, on_store_error="raise", store_timeout=20) as hit:
        assert [hit()[0].used for _ in range(2)] == [1, 2]
