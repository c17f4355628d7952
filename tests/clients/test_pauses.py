"""Which responses pause a key, and for how long."""

import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest
import requests

from drf_throttles import Limiter, clients
from drf_throttles.clients import pacing

from ..remote_api import Handler, serving
from ..servers import HOST, Project
from .sending import CLIENTS, every_client, send_all, wait_before

EMPTY = "X-RateLimit-Remaining=0&X-RateLimit-Reset=7"
BACKOFF = pytest.approx(0.75, abs=0.25)


def pause_after(client, url, clock, **options):
    calls = [("GET", url)] * 2
    return wait_before(send_all, client, None, calls, timeout=0, clock=clock, **options)


@pytest.mark.parametrize(
    ("query", "pause", "pause_if_following"),
    [
        (EMPTY, 0, 7),
        (f"status=404&{EMPTY}", 0, 7),
        (f"status=503&{EMPTY}", 0, 7),
        (f"Retry-After=30&{EMPTY}", 0, 7),
        ("X-RateLimit-Remaining=0&X-RateLimit-Reset=3600", 0, 60),
        ("X-RateLimit-Remaining=1&X-RateLimit-Reset=7", 0, 0),
        ("X-RateLimit-Remaining=0&X-RateLimit-Reset=junk", 0, 0),
        ("status=403&Retry-After=7", 7, 7),
        (f"status=403&{EMPTY}", 7, 7),
        ("status=403", 0, 0),
        ("status=403&Retry-After=0", 0, 0),
        ("status=403&Retry-After=junk", 0, 0),
        ("status=403&X-RateLimit-Remaining=9&X-RateLimit-Reset=7", 0, 0),
        (f"status=429&{EMPTY}", 7, 7),
        (f"status=429&Retry-After=0&{EMPTY}", 7, 7),
        (f"status=429&Retry-After=3&{EMPTY}", 3, 3),
        ("status=429&Retry-After=0", BACKOFF, BACKOFF),
        ("status=429&Retry-After=Sun, 06 Nov 1994 08:49:37 GMT", BACKOFF, BACKOFF),
        ("status=503&Retry-After=0", BACKOFF, BACKOFF),
        ("status=429&Retry-After=7, 7", 7, 7),
    ],
)
def test_what_pauses(server, clock, query, pause, pause_if_following):
    url = f"{server.url}?{query}"
    assert pause_after("requests", url, clock) == pause
    assert pause_after("requests", url, clock, follow_quota=True) == pause_if_following


@every_client
@pytest.mark.parametrize(
    "query",
    [
        "status=429&Retry-After=2&retry-after=7&RETRY-AFTER=3",
        'RateLimit="day";r=5;t=900&ratelimit="minute";r=0;t=7',
    ],
)
def test_a_header_on_several_lines(client, server, clock, query):
    assert pause_after(client, f"{server.url}?{query}", clock, follow_quota=True) == 7


@every_client
@pytest.mark.parametrize("error", [-600, 600])
def test_a_server_whose_clock_is_wrong(client, server, clock, error):
    now = int(time.time()) + error

    class Wrong(Handler):
        def date_time_string(self):
            return formatdate(now, usegmt=True)

    server.RequestHandlerClass = Wrong
    url = f"{server.url}?X-RateLimit-Remaining=0&X-RateLimit-Reset={now + 7}"
    assert pause_after(client, url, clock, follow_quota=True) == 7


@every_client
def test_an_empty_quota_pauses_that_key_for_everyone_on_the_store(client, server, redis_server, clock, name):
    options = {"store": redis_server.url, "store_timeout": 20, "timeout": 0, "clock": clock}
    assert send_all(client, None, [("GET", f"{server.url}?{EMPTY}")], key=name, follow_quota=True, **options) == [200]
    calls = [("GET", server.url)]
    assert [wait_before(send_all, "requests", "9/s", calls, key=key, **options) for key in (name, name * 2)] == [7, 0]


def test_a_pause_does_not_touch_the_limiter_that_was_handed_in(server):
    limiter = Limiter("5/hour")
    send_all("requests", limiter, [("GET", f"{server.url}?status=429&Retry-After=30")], key="k")
    assert limiter.acquire("k", timeout=0).remaining == 3


class TenInTwoSeconds(Handler):
    def do_GET(self):
        server, now = self.server, time.time()
        if now >= server.resets_at:
            server.resets_at, server.used = now + 2, 0
        server.used += 1
        status, left = 429 if server.used > 10 else 200, max(10 - server.used, 0)
        self.path = f"/?status={status}&X-RateLimit-Remaining={left}&X-RateLimit-Reset={server.resets_at - now:f}"
        super().do_GET()


@pytest.mark.slow
def test_following_the_quota_needs_no_rate():
    def statuses(client):
        with serving() as server:
            server.RequestHandlerClass, server.resets_at = TenInTwoSeconds, 0
            return send_all(client, None, [("GET", server.url)] * 30, follow_quota=True)

    with ThreadPoolExecutor(len(CLIENTS)) as pool:
        assert list(pool.map(statuses, CLIENTS)) == [[200] * 30] * len(CLIENTS)


@pytest.mark.parametrize(("client", "style"), [("httpx", "x-ratelimit"), ("aiohttp", "ietf-draft-10")])
def test_following_the_example_projects_quota(client, style):
    rates = {"DEFAULT_THROTTLE_RATES": {"anon": "5/s", "user": None}}
    with Project(workers=1, REST_FRAMEWORK=rates, DRF_THROTTLES={"HEADERS": [style]}) as project:
        calls = [("GET", f"http://{HOST}:{project.port}/status/")] * 8
        assert send_all(client, None, calls, follow_quota=True) == [200] * 8
        assert 429 in (requests.request(*calls[0]).status_code for _ in range(500))


def test_backoff_doubles_with_jitter_up_to_the_cap_and_starts_over(server, clock, monkeypatch):
    monkeypatch.setattr(pacing, "time", type("time", (), {"monotonic": clock}))
    pauses = []
    with clients.requests.throttle(requests.Session(), None, max_pause=8, timeout=0, clock=clock) as session:
        for status in 429, 429, 429, 429, 429, 200, 429:
            session.get(f"{server.url}?status={status}")
            if status == 429:
                pauses.append(wait_before(session.get, server.url))
            clock.now += 10
    assert [top / 2 <= pause <= top for pause, top in zip(pauses, [1, 2, 4, 8, 8, 1], strict=True)] == [True] * 6
    assert len(set(pauses)) > 4


def test_answers_to_calls_that_were_in_flight_together_are_one_strike(clock, monkeypatch):
    monkeypatch.setattr(pacing, "time", type("time", (), {"monotonic": clock}))
    backoffs = pacing.Backoffs(60)
    first = backoffs.strike("k")
    backoffs.forgive("k")
    assert backoffs.strike("k") == first
    clock.now += 1
    assert 1 <= backoffs.strike("k") <= 2


def test_follow_quota_is_true_or_false():
    with pytest.raises(ValueError, match="follow_quota"):
        clients.aiohttp.ThrottleMiddleware(None, follow_quota="no")
