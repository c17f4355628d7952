"""Everyday traffic: many clients with short histories, and several classes side by side.

A figure is the time of the whole `view(request)`, less that of the same view with no throttle in the same round.
"""

import random
from ipaddress import IPv4Address
from statistics import mean, median
from typing import NamedTuple

import limits
from django.test import override_settings

from .common import (
    LOCMEM,
    added,
    in_rounds,
    project,
    redis_cache,
    serve,
    table,
    throttle,
    times_faster,
    user,
    view_with,
)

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


class Setup(NamedTuple):
    on_redis: bool
    headers: list[str]  # ours; the others write none
    others: list[str]


SETUPS = {
    "LocMemCache, headers on": Setup(False, ["x-ratelimit"], ["DRF"]),
    "LocMemCache, headers off": Setup(False, [], ["DRF"]),
    "Redis, headers on": Setup(True, ["x-ratelimit"], ["DRF", "limits"]),
}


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


def case(row, classes, count, has_headers=False):
    """A function that serves the row's next `count` requests, and gives the mean microseconds of one."""
    view = view_with(*(classes[scope] for scope in ROWS[row][0] if classes), throttle_scope="search")
    stream = visitors(row)

    def one_request():
        address, who = next(stream)
        response, took = serve(view, who, HTTP_X_FORWARDED_FOR=address)
        assert (response.status_code, "X-RateLimit-Limit" in response) == (200, has_headers)
        return took

    def one_round():
        for _ in range(count // 5):  # whichever case runs first after a pause is slower
            one_request()
        return mean(one_request() for _ in range(count))

    return one_round


def measure(rounds, count):
    """The time of each round, by (set-up, row, library). The library "none" is the view with no throttle."""
    with project(NUM_PROXIES=1, DEFAULT_THROTTLE_RATES=RATES) as server:
        from rest_framework import throttling as drf

        import drf_throttles

        classes = {"none": None, "ours": classes_of(drf_throttles), "DRF": classes_of(drf)}
        classes["limits"] = on_limits(classes["DRF"], server.url)
        times = {}
        for label, setup in SETUPS.items():
            cache = redis_cache(server) if setup.on_redis else {**LOCMEM, "LOCATION": label}
            with override_settings(CACHES={"default": cache}, DRF_THROTTLES={"HEADERS": setup.headers}):
                # A row has rounds of its own, so that the times that are subtracted were taken moments apart.
                for row in ROWS:
                    cases = {
                        (label, row, name): case(row, classes[name], count, name == "ours" and bool(setup.headers))
                        for name in ("none", "ours", *setup.others)
                    }
                    times |= in_rounds(rounds, cases)
    return times


def report(quick=False, chart=None):
    times = measure(11, 60) if quick else measure(75, 100)
    costs = {(label, row, name): added(each, times[label, row, "none"]) for (label, row, name), each in times.items()}
    rows = []
    for label, setup in SETUPS.items():
        for other in setup.others:
            for row in ROWS:
                bare, ours, theirs = times[label, row, "none"], costs[label, row, "ours"], costs[label, row, other]
                medians = [f"{median(each):.1f}" for each in (bare, ours, theirs)]
                rows.append([label, other, row, *medians, times_faster(ours, theirs)])
    if chart:
        draw(costs, chart)
    head = ["Store, and our headers", "Beside", "Classes", "No throttle, µs", "Ours add, µs", "Theirs add, µs"]
    return table([*head, "Times faster"], rows)


def draw(costs, path):
    from matplotlib.figure import Figure

    looks = {"ours": ("drf-throttles", "#1f6fb2"), "DRF": ("DRF", "#8a8a8a"), "limits": ("limits", "#d9b36c")}
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for axes, (title, setup) in zip(figure.subplots(1, len(SETUPS), sharey=True), SETUPS.items(), strict=True):
        libraries = ["ours", *setup.others]
        for index, name in enumerate(libraries):
            places = [place + (index - (len(libraries) - 1) / 2) * 0.27 for place in range(len(ROWS))]
            label, colour = looks[name]
            bars = axes.barh(places, [median(costs[title, row, name]) for row in ROWS], 0.27, label=label, color=colour)
            axes.bar_label(bars, fmt="%.0f", padding=3, fontsize=8)
        axes.set_title(title)
        axes.set_xlabel("µs added to a request (shorter is better)")
        axes.margins(x=0.16)
    axes.set_yticks(range(len(ROWS)), list(ROWS))
    axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
