"""One decision, beside the peers."""

import socket
from functools import partial
from statistics import median, quantiles

import limits
import throttled
from django.core.cache import cache, caches
from django.test import override_settings
from django.utils.connection import ConnectionProxy
from django_ratelimit.core import is_ratelimited
from rest_framework import throttling as drf
from rest_framework.request import Request
from rest_framework.test import APIRequestFactory
from rest_framework.views import APIView

import drf_throttles as ours
from tests.helpers import throttle, user
from tests.servers import HOST, ROOT

from .common import table, timed

ROUNDS = 41
BEFORE, TIMED = 900, 200  # so that the window holds 1,000 hits on average
RATE = "100000/hour"

# work, our case, the peer's name, its case, the least ratio aimed for
ROWS = [
    ("`UserRateThrottle` on django-redis", "ours redis", "DRF", "drf redis", 3),
    ("`UserRateThrottle` on django-redis", "ours redis", "`limits` moving window", "limits redis", 1.2),
    ("`UserRateThrottle` on LocMemCache", "ours locmem", "DRF", "drf locmem", 4),
    ("Refused flood on Redis, `DENY_CACHE`", "ours flood", "DRF", "drf flood", 10),
    ("`Limiter.hit` in memory, log", "log memory", "`limits` moving window", "limits memory", 1.5),
    ("`Limiter.hit` in memory, bucket", "bucket memory", "`throttled-py` GCRA", "throttled memory", 1.5),
    ("`Limiter.hit` on Redis, bucket", "bucket redis", "`throttled-py` GCRA", "throttled redis", 1.25),
    ("Burst + sustained on Redis", "ours both", "DRF's two classes", "drf both", 5),
    ("`UserRateThrottle` on django-redis", "ours redis", "`django-ratelimit` (fixed window)", "ratelimit redis", None),
    ("`UserRateThrottle` on LocMemCache", "ours locmem", "`limits` fixed window, in memory", "limits fixed", None),
    ("`UserRateThrottle` on LocMemCache, 10 hits", "ours few", "DRF", "drf few", None),
    ("`UserRateThrottle` on django-redis", "ours redis", "PING on a bare socket", "ping", None),
]


def fresh(pk):
    request, view = Request(APIRequestFactory().get("/")), APIView()
    request.user, view.headers = user(pk), {}
    return request, view


def in_drf(check, expect=True, clients=1, **settings):
    def case(turn):
        with override_settings(DRF_THROTTLES=settings):
            caches["locmem"].clear()
            warm, counted = (BEFORE if expect else 1000, TIMED) if clients == 1 else (5 * clients, 10 * clients)
            for index in range(warm):
                check(*fresh(f"{turn}-{index % clients}"))
            assert check(*fresh(f"{turn}-0")) == expect
            return timed(check, [fresh(f"{turn}-{index % clients}") for index in range(counted)])

    return case


def classes(*listed):
    if len(listed) == 1:
        (cls,) = listed
        return lambda request, view: cls().allow_request(request, view)
    return lambda request, view: all([cls().allow_request(request, view) for cls in listed])  # noqa: C419


def bare(call):
    def case(turn):
        timed(call, [(f"k{turn}",)] * BEFORE)
        return timed(call, [(f"k{turn}",)] * TIMED)

    return case


def cases(server, link):
    locmem, item = ConnectionProxy(caches, "locmem"), limits.parse(RATE)
    found = {}
    for name, lib in ("ours", ours), ("drf", drf):
        plain = throttle(lib.UserRateThrottle, rate=RATE)
        found[f"{name} redis"] = in_drf(classes(plain))
        found[f"{name} locmem"] = in_drf(classes(throttle(plain, cache=locmem)))
        found[f"{name} few"] = in_drf(classes(throttle(plain, cache=locmem)), clients=20)
        found[f"{name} flood"] = in_drf(classes(throttle(plain, rate="1000/hour")), expect=False, DENY_CACHE=60)
    found["ours both"] = in_drf(classes(ours.BurstSustainedRateThrottle))
    found["drf both"] = in_drf(classes(*(throttle(drf.UserRateThrottle, scope=s) for s in ("burst", "sustained"))))
    found["ratelimit redis"] = in_drf(
        lambda request, view: not is_ratelimited(request, group="g", key="user", rate="100000/h", increment=True)
    )
    for place, url in ("memory", None), ("redis", server.url):
        window = limits.strategies.MovingWindowRateLimiter(limits.storage.storage_from_string(url or "memory://"))
        store = throttled.RedisStore(server=url) if url else throttled.MemoryStore()
        gcra = throttled.Throttled(using="gcra", quota=throttled.per_hour(100_000), store=store)
        found[f"limits {place}"] = bare(partial(window.hit, item))
        found[f"throttled {place}"] = bare(gcra.limit)
        found[f"bucket {place}"] = bare(ours.Limiter(RATE, url, algorithm="gcra").hit)
    found["log memory"] = bare(ours.Limiter(RATE).hit)
    fixed = limits.strategies.FixedWindowRateLimiter(limits.storage.MemoryStorage())
    found["limits fixed"] = bare(partial(fixed.hit, item))
    found["ping"] = bare(lambda key: link.sendall(b"PING\r\n") or link.recv(16))
    return found


def run(server, write):
    with socket.create_connection((HOST, server.port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        found = cases(server, link)
        # In the order of the rows, so that each pair runs close together on a machine whose speed drifts.
        times = {name: [] for row in ROWS for name in (row[1], row[3])}
        for turn in range(ROUNDS):
            for name, values in times.items():
                cache.clear()
                values.append(found[name](turn))

    def spread(values, digits=1):
        low, middle, high = quantiles(values)
        return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"

    rows = []
    for work, mine, peer, theirs, aim in ROWS:
        ratios = [other / own for own, other in zip(times[mine], times[theirs], strict=True)]
        verdict = "" if aim is None else f"{aim}" + ("" if median(ratios) >= aim else ", missed")
        rows.append([work, spread(times[mine]), peer, spread(times[theirs]), spread(ratios, 2), verdict])
    if write:
        draw({name: median(values) for name, values in times.items()})
    return table(["Work", "Ours, µs", "Beside", "Theirs, µs", "Times faster", "Aim"], rows)


def draw(medians):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes, places = figure.subplots(), range(len(ROWS))
    for offset, column, label, colour in (-0.2, 1, "drf-throttles", "#1f6fb2"), (0.2, 3, "the other", "#b0b0b0"):
        widths = [medians[row[column]] for row in ROWS]
        bars = axes.barh([place + offset for place in places], widths, 0.4, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=8)
    axes.set_yticks(places, [f"{row[0]}\nbeside {row[2]}".replace("`", "") for row in ROWS], fontsize=8)
    axes.set_xlabel("microseconds per decision (shorter is better)")
    axes.invert_yaxis()
    axes.margins(x=0.08)
    axes.legend()
    figure.savefig(ROOT / "docs/speed.png", dpi=110)
