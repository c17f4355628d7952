"""A class with its own `throttle_success` is charged atomically first, and then corrected by what it saves."""

from unittest import mock

import pytest
from django.core.cache import cache
from django.urls import path
from rest_framework import throttling as drf
from rest_framework.response import Response

import drf_throttles as ours
from drf_throttles import peek, reset
from drf_throttles.views import UsageView

from .. import servers, setups
from ..helpers import ALGORITHMS, call, in_threads, statuses, throttle, user, view_of


def parent(self):
    return super(type(self), self).throttle_success()


def logs(self):
    history, lengths = self.history, []
    lengths.append(len(history))
    return parent(self)


def doubles(self):
    self.history.insert(0, self.now)
    return parent(self)


def copies_drf(self):
    self.history.insert(0, self.now)
    self.cache.set(self.key, self.history, self.duration)
    return True


def saves_a_new_list(self):
    self.cache.set(self.key, [self.timer(), *self.cache.get(self.key, [])], self.duration)
    return True


def saves_through_djangos_cache(self):
    self.history.insert(0, self.now)
    cache.set(self.key, self.history, self.duration)
    return True


def saves_a_new_list_through_djangos_cache(self):
    cache.set(self.key, [self.now, *self.history], self.duration)
    return True


RECORD_ONCE = [parent, logs, copies_drf, saves_a_new_list, drf.SimpleRateThrottle.throttle_success]


@pytest.mark.parametrize("hook", RECORD_ONCE)
def test_forty_threads_get_ten_requests(on_store, hook):
    view = view_of(throttle(rate="10/min", throttle_success=hook))
    assert sum(in_threads(40, lambda _: call(view).status_code == 200)) == 10


@pytest.mark.parametrize("hook", [doubles, saves_through_djangos_cache])
def test_a_class_that_adds_entries_never_admits_more_than_the_limit(on_store, hook):
    view = view_of(throttle(rate="10/min", throttle_success=hook))
    assert 1 <= sum(in_threads(40, lambda _: call(view).status_code == 200)) <= 10


@pytest.mark.parametrize("hook", [*RECORD_ONCE, saves_through_djangos_cache, saves_a_new_list_through_djangos_cache])
def test_any_way_of_recording_counts_once(lib, on_store, clock, hook):
    view = view_of(throttle(lib.UserRateThrottle, rate="3/min", timer=clock, throttle_success=hook))
    seen = []
    for _ in range(8):
        seen.append(call(view).get("Retry-After"))
        clock.now += 10
    assert seen == [None, None, None, "30", "20", "10", None, None]


@pytest.mark.parametrize("hook", [*RECORD_ONCE, doubles])
def test_it_survives_an_outage(use_store, hook):
    use_store(setups.cache(setups.REDIS, f"redis://{servers.HOST}:{servers.free_port()}"), ON_STORE_ERROR="local")
    view = view_of(throttle(rate="4/min", throttle_success=hook))
    assert statuses(view, 5).count(200) == (2 if hook is doubles else 4)


@pytest.mark.parametrize(("hook", "units"), [(logs, 1), (doubles, 2), (lambda self: True, 0)])
@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": algorithm} for algorithm in ALGORITHMS),
        {"rate": "100/min; 12/day"},
        {"rate": "12/calendar month"},
        {"cost": 2},
        {"shadow": True},
        {"ban_for": 60},
        {"alert_at": [0.5]},
        {"counted_statuses": [200]},
    ],
    ids=str,
)
def test_it_may_use_every_option(on_store, serve, client, throttle_clock, hook, units, options):
    serve(path("", view_of(throttle(**{"rate": "12/min", "throttle_success": hook, **options}))))
    assert [client.get("/").status_code for _ in range(3)] == [200] * 3
    assert {limit.used for limit in peek("user", "127.0.0.1").limits} == {3 * units * options.get("cost", 1)}


def test_the_headers_count_what_it_added():
    assert call(view_of(throttle(rate="9/min", throttle_success=doubles)))["X-RateLimit-Remaining"] == "7"


def test_a_removed_entry_is_refunded(lib, on_store, clock):
    def forgives(self):
        if len(self.history) == 2 and clock.now == start + 2:
            self.history.clear()
        return parent(self)

    start = clock.now
    view = view_of(throttle(lib.UserRateThrottle, rate="3/min", timer=clock, throttle_success=forgives))
    seen = []
    for _ in range(6):
        seen.append(call(view).status_code)
        clock.now += 1
    assert seen == [200] * 5 + [429]


def test_a_patch_with_autospec(lib):
    view = view_of(throttle(lib.UserRateThrottle, rate="1/min"))
    with mock.patch.object(lib.SimpleRateThrottle, "throttle_success", autospec=True) as success:
        assert (statuses(view, 3), success.call_count) == ([200] * 3, 3)
    assert statuses(view, 2) == [200, 429]


@pytest.fixture
def counted_in_drfs_list(on_store, clock, serve):
    """A class of whose three requests a minute user 1 has used two, 50 and 20 seconds ago."""
    cache.set("throttle_user_1", [clock.now - 20, clock.now - 50, clock.now - 70], 60)
    serve(path("", view := view_of(cls := throttle(rate="3/min", timer=clock, throttle_success=copies_drf))))
    return cls, view


def test_drfs_list_is_carried_over_once_whoever_comes_first(counted_in_drfs_list):
    cls, view = counted_in_drfs_list
    workers = [view_of(throttle(cls)) for _ in range(8)]  # each has its own memory of what it has carried over
    assert sum(in_threads(8, lambda index: call(workers[index], user(1)).status_code == 200)) == 1
    assert (call(view, user(1))["Retry-After"], peek("user", 1).used) == ("10", 3)


def test_looking_shows_drfs_list_and_charges_nothing(counted_in_drfs_list):
    cls, view = counted_in_drfs_list
    for _ in range(2):
        assert peek("user", 1).used == call(UsageView.as_view(throttles=[cls]), user(1)).data["limits"][0]["used"] == 2
    assert statuses(view, 2, user(1)) == [200, 429]


def test_a_reset_forgets_drfs_list(counted_in_drfs_list):
    reset("user", 1)
    assert statuses(counted_in_drfs_list[1], 4, user(1)) == [200, 200, 200, 429]


def test_a_long_list_is_carried_over_whole(on_store, clock):
    cache.set("throttle_user_1", [clock.now - age for age in range(1, 499)], 3600)
    view = view_of(throttle(rate="500/hour", timer=clock, throttle_success=parent))
    assert statuses(view, 3, user(1)) == [200, 200, 429]


def test_a_known_client_costs_one_store_call(use_store, redis_server, name):
    use_store("redis")
    view = view_of(throttle(rate="9/min", scope=name, throttle_success=parent))
    call(view)
    with redis_server.watch() as commands:
        call(view)
    assert commands == ["EVALSHA"]


def test_a_class_that_never_reaches_our_check_keeps_drfs_list(lib, on_store, clock):
    class Whole(lib.UserRateThrottle):
        rate, timer = "2/min", clock

        def allow_request(self, request, view):
            self.key, self.now = self.get_cache_key(request, view), self.timer()
            self.history = self.cache.get(self.key, [])
            return len(self.history) < self.num_requests and self.throttle_success()

    assert statuses(view_of(Whole), 3, user(1)) == [200, 200, 429]
    assert cache.get("throttle_user_1") == [clock.now] * 2
    cache.delete("throttle_user_1")
    assert call(view_of(Whole), user(1)).status_code == 200


def test_in_a_combination_it_is_refunded_like_any_member():
    members = [throttle(rate="9/min", throttle_success=copies_drf), throttle(rate="1/min", scope="other")]
    view = view_of(throttle(ours.CombinedThrottle, throttles=members), get=lambda self, request: Response())
    assert (statuses(view, 3, user(1)), peek("user", 1, rate="9/min").used) == ([200, 429, 429], 1)


@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize("through", ["Django's cache", "the throttle's cache"])
def test_a_view_that_records_only_failures_still_limits(lib, on_store, clock, through, step):
    cls = throttle(lib.UserRateThrottle, rate="2/min", timer=clock, throttle_success=lambda self: True)

    def fail(self, request):
        clock.now += step
        store = cache if through == "Django's cache" else cls().cache
        store.set("throttle_user_1", [clock.now, *store.get("throttle_user_1", [])], 3600)
        return Response(status=401)

    assert statuses(view_of(cls, get=fail), 4, user(1)) == [401, 401, 429, 429]


def test_a_combination_that_refuses_gives_back_the_debt_too():
    refuser = throttle(rate="1/min", scope="other", throttle_failure=lambda self: False)
    view = view_of(
        throttle(ours.CombinedThrottle, throttles=[throttle(rate="9/min", throttle_success=doubles), refuser])
    )
    assert (statuses(view, 3, user(1)), peek("user", 1, rate="9/min").used) == ([200, 429, 429], 2)


def test_a_list_of_other_numbers_is_no_history(lib):
    instance = throttle(lib.UserRateThrottle, rate="2/min")()
    instance.cache.set("throttle_user_1_ids", [7, 8], instance.duration)
    assert instance.cache.get("throttle_user_1_ids") == [7, 8]


def test_a_class_that_counts_by_itself_in_a_store_of_its_own(lib):
    class Shelf(dict):
        def set(self, key, value, timeout):
            self[key] = value

    def allow_request(self, request, view):
        self.key, self.now = self.get_cache_key(request, view), self.timer()
        self.history = self.cache.get(self.key, [])
        return len(self.history) < self.num_requests and self.throttle_success()

    cls = throttle(lib.UserRateThrottle, rate="1/min", cache=Shelf(), allow_request=allow_request)
    assert statuses(view_of(cls), 2) == [200, 429]


def test_the_wait_after_its_own_refusal_goes_by_the_list_as_it_left_it(lib, clock):
    def refuses(self):
        self.history.insert(0, self.now)
        return False

    view = view_of(throttle(lib.UserRateThrottle, rate="2/min", timer=clock, throttle_success=refuses))
    assert [call(view)["Retry-After"] for _ in range(3)] == ["30"] * 3
