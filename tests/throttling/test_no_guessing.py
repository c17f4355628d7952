"""What a request gets follows from which functions a class has, never from their code, names or callers."""

import sys
from functools import wraps
from unittest import mock

import pytest
from django.urls import path
from rest_framework import throttling as drf
from rest_framework.exceptions import PermissionDenied
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory
from rest_framework.views import APIView

import drf_throttles as ours
from drf_throttles import peek
from drf_throttles.pipeline.feature import Feature
from drf_throttles.pipeline.plan import plan_of

from ..helpers import call, statuses, throttle, user, view_of


def switch_off(instance):
    instance.allow_request = lambda request, view: True


def test_a_later_class_that_a_helper_switches_off(lib):
    off = throttle(lib.UserRateThrottle, scope="off", __init__=lambda self: switch_off(self))
    assert statuses(view_of(throttle(lib.UserRateThrottle, rate="1/min"), off), 2) == [200, 429]


def test_two_parents_that_share_a_mixin(lib):
    class Mixin:
        def allow_request(self, request, view):
            return True

    class A(Mixin, lib.UserRateThrottle):
        rate = "9/min"

    class B(Mixin, lib.UserRateThrottle):
        def allow_request(self, request, view):
            return False

        def wait(self):
            return 1

    class Both(A, B):
        pass

    class AsksA(A, B):
        def allow_request(self, request, view):
            return A.allow_request(self, request, view)

    assert [call(view_of(cls)).status_code for cls in (A, Both, AsksA)] == [200, 429, 200]


@pytest.mark.parametrize(("hook", "left"), [("get_cost", 4), ("get_final_cost", 4), ("get_identity", 8)])
def test_a_hook_under_wraps_is_the_projects(serve, client, hook, left):
    own = wraps(getattr(ours.UserRateThrottle, hook))(lambda self, request, other: 5)
    serve(path("", view_of(throttle(rate="9/min", **{hook: own}))))
    assert client.get("/")["X-RateLimit-Remaining"] == str(left)
    assert peek("user", 5 if hook == "get_identity" else "127.0.0.1").remaining == left


@pytest.mark.parametrize("first", ["Anon", "User", "Scoped"])
def test_a_patch_of_the_base_classes_check_reaches_every_class(lib, first):
    rates = {"THROTTLE_RATES": dict.fromkeys(["anon", "user", "view"], "0/min")}
    classes = [throttle(getattr(lib, f"{kind}RateThrottle"), **rates) for kind in (first, "Scoped")]
    view = view_of(*classes, throttle_scope="view")
    with mock.patch.object(lib.SimpleRateThrottle, "allow_request", return_value=True) as patched:
        assert (call(view).status_code, patched.call_count) == (200, 2)
    assert call(view).status_code == 429


@pytest.mark.parametrize("mixin_is_drfs", [False, True])
def test_get_ident_of_a_mixin_that_is_listed_last(lib, mixin_is_drfs):
    mixin = throttle((drf if mixin_is_drfs else lib).BaseThrottle, get_ident=lambda self, request: "everyone")
    view = view_of(type("Custom", (lib.AnonRateThrottle, mixin), {"rate": "1/min"}))
    assert [call(view, REMOTE_ADDR=f"192.0.2.{host}").status_code for host in (1, 2)] == [200, 429]


@pytest.mark.skipif(sys.version_info < (3, 14), reason="earlier versions evaluate annotations at once")
def test_annotations_that_only_a_type_checker_can_read():
    def rate(request: Missing, view: Missing):  # noqa: F821
        return "4/min"

    def get_cost(self, request: Missing, view: Missing):  # noqa: F821
        return 2

    assert statuses(view_of(throttle(rate=rate, get_cost=get_cost)), 3) == [200, 200, 429]


def test_what_a_later_classes_hooks_set_reaches_its_wait_and_each_runs_once(lib):
    ran = []

    class Later(lib.UserRateThrottle):
        rate, scope = "0/min", "later"

        def get_cache_key(self, request, view):
            ran.append("key")
            self.pause = 5
            return super().get_cache_key(request, view)

        def throttle_failure(self):
            ran.append("failure")
            self.pause += 2
            return False

        def wait(self):
            ran.append("wait")
            return self.pause

    response = call(view_of(throttle(lib.UserRateThrottle, rate="9/min"), Later))
    assert (response["Retry-After"], ran) == ("7", ["key", "failure", "wait"])


def test_a_later_classes_error_comes_in_its_own_turn():
    def forbids(self, request, view):
        raise PermissionDenied

    classes = [throttle(rate="9/min", scope=scope) for scope in "abc"]
    classes[1].get_cache_key = forbids
    assert call(view_of(*classes), user(1)).status_code == 403
    assert [peek(scope, 1, rate="9/min").used for scope in "ac"] == [1, 0]


@pytest.mark.parametrize("when", ["before", "with the permissions", "after"])
def test_a_view_that_also_asks_a_class_itself_charges_the_others_once(name, when):
    first, second = (throttle(rate="9/min", scope=f"{name}{index}") for index in (1, 2))

    def check_permissions(self, request):
        assert when != "with the permissions" or first().allow_request(request, self)

    def initial(self, request):
        assert when != "before" or first().allow_request(request, self)
        APIView.initial(self, request)
        assert when != "after" or first().allow_request(request, self)

    view = view_of(first, second, initial=initial, check_permissions=check_permissions)
    assert call(view, user(1)).status_code == 200
    assert [peek(cls.scope, 1).used for cls in (first, second)] == [2, 1]


@pytest.mark.parametrize(("rate", "all_or_nothing"), [("3/calendar month", False), ("3/hour", True)])
def test_a_unit_test_that_asks_only_the_first_class(use_store, time_machine, name, rate, all_or_nothing):
    use_store("locmem", ALL_OR_NOTHING=all_or_nothing)
    time_machine.move_to(1_800_000_000, tick=False)
    first, second = throttle(rate=rate, scope=name), throttle(rate="1/min", scope=f"{name}-pace")
    view_class = view_of(first, second).cls
    answers = [first().allow_request(Request(APIRequestFactory().get("/")), view_class()) for _ in range(4)]
    assert (answers, peek(second.scope, "127.0.0.1").used) == ([True, True, True, False], 0)


@pytest.mark.parametrize("status", [302, 404])
def test_a_view_that_asks_only_its_quota_is_limited_whatever_it_answers(time_machine, name, status):
    time_machine.move_to(1_800_000_000, tick=False)
    quota, pace = throttle(rate="3/calendar month", scope=name), throttle(rate="1/min", scope=f"{name}-pace")

    def initial(self, request):
        self.format_kwarg = None
        if not quota().allow_request(request, self):
            self.throttled(request, 1)

    view = view_of(quota, pace, initial=initial, get=lambda self, request: Response(status=status))
    assert statuses(view, 4) == [status] * 3 + [429]


def test_a_later_class_counts_the_user_that_initial_sets_after_asking_the_first(lib):
    first, second = (throttle(lib.UserRateThrottle, rate=f"{count}/min", scope=f"s{count}") for count in (9, 2))

    def initial(self, request):
        first().allow_request(request, self)
        request.user = user(7)
        APIView.initial(self, request)

    view = view_of(first, second, initial=initial)
    assert [call(view, REMOTE_ADDR=f"192.0.2.{host}").status_code for host in (1, 2, 3)] == [200, 200, 429]


def test_an_early_answer_is_not_used_for_another_scope(drf_settings):
    drf_settings(DEFAULT_THROTTLE_RATES={"user": "9/min", "late": "1/min"})

    def check_permissions(self, request):
        ours.UserRateThrottle().allow_request(request, self)
        self.throttle_scope = "late"

    view = view_of(ours.UserRateThrottle, ours.ScopedRateThrottle, check_permissions=check_permissions)
    assert statuses(view, 2) == [200, 429]


def test_the_middleware_refunds_a_class_that_was_never_asked(serve, client, name):
    first, second = (throttle(rate="9/min", scope=f"{name}{index}") for index in (1, 2))

    def check_permissions(self, request):
        raise PermissionDenied({"allowed": first().allow_request(request, self)})

    serve(path("", view_of(first, second, check_permissions=check_permissions)))
    assert client.get("/").json() == {"allowed": "True"}
    assert [peek(cls.scope, "127.0.0.1").used for cls in (first, second)] == [1, 0]


def test_a_class_that_is_listed_twice_and_a_combination_share_the_call(use_store, redis_server, name):
    use_store("redis")
    twice, member = (throttle(rate="9/min", scope=f"{name}{index}") for index in (1, 2))
    view = view_of(twice, throttle(ours.CombinedThrottle, throttles=[member]), twice)
    call(view, user(2))
    with redis_server.watch() as commands:
        call(view, user(1))
    assert (commands, [peek(cls.scope, 1).used for cls in (twice, member)]) == (["EVALSHA"], [2, 1])


def test_a_patch_of_drfs_loop_is_not_taken_for_it(name):
    first, second = (throttle(rate="9/min", scope=f"{name}{index}") for index in (1, 2))
    only_first = wraps(APIView.check_throttles)(lambda self, request: first().allow_request(request, self))
    with mock.patch.object(APIView, "check_throttles", only_first):
        call(view_of(first, second), user(1))
    assert [peek(cls.scope, 1).used for cls in (first, second)] == [1, 0]


def test_an_ordinary_class_has_no_features():
    assert plan_of(ours.UserRateThrottle()).features == ()


def test_a_new_option_needs_only_a_feature_and_takes_no_name_on_the_class():
    class Surcharge(Feature):
        options = {"surcharge": lambda name, value: int(value)}

        def around_cost(self, claim, find_cost):
            return find_cost(claim) + claim.plan.options["surcharge"]

    base = throttle(rate="9/min", drf_throttles_features=(*ours.UserRateThrottle.drf_throttles_features, Surcharge))
    classes = throttle(base, surcharge=5), throttle(base, scope="b", drf_throttles_options={"surcharge": 2})
    assert [call(view_of(cls))["X-RateLimit-Remaining"] for cls in classes] == ["8", "6"]


def test_an_error_that_a_subclass_catches_refunds_no_quota():
    class Forgiving(ours.UserRateThrottle):
        rate = "9/min"

        def get_cache_key(self, request, view):
            raise PermissionDenied

        def allow_request(self, request, view):
            try:
                return super().allow_request(request, view)
            except PermissionDenied:
                return True

    assert statuses(view_of(throttle(rate="2/calendar month", scope="quota"), Forgiving), 3) == [200, 200, 429]


@pytest.mark.parametrize("own_rate", [{}, {"rate": "9/min"}])
def test_a_view_that_sets_up_a_later_instance_by_hand(lib, own_rate):
    def initial(self, request):
        request.version, request.versioning_scheme = self.determine_version(request)
        first, second = self.get_throttles()
        second.rate, (second.num_requests, second.duration) = "2/min", (2, 60)
        if not (first.allow_request(request, self) and second.allow_request(request, self)):
            self.throttled(request, 1)
        self.format_kwarg = None

    classes = throttle(lib.UserRateThrottle, rate="9/min", scope="a"), throttle(lib.UserRateThrottle, **own_rate)
    assert statuses(view_of(*classes, initial=initial), 3) == [200, 200, 429]


@pytest.mark.parametrize("plain", [False, True])
def test_a_slot_that_a_hook_sets_reaches_wait(serve, client, plain):
    class Slotted(ours.UserRateThrottle):
        __slots__ = ("pause",)
        rate, scope = "0/min", "slotted"

        def get_identity(self, request, view):
            self.pause = 7
            return "all"

        def wait(self):
            return self.pause

    classes = throttle(rate="9/min"), Slotted
    serve(path("", ours.throttle_view(*classes)(lambda request: Response()) if plain else view_of(*classes)))
    assert client.get("/")["Retry-After"] == "7"


def test_a_combination_that_refuses_later_does_not_refund_its_guard(serve, client):
    members = [throttle(rate="3/min", scope="guard", before_auth=True), throttle(rate="1/min")]
    serve(path("", view_of(throttle(ours.CombinedThrottle, throttles=members))))
    assert [client.get("/").status_code for _ in range(3)] == [200, 429, 429]
    assert peek("guard", "127.0.0.1").used == 3
