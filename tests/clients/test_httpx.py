"""httpx shows when a call is sent, so one that queued for a connection is paced again."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from drf_throttles import Limiter, RateLimitExceeded
from drf_throttles.clients import httpx as paced_httpx
from drf_throttles.clients import pacing
from drf_throttles.clients.httpx import throttle

from ..remote_api import Handler

both = pytest.mark.parametrize("kind", [httpx.Client, httpx.AsyncClient])


def get_together(client, urls, **options):
    """The status of each call, or its exception."""

    async def gather():
        async with client:
            return await asyncio.gather(*(client.get(url, **options) for url in urls), return_exceptions=True)

    if isinstance(client, httpx.AsyncClient):
        results = asyncio.run(gather())
    else:
        with client, ThreadPoolExecutor(len(urls)) as pool:
            calls = [pool.submit(client.get, url, **options) for url in urls]
            results = [call.exception() or call.result() for call in calls]
    return [getattr(result, "status_code", result) for result in results]


def slow_at_first(server, calls, seconds, query=""):
    class Slow(Handler):
        protocol_version = "HTTP/1.1"

        def send_response(self, *args):
            if len(server.arrivals) <= calls:
                time.sleep(seconds)
            super().send_response(*args)

        def do_GET(self):
            self.path = self.path if server.arrivals else f"/?{query}"
            super().do_GET()

    server.RequestHandlerClass = Slow
    return Slow


@pytest.mark.slow
@both
def test_calls_that_queue_for_a_connection_do_not_arrive_together(server, kind):
    # No keep-alive: among threads, httpcore may close an idle connection that another call has just taken.
    slow_at_first(server, 2, 1.1).protocol_version = "HTTP/1.0"
    client = throttle(kind(limits=httpx.Limits(max_connections=2), timeout=60), "5/s")
    assert get_together(client, [server.url] * 10) == [200] * 10
    assert min(later - first for first, later in zip(server.arrivals, server.arrivals[5:], strict=False)) > 0.6


@both
def test_a_late_call_is_charged_once(server, kind):
    slow_at_first(server, 1, 0.2)
    limiter = Limiter("3/hour")
    client = throttle(kind(limits=httpx.Limits(max_connections=1)), limiter, key="k", timeout=0)
    assert (get_together(client, [server.url] * 2), limiter.peek("k").remaining) == ([200, 200], 1)


@both
def test_a_queued_call_raises_if_a_pause_outlasts_its_timeout(server, kind):
    slow_at_first(server, 1, 0.5, "status=429&Retry-After=50")
    client = throttle(kind(limits=httpx.Limits(max_connections=1)), None, timeout=20)
    results = get_together(client, [server.url] * 3)
    assert (sum(isinstance(result, RateLimitExceeded) for result in results), len(server.arrivals)) == (2, 1)


@pytest.mark.slow
@both
def test_a_queued_call_waits_out_a_pause_though_the_server_hangs_up(server, kind, monkeypatch):
    monkeypatch.setattr(paced_httpx, "MAX_IDLE", 0.3)
    slow_at_first(server, 1, 0.2, "status=429&Retry-After=0.8").timeout = 0.5
    client = throttle(kind(limits=httpx.Limits(max_connections=1)), None)
    assert set(get_together(client, [server.url] * 2)) == {200, 429}
    assert server.arrivals[1] - server.arrivals[0] >= 1


@both
def test_the_callers_own_trace_sees_every_hop_once(server, kind, monkeypatch):
    monkeypatch.setattr(pacing, "LATE", -1)
    events, limiters = [], [Limiter("9/hour"), Limiter("9/hour")]

    def trace(event, info):
        events.append(event)

    async def atrace(event, info):
        trace(event, info)

    client = kind(follow_redirects=True)
    for limiter in limiters:
        throttle(client, limiter, key="k")
    extensions = {"trace": trace if kind is httpx.Client else atrace}
    assert get_together(client, [server.url + "?hops=2"], extensions=extensions) == [200]
    assert (events.count(paced_httpx.SENDING), [limiter.peek("k").remaining for limiter in limiters]) == (3, [6, 6])


def test_a_transport_that_traces_nothing_is_still_paced():
    transport = httpx.MockTransport(lambda request: httpx.Response(200))
    with throttle(httpx.Client(transport=transport), "1/hour", timeout=0) as client:
        assert "trace" not in client.get("http://api.example/").request.extensions
        with pytest.raises(RateLimitExceeded):
            client.get("http://api.example/")
