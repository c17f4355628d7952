"""Outbound pacing, against local servers that log arrival times."""

import ssl
import subprocess
import sys
import time
from urllib.parse import parse_qsl

import httpx
import pytest
import requests
from urllib3 import Retry

from drf_throttles import AsyncLimiter, Limiter, RateLimitExceeded, clients

from ..remote_api import serving
from ..servers import HOST, ROOT, Project
from .sending import CLIENTS, every_client, send_all


@every_client
@pytest.mark.parametrize(("rate", "batch"), [("2/200ms", 2), ("5/s burst 1", 1)])
def test_every_method_and_hop_is_paced(client, server, rate, batch):
    start = time.monotonic()
    calls = [("POST", server.url), ("DELETE", server.url), ("GET", server.url + "?hops=2")]
    assert send_all(client, rate, calls) == [200] * 3
    assert [when - start >= index // batch * 0.2 for index, when in enumerate(server.arrivals)] == [True] * 5


@every_client
def test_hosts_do_not_delay_each_other_unless_given_one_key(client, server):
    with serving() as other:
        calls = [("GET", server.url), ("GET", other.url)]
        assert send_all(client, "1/hour", calls, timeout=0) == [200, 200]
        for key in "api", lambda request: request.method:
            with pytest.raises(RateLimitExceeded):
                send_all(client, "1/hour", calls, timeout=0, key=key)
        assert send_all(client, "1/hour burst 2", calls, timeout=0, key="api") == [200, 200]


@every_client
@pytest.mark.parametrize(
    ("query", "pause"),
    [
        ("status=429&Retry-After=30", 30),
        ("status=503&Retry-After=9999", 45),
        ("status=503", None),
        ("Retry-After=9", None),
    ],
)
def test_a_pause_holds_for_everyone_on_the_store(client, server, redis_server, query, pause):
    redis_server("FLUSHALL")
    options = {"store": redis_server.url, "max_pause": 45, "timeout": 0, "store_timeout": 20}
    assert send_all(client, "9/s", [("GET", f"{server.url}?{query}")], **options) == [
        int(dict(parse_qsl(query)).get("status", 200))
    ]
    if pause:
        with pytest.raises(RateLimitExceeded) as error:
            send_all("requests", "5/s", [("GET", server.url)], **options)
        assert pause - 10 < error.value.decision.retry_after <= pause
        assert len(server.arrivals) == 1
    else:
        assert send_all("requests", "5/s", [("GET", server.url)], **options) == [200]


@every_client
@pytest.mark.parametrize("kind", [Limiter, AsyncLimiter])
def test_a_ready_limiter_waits_out_a_pause(client, server, kind):
    calls = [("GET", f"{server.url}?status=429&Retry-After=junk"), ("GET", server.url)]
    assert send_all(client, kind(None), calls, max_pause=0.2) == [429, 200]
    assert server.arrivals[1] - server.arrivals[0] >= 0.1


def test_httpx_keeps_proxies_tls_and_mounts(server, certificates):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "server.pem")
    mounts = {"http://": httpx.HTTPTransport(proxy=server.url)}
    verify = ssl.create_default_context(cafile=certificates / "ca.pem")
    with serving(context) as secure, httpx.Client(verify=verify, mounts=mounts) as client:
        clients.httpx.throttle(client, "2/hour", key="all", timeout=0)
        assert [client.get(url).status_code for url in (secure.url, f"http://{HOST}:{secure.server_port}/")] == [
            200,
            200,
        ]
        assert (len(secure.arrivals), len(server.arrivals)) == (1, 1)
        with pytest.raises(RateLimitExceeded):
            client.get(secure.url)


def test_requests_keeps_adapters_and_retries(server):
    with clients.requests.throttle(requests.Session(), "1/hour", timeout=0) as session:
        retries = Retry(2, status_forcelist=[500], raise_on_status=False)
        session.mount("http://", requests.adapters.HTTPAdapter(max_retries=retries))
        assert (session.get(server.url + "?status=500").status_code, len(server.arrivals)) == (500, 3)
        assert session.get_adapter(server.url).max_retries is retries
        with pytest.raises(RateLimitExceeded):
            session.get(server.url)


def test_bad_options():
    with pytest.raises(TypeError, match="name"):
        clients.aiohttp.ThrottleMiddleware(Limiter("1/s"), name="x")
    with pytest.raises(ValueError, match="max_pause"):
        clients.aiohttp.ThrottleMiddleware("1/s", max_pause=-1)


SENDER = """
import sys
from tests.clients.sending import send_all
print("ready", flush=True)
input()
print(*set(send_all(sys.argv[1], "20/s", [("GET", sys.argv[2])] * 50, store=sys.argv[3], store_timeout=20)))
"""


def test_four_processes_share_a_pace_and_never_meet_a_429(own_redis):
    rates = {"DEFAULT_THROTTLE_RATES": {"anon": "20/800ms", "user": None}}
    with Project(env={"REDIS_URL": own_redis.url}, workers=1, REST_FRAMEWORK=rates) as project:
        url = f"http://{HOST}:{project.port}/status/"
        requests.get(url)  # loads the views
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
        senders = [
            subprocess.Popen([sys.executable, "-c", SENDER, each, url, own_redis.url], **pipes) for each in CLIENTS
        ]
        assert [sender.stdout.readline() for sender in senders] == ["ready\n"] * 4
        own_redis("FLUSHALL")
        start = time.monotonic()
        for sender in senders:
            print(file=sender.stdin, flush=True)
        assert [sender.communicate()[0] for sender in senders] == ["200\n"] * 4
        assert 9 <= time.monotonic() - start < 30
