"""Top clients, and the traffic of each scope."""

import random
import sys
from collections import Counter

import pytest
from django.urls import path

from drf_throttles import AnonRateThrottle, CredentialRateThrottle, UserRateThrottle
from drf_throttles.console import figures, overrides, tally
from drf_throttles.console.figures import DAY, HOUR, MINUTE
from drf_throttles.console.models import Figures
from drf_throttles.console.tally import Sketch, Tally
from drf_throttles.stores.base import digest

from ..helpers import MIDNIGHT, call, statuses, throttle, view_of
from .helpers import share

pytestmark = pytest.mark.django_db


@pytest.fixture
def wall(monkeypatch, clock):
    monkeypatch.setattr(figures, "time", type("time", (), {"time": clock}))
    return clock


@pytest.mark.slow
def test_a_million_clients_take_no_more_memory_and_do_not_hide_one_that_sends_a_hundredth():
    counter, chance, sent, blocks = Tally(), random.Random(1), Counter(), []
    for number in range(1_000_000):
        counter.add("anon", str(number), refused=False)
        if number < 700_000 and chance.random() < 1 / 70:  # it is long gone by the end
            counter.add("anon", "heavy", refused=True)
            sent["heavy"] += 1
        if number % 100_000 == 10_000:
            blocks.append(sys.getallocatedblocks())
    assert max(blocks) - blocks[0] < 5 * tally.ROOM
    figures.share(counter.take())
    assert figures.top(HOUR, 1) == ([("anon", "heavy", sent["heavy"], sent["heavy"])],) * 2


@pytest.mark.slow
@pytest.mark.parametrize("crowd", [10**9, 400])
def test_it_is_also_found_when_many_processes_each_see_little_of_it(wall, crowd):
    chance, sent = random.Random(2), 0
    for _ in range(240):
        counter = Tally()
        for _ in range(150):
            is_heavy = chance.random() < 0.01
            counter.add("anon", "heavy" if is_heavy else str(chance.randrange(crowd)), refused=False)
            sent += is_heavy
        figures.share(counter.take())
        wall.now += 5
    ((first,), _) = figures.top(HOUR, 1)
    assert (first.identity, 0.9 * sent <= first.requests <= sent) == ("heavy", True)


@pytest.mark.parametrize("seed", range(5))
def test_a_sketch_keeps_its_bounds(seed):
    chance, sketch, true = random.Random(seed), Sketch(20), Counter()
    for step in range(3000):
        name, count = str(int(chance.paretovariate(0.4)) + step // 1000 * 7), chance.randrange(1, 9)
        sketch.add(name, count)
        true[name] += count
        if step % 97 == 0:
            sketch = Sketch(20, sketch.stored())
    counts = sketch.counts()
    assert len(counts) < 40
    assert all(0 <= count - counts.get(name, 0) <= true.total() / 20 for name, count in true.items())


def test_requests_refusals_and_blocks_are_counted(alice, bob):
    statuses(view_of(throttle(rate="2/min")), 5, alice)
    statuses(view_of(throttle(rate="1/min", scope="trial", shadow=True)), 2)
    overrides.block(bob)
    call(view_of(AnonRateThrottle, UserRateThrottle), bob)
    share()
    heavy, trial, blocked = ("user", str(alice.pk), 5, 3), ("trial", "127.0.0.1", 2, 0), ("anon", str(bob.pk), 1, 1)
    assert figures.top(HOUR, 9) == ([heavy, trial, blocked], [heavy, blocked])
    assert figures.top(HOUR, 9, "trial") == ([trial], [])


def test_secrets_are_kept_only_as_digests(client, serve, alice):
    def by_key(self, request, view):
        return request.META["HTTP_X_API_KEY"]

    early = throttle(rate="9/min", scope="early", before_auth=True, get_identity=by_key)
    serve(path("", view_of(early, throttle(rate="9/min", scope="late", get_identity=by_key))))
    client.get("/", HTTP_X_API_KEY="hunter2-hunter2")
    call(view_of(throttle(CredentialRateThrottle, rate="9/min")), alice, auth="hunter2-hunter2")
    share()
    stored = str(list(Figures.objects.values()))
    assert (Figures.objects.count(), "hunter2" in stored, stored.count(digest("hunter2-hunter2"))) == (3, False, 2)
    overrides.block(figures.top(HOUR, 1, "late")[0][0].identity, scope="late")
    assert client.get("/", HTTP_X_API_KEY="hunter2-hunter2").status_code == 403


def test_a_setting_keeps_identities_out_and_the_totals_in(settings):
    settings.DRF_THROTTLES = {"TOP_CLIENTS": False}
    call(view_of(UserRateThrottle))
    share()
    assert "127.0.0.1" not in str(list(Figures.objects.values()))
    assert sum(bar.allowed for bar in figures.history(HOUR, MINUTE)["user"]) == 1


def test_figures_fall_in_their_minute_and_go_after_a_day(wall):
    for wall.now in MIDNIGHT + 5, MIDNIGHT + 59 * 60:
        statuses(view_of(throttle(rate="3/hour")), 2)
        share()
    bars = figures.history(HOUR, MINUTE)["user"]
    assert (len(bars), bars[0], bars[-1]) == (60, (MIDNIGHT, 2, 0), (MIDNIGHT + 59 * 60, 1, 1))
    wall.now = MIDNIGHT + DAY
    assert (figures.top(HOUR, 1), figures.top(DAY, 1)[0][0].requests) == (([], []), 2)
    figures.delete_old()
    assert list(Figures.objects.values_list("start", flat=True)) == [MIDNIGHT + 3000]


def test_scopes_that_a_request_chooses_are_bounded():
    counter = Tally()
    for scope in "x" * 201, "nul\0", *map(str, range(1000)):
        counter.add(scope, "client", refused=False)
    assert list(counter.take()) == list(map(str, range(tally.MAX_SCOPES)))
