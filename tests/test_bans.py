"""How long bans last, how they grow, and the `banned` signal."""

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.urls import path
from rest_framework.response import Response

from drf_throttles import reset, signals
from drf_throttles.inspection.description import describe

from .helpers import call, in_threads, statuses, throttle, user, view_of
from .setups import KINDS

DAY = 86_400


@pytest.fixture
def bans(monkeypatch):
    events = []
    monkeypatch.setattr(signals.banned, "receivers", [])
    signals.banned.connect(lambda event, **kwargs: events.append(event), weak=False)
    return events


def offend(view):
    """Exceed a limit of one, and return the wait."""
    assert call(view).status_code == 200
    return int(call(view)["Retry-After"])


@pytest.mark.parametrize("store", KINDS)
def test_bans_grow_and_are_forgotten_a_day_after_the_last_ends(use_store, store, clock, name, bans):
    use_store(store)
    view = view_of(throttle(rate="1/10s", ban_for=[60, 600, 3600], timer=clock, scope=name))
    waits = []
    for pause in 0, DAY - 1, 0, DAY - 1, DAY, DAY, 0, 0:
        waits.append(offend(view))
        clock.now += waits[-1] - 1
        assert call(view)["Retry-After"] == "1"
        clock.now += 1 + pause
    assert waits == [event.seconds for event in bans] == [60, 600, 3600, 3600, 3600, 60, 60, 600]


@pytest.mark.parametrize("store", KINDS)
def test_racing_refusals_start_one_ban(use_store, store, clock, name, bans):
    use_store(store)
    view = view_of(throttle(rate="1/10s", ban_for=[60, 600, 3600], timer=clock, scope=name))
    for seconds in 60, 600:
        assert [call(view).status_code, *in_threads(8, lambda index: call(view).status_code)] == [200] + [429] * 8
        assert [event.seconds for event in bans] == [seconds]
        clock.now += bans.pop().seconds


@pytest.mark.parametrize("store", ["locmem", "redis", "pymemcache"])
@pytest.mark.parametrize("ban_for", [60, [60, 600]])
def test_a_ban_on_a_monthly_quota_lasts_only_its_own_time(use_store, store, clock, name, bans, ban_for):
    def view(rate):
        return view_of(throttle(rate=f"{rate}/calendar month", ban_for=ban_for, timer=clock, scope=name))

    use_store(store, DENY_CACHE=5)
    assert offend(view(1)) == 16 * DAY
    clock.now += 59
    assert call(view(3))["Retry-After"] == "1"
    clock.now += 1
    assert (call(view(1))["Retry-After"], len(bans)) == (str(16 * DAY - 60), 1)
    assert (statuses(view(3), 3), len(bans)) == ([200, 200, 429], 2)


def test_only_the_start_of_a_ban_costs_a_further_call(use_store, own_redis, clock):
    def scripts():
        own_redis("CONFIG", "RESETSTAT")
        call(view)
        return int(own_redis("INFO", "commandstats").partition(b"cmdstat_evalsha:calls=")[2].partition(b",")[0])

    use_store({"DRF_THROTTLES": {"STORE": own_redis.url}})
    view = view_of(throttle(rate="2/hour", ban_for=[60, 600], timer=clock))
    statuses(view, 3, user(1))  # another client has the scripts loaded
    call(view)
    assert [scripts(), scripts(), scripts()] == [1, 2, 1]
    clock.now += 60
    assert scripts() == 1


def test_a_reset_forgets_the_count_of_bans(serve, clock, name):
    view = view_of(throttle(rate="1/10s", ban_for=[60, 600], timer=clock, scope=name))
    serve(path("", view))
    assert offend(view) == 60
    reset(name, "127.0.0.1")
    assert offend(view) == 60


def test_bans_for_failures_grow_too(serve, client, clock):
    cls = throttle(rate="1/10s", ban_for=[60, 600], counted_statuses=[400], timer=clock)
    serve(path("", view_of(cls, get=lambda self, request: Response(status=400))))
    for wait in 60, 600:
        assert [client.get("/").get("Retry-After") for _ in range(2)] == [None, str(wait)]
        clock.now += wait


def test_the_event(bans):
    statuses(view_of(throttle(rate="1/min", ban_for=90.5)), 3, user(7))
    (event,) = bans
    assert (event.outcome, event.scope, event.identity, event.account) == ("banned", "user", "7", None)
    assert (event.seconds, event.decision.allowed, event.decision.retry_after) == (90.5, False, 90.5)


def test_a_shadow_announces_no_ban(bans):
    assert (statuses(view_of(throttle(rate="1/min", ban_for=90, shadow=True)), 3), bans) == ([200] * 3, [])


def test_the_refusal_does_not_roll_back_a_receivers_work(serve, client, db, django_user_model, monkeypatch, bans):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    signals.banned.connect(lambda **kwargs: django_user_model.objects.create(username="noted"), weak=False)
    serve(path("", view_of(throttle(rate="1/min", ban_for=90))))
    assert ([client.get("/").status_code for _ in range(2)], django_user_model.objects.count()) == ([200, 429], 1)


@pytest.mark.parametrize("value", [[], [60, 0], [60, "1h"], [-1], {60, 600}, [True], [float("inf")]])
def test_a_bad_list_names_the_option(value):
    with pytest.raises(ImproperlyConfigured, match=r"Custom\.ban_for"):
        call(view_of(throttle(rate="1/min", ban_for=value)))


def test_the_words_for_an_operator():
    assert describe(throttle(rate="1/min", ban_for=[90, 7200])()).notes == ("ban for 1m30s, then 2h",)
