"""One busy client: a deep history, a refused flood, and the bare Limiter beside other libraries."""

import socket
from functools import partial
from itertools import count
from statistics import mean, median

import limits
import throttled
from django.core.cache import caches
from django.test import override_settings
from django.utils.connection import ConnectionProxy
from django_ratelimit.core import is_ratelimited

import drf_throttles
from tests.servers import HOST

from .common import in_rounds, project, serve, table, throttle, timed, times_faster, user, view_with

ROUNDS = 15
BEFORE, TIMED = 900, 200  # so that the window holds 1,000 hits on average
RATE = "100000/hour"

# The work, our case, what it stands beside, and that one's case.
ROWS = [
    ("`UserRateThrottle` on Redis", "ours redis", "DRF", "drf redis"),
    ("`UserRateThrottle` on Redis", "ours redis", "`limits` moving window", "limits class redis"),
    ("`UserRateThrottle` on Redis", "ours redis", "`django-ratelimit` fixed window", "ratelimit redis"),
    ("`UserRateThrottle` on Redis", "ours redis", "PING on a bare socket", "ping"),
    ("`BurstSustainedRateThrottle` on Redis", "ours both", "DRF's two classes", "drf both"),
    ("Refused flood on Redis, `DENY_CACHE`", "ours flood", "DRF", "drf flood"),
    ("`UserRateThrottle` on LocMemCache", "ours locmem", "DRF", "drf locmem"),
    ("`UserRateThrottle` on LocMemCache", "ours locmem", "`limits` fixed window, in memory", "limits class fixed"),
    ("`UserRateThrottle` on LocMemCache, 10 hits", "ours few", "DRF", "drf few"),
    ("`Limiter.hit` in memory, log", "log memory", "`limits` moving window", "limits memory"),
    ("`Limiter.hit` in memory, bucket", "bucket memory", "`throttled-py` GCRA", "throttled memory"),
    ("`Limiter.hit` on Redis, log", "log redis", "`limits` moving window", "limits redis"),
    ("`Limiter.hit` on Redis, bucket", "bucket redis", "`throttled-py` GCRA", "throttled redis"),
]

_turns = count()  # each round of each case has clients of its own


def in_drf(*classes, before=BEFORE, clients=1, status=200, **settings):
    """A case that gives what the classes add to the whole `view(request)`, once `before` requests have passed."""
    throttled, unthrottled = view_with(*classes), view_with()

    def case():
        turn = next(_turns)

        def mean_time(view, number):
            return mean(serve(view, user(f"{turn}-{index % clients}"))[1] for index in range(number))

        with override_settings(DRF_THROTTLES=settings):
            mean_time(throttled, before)
            assert serve(throttled, user(f"{turn}-0"))[0].status_code == status
            whole = mean_time(throttled, TIMED)
            mean_time(unthrottled, TIMED // 5)  # whichever view runs first after a pause is slower
            return whole - mean_time(unthrottled, TIMED)

    return case


def ask_ratelimit(self, request, view):
    return not is_ratelimited(request, group="g", key="user", rate="100000/h", increment=True)


def bare(call):
    """A case that times `call(key)`."""

    def case():
        key = (f"k{next(_turns)}",)
        timed(call, [key] * BEFORE)
        return timed(call, [key] * TIMED)

    return case


def on_limits(base, window):
    """DRF's class, with `allow_request` replaced by one hit, so that it too is timed as part of a request."""
    item = limits.parse(RATE)

    def allow_request(self, request, view):
        return window.hit(item, self.get_cache_key(request, view))

    return throttle(base, rate=RATE, allow_request=allow_request)


def throttle_cases(server):
    from rest_framework import throttling as drf

    locmem, cases = ConnectionProxy(caches, "locmem"), {}
    for name, library in ("ours", drf_throttles), ("drf", drf):
        plain = throttle(library.UserRateThrottle, rate=RATE)
        local, tight = throttle(plain, cache=locmem), throttle(plain, rate="1000/hour")
        cases[f"{name} redis"] = in_drf(plain)
        cases[f"{name} locmem"] = in_drf(local)
        cases[f"{name} few"] = in_drf(local, before=100, clients=20)
        cases[f"{name} flood"] = in_drf(tight, before=1000, status=429, DENY_CACHE=60)
    cases["ours both"] = in_drf(drf_throttles.BurstSustainedRateThrottle)
    cases["drf both"] = in_drf(*(throttle(drf.UserRateThrottle, scope=s) for s in ("burst", "sustained")))
    moving = limits.strategies.MovingWindowRateLimiter(limits.storage.storage_from_string(server.url))
    fixed = limits.strategies.FixedWindowRateLimiter(limits.storage.MemoryStorage())
    cases["limits class redis"] = in_drf(on_limits(drf.UserRateThrottle, moving))
    cases["limits class fixed"] = in_drf(on_limits(drf.UserRateThrottle, fixed))
    cases["ratelimit redis"] = in_drf(throttle(drf.BaseThrottle, allow_request=ask_ratelimit))
    return cases


def limiter_cases(server):
    item, cases = limits.parse(RATE), {}
    for place, url in ("memory", None), ("redis", server.url):
        window = limits.strategies.MovingWindowRateLimiter(limits.storage.storage_from_string(url or "memory://"))
        store = throttled.RedisStore(server=url) if url else throttled.MemoryStore()
        gcra = throttled.Throttled(using="gcra", quota=throttled.per_hour(100_000), store=store)
        cases[f"limits {place}"] = bare(partial(window.hit, item))
        cases[f"throttled {place}"] = bare(gcra.limit)
        for name, algorithm in ("log", "sliding_log"), ("bucket", "token_bucket"):
            limiter = drf_throttles.Limiter(RATE, url, algorithm=algorithm, on_store_error="raise")
            cases[f"{name} {place}"] = bare(limiter.hit)
    return cases


def report():
    rates = {"burst": "100000/min", "sustained": "100000/day"}
    with project(DEFAULT_THROTTLE_RATES=rates) as server, socket.create_connection((HOST, server.port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ping = bare(lambda key: link.sendall(b"PING\r\n") or link.recv(16))
        times = in_rounds(ROUNDS, {**throttle_cases(server), **limiter_cases(server), "ping": ping})
    rows = []
    for work, our_case, peer, their_case in ROWS:
        ours, theirs = times[our_case], times[their_case]
        rows.append([work, f"{median(ours):.1f}", peer, f"{median(theirs):.1f}", times_faster(ours, theirs)])
    return table(["Work", "Ours, µs", "Beside", "Theirs, µs", "Times faster"], rows)
