"""The one description of a limit."""

import json

import pytest
from django.urls import path
from rest_framework import throttling as drf

from drf_throttles import BandwidthRateThrottle, ConcurrencyThrottle, RecordRateThrottle, UserRateThrottle, parse_rates
from drf_throttles.inspection.description import describe

from ..helpers import throttle, view_of
from .test_operating import command


def described(cls, **view):
    return describe(object.__new__(cls), type("View", (), view)())


@pytest.mark.parametrize(
    ("cls", "words"),
    [
        (throttle(rate="60/min; 10/s burst 20"), "60/min; 10/s burst 20"),
        (throttle(rate="9/calendar month in Europe/Berlin"), "9/calendar month in Europe/Berlin"),
        (throttle(ConcurrencyThrottle, max_in_flight=2, lease=30), "2 at once"),
        (throttle(ConcurrencyThrottle, max_in_flight=lambda request, view: 2), "function <lambda> at once"),
        (throttle(BandwidthRateThrottle, rate="1MB/hour"), "1 MB/hour"),
        (throttle(BandwidthRateThrottle, rate="1.5MiB/s burst 2GB"), "1.5 MiB/s burst 2 GB"),
        (throttle(BandwidthRateThrottle, rate="1234567/day"), "1234567 bytes/day"),
        (throttle(RecordRateThrottle, rate="500/day"), "500 records/day"),
        (throttle(rate="1/s", shadow=True), "1/s (shadow)"),
        (throttle(rate="100/s", cost=40), "100/s (a request costs 40)"),
        (throttle(rate="1/s", get_cost=lambda self, request, view: 2), "1/s (cost set per request)"),
        (throttle(rate="1/s", get_cost=lambda self: "theirs"), "1/s"),
        (throttle(rate="1/s", get_final_cost=lambda self, request, response: 2), "1/s (cost set by the response)"),
        (throttle(rate="1/s", counted_statuses=[*range(200, 300), 404]), "1/s (counts only status 200-299, 404)"),
        (throttle(rate="1/s", methods=["post", "GET"]), "1/s (only GET, HEAD, POST)"),
        (throttle(rate="1/s", before_auth=True, alert_at=[0.8, 1]), "1/s (alerts at 80%, 100%; before authentication)"),
        (throttle(rate=lambda request, view: None), "function <lambda>"),
        (throttle(drf.UserRateThrottle, rate="3/day", shadow=True), "3/day"),
    ],
)
def test_the_words(cls, words):
    assert str(described(cls)) == words


def test_the_facts():
    limit = described(throttle(rate="100/s", cost=2, methods=["POST"]), throttle_cost=40)
    assert (limit.rates, limit.cost, limit.can_refuse) == (parse_rates("100/s"), 40, True)
    assert (limit.counts("POST"), limit.counts("GET")) == (True, False)
    assert described(throttle(rate="1/s"), throttle_cost=property(lambda view: 1 / 0)).cost is None
    assert not described(throttle(rate="1/s", shadow=True)).can_refuse
    assert not described(throttle(THROTTLE_RATES={"user": None})).can_refuse


def test_list_gives_the_words_and_keeps_its_released_fields(serve, settings):
    slots = throttle(ConcurrencyThrottle, max_in_flight=2, lease=30, shadow=True)
    serve(path("", view_of(slots, throttle(rate="100/s"), throttle_cost=40)))
    assert [line.partition("rate=")[2] for line in command("list").splitlines()[:2]] == [
        "2 at once (shadow)",
        "100/s (a request costs 40)",
    ]
    first = json.loads(command("list", "--json"))[0]["throttles"][0]
    assert (first["rate"], first["limit"], first["notes"]) == ("2/30s", "2 at once", ["shadow"])
    settings.DRF_THROTTLES = {"ENABLED": False}
    assert "'ENABLED'] is False" in command("list").splitlines()[0]


@pytest.mark.parametrize(
    ("base", "attributes", "said"),
    [
        (ConcurrencyThrottle, {"max_in_flight": 2}, "1 in s:/  2 of 2 left at once, allowed"),
        (BandwidthRateThrottle, {"rate": "1MB/h"}, "1 in s:/  1 MB of 1 MB left per 1h, allowed"),
        (UserRateThrottle, {"rate": "0/s", "shadow": True}, "1 in s (shadow):/  0 of 0 left per 1s, would be refused"),
    ],
)
def test_show_gives_the_words(serve, use_store, base, attributes, said):
    use_store("files")
    serve(path("", view_of(throttle(base, scope="s", **attributes))))
    assert "/".join(command("show", "s", "1").splitlines()) == said
