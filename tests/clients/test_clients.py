"""Outbound pacing, against local servers that log arrival times."""

import asyncio
import ssl
import subprocess
import sys
import time
from email.utils import formatdate
from urllib.parse import parse_qsl

import aiohttp
import httpx
import pytest
import requests
from urllib3 import Retry

import drf_throttles
from drf_throttles import AsyncLimiter, Limiter, RateLimitExceeded
from drf_throttles.clients import pacing

from ..remote_api import serving
from ..servers import HOST, ROOT, Project

clients = drf_throttles.clients


@pytest.fixture
def server():
    with serving() as server:
        yield server


def send_all(client, rate, calls, **options):
    """Make the (method, URL) calls in turn through one paced client, and return their statuses."""

    async def with_aiohttp():
        async with aiohttp.ClientSession(middlewares=[clients.aiohttp.ThrottleMiddleware(rate, **options)]) as session:
            return [(await session.request(*each)).status for each in calls]

    async def with_httpx():
        async with clients.httpx.throttle(httpx.AsyncClient(follow_redirects=True), rate, **options) as session:
            return [(await session.request(*each)).status_code for each in calls]

    if client in ("aiohttp", "httpx-async"):
        return asyncio.run(with_aiohttp() if client == "aiohttp" else with_httpx())
    session = httpx.Client(follow_redirects=True) if client == "httpx" else requests.Session()
    with getattr(clients, client).throttle(session, rate, **options) as paced:
        return [paced.request(*each).status_code for each in calls]


CLIENTS = ["aiohttp", "httpx", "httpx-async", "requests"]
every_client = pytest.mark.parametrize("client", CLIENTS)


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


DATE = "Sun, 06 Nov 1994 08:49:07 GMT"


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        (" 120 ", 120),
        ("9" * 5000, float("inf")),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 30),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 30),
        ("Sun Nov  6 08:49:37 1994", 30),
        ("Sun, 06 Nov 1990 08:49:37 GMT", 0),
        *((junk, None) for junk in ("", "-5", "nan", "soon", "\u00b2", "Sun, 99 Nov 99999999999 08:49:37 GMT")),
    ],
)
def test_retry_after(text, seconds):
    assert pacing.retry_after({"Retry-After": text, "Date": DATE}) == seconds


def test_a_date_without_the_servers_clock():
    assert 90 < pacing.retry_after({"Retry-After": formatdate(time.time() + 100, usegmt=True)}) <= 100


def test_backoff_doubles_with_jitter_up_to_the_cap_and_starts_over(clock, monkeypatch):
    monkeypatch.setattr(pacing, "time", type("time", (), {"monotonic": clock}))
    pacer, pauses = pacing.Pacer(None, key="k", max_pause=8), []
    for status in 429, 429, 429, 429, 429, 200, 429:
        first, together = (pacer._pause(None, status, {}) for _ in range(2))
        if first:
            assert first == together
            pauses.append(first)
        clock.now += 10
    assert [top / 2 <= pause <= top for pause, top in zip(pauses, [1, 2, 4, 8, 8, 1], strict=True)] == [True] * 6
    assert len(set(pauses)) > 4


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
from tests.clients.test_clients import send_all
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
