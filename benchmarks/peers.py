"""One busy client: a deep history, a refused flood, and the bare Limiter beside other libraries."""

import socket
from functools import partial
from itertools import count
from statistics import median

import limits
import throttled
from django.core.cache import caches
from django.test import override_settings
from django.utils.connection import ConnectionProxy
from django_ratelimit.core import is_ratelimited

import drf_throttles
from tests.servers import HOST

from .common import arrival, in_rounds, project, table, throttle, timed, times_faster, user

ROUNDS = 15
BEFORE, TIMED = 900, 200  # so that the window holds 1,000 hits on average
RATE = "100000/hour"

# The work, our case, what it stands beside, and that one's case.
ROWS = [
    ("`UserRateThrottle` on Redis", "ours redis", "DRF", "drf redis"),
    ("`UserRateThrottle` on Redis", "ours redis", "`limits` moving window", "limits redis"),
    ("`UserRateThrottle` on Redis", "ours redis", "`django-ratelimit` fixed window", "ratelimit redis"),
    ("`UserRateThrottle` on Redis", "ours redis", "PING on a bare socket", "ping"),
    ("`BurstSustainedRateThrottle` on Redis", "ours both", "DRF's two classes", "drf both"),
    ("Refused flood on Redis, `DENY_CACHE`", "ours flood", "DRF", "drf flood"),
    ("`UserRateThrottle` on LocMemCache", "ours locmem", "DRF", "drf locmem"),
    ("`UserRateThrottle` on LocMemCache", "ours locmem", "`limits` fixed window, in memory", "limits fixed"),
    ("`UserRateThrottle` on LocMemCache, 10 hits", "ours few", "DRF", "drf few"),
    ("`Limiter.hit` in memory, log", "log memory", "`limits` moving window", "limits memory"),
    ("`Limiter.hit` in memory, bucket", "bucket memory", "`throttled-py` GCRA", "throttled memory"),
    ("`Limiter.hit` on Redis, log", "log redis", "`limits` moving window", "limits redis"),
    ("`Limiter.hit` on Redis, bucket", "bucket redis", "`throttled-py` GCRA", "throttled redis"),
]

_turns = count()  # each round of each case has clients of its own


def in_drf(check, before=BEFORE, clients=1, allowed=True, **settings):
    """A case in which `check(request, view)` is timed once `before` requests have passed."""
    from rest_framework.views import APIView

    def case():
        turn = next(_turns)

        def requests(number):
            return [arrival(APIView, user(f"{turn}-{index % clients}")) for index in range(number)]

        with override_settings(DRF_THROTTLES=settings):
            timed(check, requests(before))
            assert check(*requests(1)[0]) == allowed
            return timed(check, requests(TIMED))

    return case


def classes(*listed):
    if len(listed) == 1:
        (cls,) = listed
        return lambda request, view: cls().allow_request(request, view)
    return lambda request, view: all([cls().allow_request(request, view) for cls in listed])  # noqa: C419


def bare(call):
    """A case that times `call(key)`."""

    def case():
        key = (f"k{next(_turns)}",)
        timed(call, [key] * BEFORE)
        return timed(call, [key] * TIMED)

    return case


def throttle_cases():
    from rest_framework import throttling as drf

    locmem, cases = ConnectionProxy(caches, "locmem"), {}
    for name, library in ("ours", drf_throttles), ("drf", drf):
        plain = throttle(library.UserRateThrottle, rate=RATE)
        local, tight = throttle(plain, cache=locmem), throttle(plain, rate="1000/hour")
        cases[f"{name} redis"] = in_drf(classes(plain))
        cases[f"{name} locmem"] = in_drf(classes(local))
        cases[f"{name} few"] = in_drf(classes(local), before=100, clients=20)
        cases[f"{name} flood"] = in_drf(classes(tight), before=1000, allowed=False, DENY_CACHE=60)
    cases["ours both"] = in_drf(classes(drf_throttles.BurstSustainedRateThrottle))
    cases["drf both"] = in_drf(classes(*(throttle(drf.UserRateThrottle, scope=s) for s in ("burst", "sustained"))))
    cases["ratelimit redis"] = in_drf(
        lambda request, view: not is_ratelimited(request, group="g", key="user", rate="100000/h", increment=True)
    )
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
    fixed = limits.strategies.FixedWindowRateLimiter(limits.storage.MemoryStorage())
    cases["limits fixed"] = bare(partial(fixed.hit, item))
    return cases


def report():
    rates = {"burst": "100000/min", "sustained": "100000/day"}
    with project(DEFAULT_THROTTLE_RATES=rates) as server, socket.create_connection((HOST, server.port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ping = bare(lambda key: link.sendall(b"PING\r\n") or link.recv(16))
        times = in_rounds(ROUNDS, {**throttle_cases(), **limiter_cases(server), "ping": ping})
    rows = []
    for work, our_case, peer, their_case in ROWS:
        ours, theirs = times[our_case], times[their_case]
        rows.append([work, f"{median(ours):.1f}", peer, f"{median(theirs):.1f}", times_faster(ours, theirs)])
    return table(["Work", "Ours, µs", "Beside", "Theirs, µs", "Times faster"], rows)
