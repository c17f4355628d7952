"""Everyday traffic: many clients with short histories, and several classes side by side."""

import random
import time
from ipaddress import IPv4Address
from statistics import median

import limits
from django.test import override_settings

from .common import LOCMEM, arrival, in_rounds, project, redis_cache, table, throttle, times_faster, user

CLIENTS, REGULARS, SHARE_OF_REGULARS = 50_000, 2_000, 0.3
RATES = {
    "anon": "1000/day",
    "user": "10000/day",
    "search": "1000/hour",
    "burst": "600/minute",
    "sustained": "10000/day",
}

# Each row's scopes, and whether every other client is logged in.
ROWS = {
    "Anon": (["anon"], False),
    "Anon + User": (["anon", "user"], True),
    "Anon + User + Scoped": (["anon", "user", "search"], True),
    "Burst + sustained": (["burst", "sustained"], True),
}
LIBRARIES = {"LocMemCache": ["ours", "DRF"], "Redis": ["ours", "DRF", "limits"]}


def classes_of(module):
    """The class for each scope, from DRF's `throttling` or from ours."""
    return {
        "anon": module.AnonRateThrottle,
        "user": module.UserRateThrottle,
        "search": module.ScopedRateThrottle,
        "burst": throttle(module.UserRateThrottle, scope="burst"),
        "sustained": throttle(module.UserRateThrottle, scope="sustained"),
    }


def on_limits(classes, url):
    """DRF's classes, with `allow_request` replaced by one hit on a moving window."""
    window = limits.strategies.MovingWindowRateLimiter(limits.storage.storage_from_string(url))
    items = {scope: limits.parse(rate) for scope, rate in RATES.items()}

    def allow_request(self, request, view):
        self.scope = self.scope or view.throttle_scope
        key = self.get_cache_key(request, view)
        return key is None or window.hit(items[self.scope], key)

    return {scope: throttle(cls, allow_request=allow_request) for scope, cls in classes.items()}


def visitors(row):
    """An endless stream of (address, user), the same for every library. No two rows share a client."""
    from django.contrib.auth.models import AnonymousUser

    chance, first, logins = random.Random(row), list(ROWS).index(row) * CLIENTS, ROWS[row][1]
    while True:
        number = first + chance.randrange(REGULARS if chance.random() < SHARE_OF_REGULARS else CLIENTS)
        who = user(number) if logins and number % 2 else AnonymousUser()
        yield str(IPv4Address("100.64.0.0") + number * 19), who


def case(row, classes, count):
    """A function that serves the row's next `count` requests, and gives the mean microseconds in `check_throttles`."""
    from rest_framework.views import APIView

    class View(APIView):
        throttle_classes = [classes[scope] for scope in ROWS[row][0]]
        throttle_scope = "search"

    stream = visitors(row)

    def serve():
        address, who = next(stream)
        request, view = arrival(View, who, HTTP_X_FORWARDED_FOR=address)
        start = time.perf_counter()
        view.check_throttles(request)  # raises if one refuses
        return time.perf_counter() - start

    def one_round():
        for _ in range(count // 5):  # whichever case runs first after a pause is slower
            serve()
        return sum(serve() for _ in range(count)) / count * 1e6

    return one_round


def measure(rounds, count):
    """The time of each round, by (store, row, library)."""
    with project(NUM_PROXIES=1, DEFAULT_THROTTLE_RATES=RATES) as server:
        from rest_framework import throttling as drf

        import drf_throttles

        classes = {"ours": classes_of(drf_throttles), "DRF": classes_of(drf)}
        classes["limits"] = on_limits(classes["DRF"], server.url)
        times = {}
        for store, cache in ("LocMemCache", LOCMEM), ("Redis", redis_cache(server)):
            cases = {(store, row, name): case(row, classes[name], count) for row in ROWS for name in LIBRARIES[store]}
            with override_settings(CACHES={"default": cache}):
                times |= in_rounds(rounds, cases)
    return times


def report(quick=False, chart=None):
    times = measure(7, 150) if quick else measure(25, 300)
    rows = []
    for store, libraries in LIBRARIES.items():
        for row in ROWS:
            ours = times[store, row, "ours"]
            cells = [store, row, f"{median(ours):.1f}"]
            for name in libraries[1:]:
                cells += [f"{median(times[store, row, name]):.1f}", times_faster(ours, times[store, row, name])]
            rows.append(cells + [""] * (7 - len(cells)))
    if chart:
        draw(times, chart)
    return table(["Store", "Classes", "Ours, µs", "DRF, µs", "Times faster", "`limits`, µs", "Times faster"], rows)


def draw(times, path):
    from matplotlib.figure import Figure

    looks = {"ours": ("drf-throttles", "#1f6fb2"), "DRF": ("DRF", "#8a8a8a"), "limits": ("limits", "#d9b36c")}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (store, libraries) in zip(figure.subplots(1, 2, sharey=True), LIBRARIES.items(), strict=True):
        for index, name in enumerate(libraries):
            places = [place + (index - (len(libraries) - 1) / 2) * 0.27 for place in range(len(ROWS))]
            label, colour = looks[name]
            bars = axes.barh(places, [median(times[store, row, name]) for row in ROWS], 0.27, label=label, color=colour)
            axes.bar_label(bars, fmt="%.0f", padding=3, fontsize=8)
        axes.set_title(store)
        axes.set_xlabel("microseconds a request (shorter is better)")
        axes.margins(x=0.1)
    axes.set_yticks(range(len(ROWS)), list(ROWS))
    axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
