from functools import cached_property

import pytest
from django.core import checks
from django.core.cache import cache
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.urls import path
from rest_framework import throttling as drf

from drf_throttles import (
    BaseThrottle,
    CombinedThrottle,
    ScopedRateThrottle,
    SimpleRateThrottle,
    UserRateThrottle,
    per_calendar,
)

from .. import setups
from ..helpers import call, throttle, view_of


def run(deploy=False):
    messages = checks.run_checks(tags=["drf_throttles"], include_deployment_checks=deploy)
    assert all(message.hint for message in messages)
    return {message.id.removeprefix("drf_throttles."): message.msg for message in messages}


def test_the_test_project_is_clean():
    assert run() == {}


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("ENABLD", True),
        ("ENABLED", "False"),
        ("CACHE", "nowhere"),
        ("STORE", "http://:hunter2@127.0.0.1"),
        ("STORE", 5),
        ("ALGORITHM", ["gcra"]),
        ("HEADERS", "x-ratelimit"),
        ("HEADERS", ["ietf"]),
        ("TRUSTED_PROXIES", ["10.0.0.0/33"]),
        ("TRUSTED_PROXIES", [1]),
        ("CLIENT_IP_HEADER", "HTTP_X_REAL_IP"),
        ("IPV6_PREFIX", 129),
        ("EXEMPT_NETWORKS", "10.0.0.0/8"),
        ("ON_STORE_ERROR", "ignore"),
        ("STORE_TIMEOUT", 0),
        ("DENY_CACHE", True),
    ],
)
def test_a_bad_setting_is_named_at_check_time_and_run_time(settings, setting, value):
    settings.DRF_THROTTLES = {setting: value}
    assert setting in run(deploy=True)["E001"]
    with pytest.raises(ImproperlyConfigured, match=setting) as error:
        call(view_of(throttle(rate="1/s")))
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(("rate", "code"), [("10/mango", "E002"), (5, "E002"), ("os.sep", "E002"), ("1/month", "W001")])
def test_rates_in_settings(drf_settings, serve, rate, code):
    drf_settings(DEFAULT_THROTTLE_RATES={"user": rate})
    serve(path("", view_of(UserRateThrottle)))
    assert list(run()) == [code]
    assert "'user'" in run()[code]


class ReadsScope(UserRateThrottle):
    def get_identity(self, request, view):
        return view.throttle_scope


class Replaces(UserRateThrottle):
    def allow_request(self, request, view):
        self.history = []
        return self.throttle_success()


class Extends(UserRateThrottle):
    def allow_request(self, request, view):
        return super().allow_request(request, view) and bool(self.history)


@pytest.mark.parametrize(
    ("classes", "scope", "code"),
    [
        ([throttle(rate="often")], None, "E002"),
        ([throttle(rate="often", scope="own", parse_rate=lambda self, rate: (1, 1))], None, None),
        ([ScopedRateThrottle], "nowhere", "E003"),
        ([throttle(CombinedThrottle, throttles=[throttle(scope="nowhere")])], None, "E003"),
        ([throttle(methods="GET")], None, "E004"),
        ([throttle(cost=-1)], None, "E004"),
        ([throttle(rate="1/s burst 2", algorithm="fixed_window")], None, "E004"),
        ([CombinedThrottle], None, "E004"),
        ([throttle(counted_statuses=[401])], None, "E005"),
        ([UserRateThrottle], "uploads", "W002"),
        ([drf.ScopedRateThrottle], "uploads", None),
        ([ReadsScope], "uploads", None),
        ([throttle(rate="1/min"), throttle(rate="2/min")], None, "W003"),
        ([throttle(rate="1/min"), throttle(rate="2/day"), throttle(rate="2/min", scope="other")], None, None),
        ([throttle(throttle_success=lambda self: True)], None, "W004"),
        ([Replaces], None, "W004"),
        ([throttle(drf.UserRateThrottle, rate="60/min; 1000/day")], None, "E002"),
        ([throttle(drf.UserRateThrottle, rate="10/5s")], None, "E002"),
        ([throttle(drf.UserRateThrottle, scope="burst")], None, "E002"),
        ([Extends], None, None),
        ([throttle(forgive=lambda self: self.cache.delete(self.key))], None, None),
        ([throttle(cache=property(lambda self: self.set_in_init))], None, None),
        ([throttle(num_requests=1, duration=1, scope="own", parse_rate=lambda self, rate: (1, 1))], None, None),
        ([throttle(ban_for=60)], None, "W005"),
    ],
)
def test_classes_on_routes(serve, settings, drf_settings, classes, scope, code):
    settings.MIDDLEWARE = []
    drf_settings(NUM_PROXIES=None)
    serve(path("", view_of(*classes, throttle_scope=scope)))
    assert list(run()) == ([code] if code else [])


def test_own_recording_may_use_any_option(serve):
    serve(path("", view_of(throttle(throttle_success=lambda self: True, shadow=True))))
    assert list(run()) == ["W004"]


def test_a_class_left_on_drf_is_reported_before_a_deploy(serve):
    serve(path("", view_of(drf.AnonRateThrottle, UserRateThrottle)))
    assert (run(), run(deploy=True)["W011"].split()[0]) == ({}, "AnonRateThrottle")


def test_deployment(use_store, own_redis, drf_settings):
    drf_settings(NUM_PROXIES=None)
    assert (set(run()), set(run(deploy=True))) == ({"W005"}, {"W005", "W009", "W010", "W015"})
    use_store(setups.cache(setups.REDIS, own_redis.url), TRUSTED_PROXIES=["10.0.0.0/8"])
    assert "no persistence" in run(deploy=True)["W015"]
    own_redis("CONFIG", "SET", "save", "3600 1")
    assert run(deploy=True) == {}
    own_redis("CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "allkeys-lru")
    assert "allkeys-lru" in run(deploy=True)["W007"]
    assert "evicts" in run(deploy=True)["W015"]


@pytest.mark.parametrize(
    ("kind", "codes"), [("plain", ["W006"]), ("pymemcache", ["W007"]), ("files", []), ("sqlite", [])]
)
def test_stores(use_store, kind, codes):
    use_store(kind)
    assert list(run()) == codes


def test_culling_and_sqlite_with_atomic_requests(use_store, settings):
    use_store("sqlite")
    settings.CACHES = {"default": {**settings.CACHES["default"], "OPTIONS": {}}}
    connections["lite"].settings_dict["ATOMIC_REQUESTS"] = True
    assert list(run()) == ["W007", "W008"]


@pytest.mark.parametrize(
    "attributes",
    [
        {"throttle_classes": cached_property(lambda self: self.request.classes)},
        {"throttle_scope": property(lambda self: self.request.scope)},
        {"throttle_scope": "rewritten", "check_throttles": lambda self, request: None},
    ],
)
def test_views_that_decide_per_request_are_left_alone(serve, attributes):
    serve(path("", view_of(ScopedRateThrottle, **attributes)))
    assert run() == {}


class CountsByHand(drf.BaseThrottle):
    def allow_request(self, request, view):
        count = cache.get("count", 0)
        cache.set("count", count + 1)
        return count < 5


class Delegates(drf.BaseThrottle):
    def allow_request(self, request, view):
        cache.set("plan", cache.get("plan", "free"))
        return UserRateThrottle().allow_request(request, view)


class CachesItsPlan(UserRateThrottle):
    def allow_request(self, request, view):
        self.cache.set("plan", self.cache.get("plan", "free"))
        return super().allow_request(request, view) and self.key != "x"

    def get_cache_key(self, request, view):
        self.cache.set("seen", self.cache.get("seen"))
        return super().get_cache_key(request, view)


class Logs(UserRateThrottle):
    def throttle_success(self):
        print(len(self.history))
        return super().throttle_success()


class Reports(UserRateThrottle):
    def throttle_success(self):
        seen = {}
        seen["count"] = len(self.history)
        seen["all"] = self.history
        self.cache.set(f"{self.key}:seen", seen)
        return super().throttle_success()


class Trims(UserRateThrottle):
    def allow_request(self, request, view):
        allowed = super().allow_request(request, view)
        del self.history[self.num_requests - 1 :]
        return allowed


class TrimsToWait(UserRateThrottle):
    def wait(self):
        self.history = self.history[: self.num_requests]
        return super().wait()


class LogsByAlias(UserRateThrottle):
    def throttle_success(self):
        history, lengths = self.history, []
        lengths.append(len(history))
        return super().throttle_success()


class EditsByAlias(UserRateThrottle):
    def throttle_success(self):
        history = self.history
        history.insert(0, self.now)
        return super().throttle_success()


class Rewrites(UserRateThrottle):
    def throttle_failure(self):
        self.cache.set(self.key, [self.now, *self.history], self.duration)


class Edits(UserRateThrottle):
    def throttle_success(self):
        self.history.insert(0, self.now)
        return super().throttle_success()


@pytest.mark.parametrize(
    ("classes", "code"),
    [
        ([CountsByHand], "W004"),
        ([Edits], "W004"),
        ([Delegates], None),
        ([CachesItsPlan], None),
        ([Logs], None),
        ([Reports], None),
        ([Trims], "W004"),
        ([TrimsToWait], None),
        ([LogsByAlias], None),
        ([EditsByAlias], "W004"),
        ([Rewrites], "W004"),
        ([throttle(ScopedRateThrottle, scope="uploads")], "W012"),
        ([throttle(headers=lambda self: {})], "W013"),
        ([throttle(cost=lambda self, request: 1)], "W013"),
        ([throttle(rate="5/calendar day"), Delegates], "W014"),
        ([throttle(rate="5/calendar day"), throttle(BaseThrottle, allow_request=lambda *args: False)], None),
        ([Delegates, throttle(rate="5/calendar day")], None),
    ],
)
def test_subclasses(serve, settings, classes, code):
    settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if name.startswith("django.")]
    serve(path("", view_of(*classes)))
    assert list(run()) == ([code] if code else [])


@pytest.mark.parametrize(
    ("check_throttles", "codes"),
    [
        (lambda self, request: self.refuse_in_our_own_way(), ["W014"]),
        (lambda self, request: self.throttled(request, 1), []),
    ],
)
def test_a_view_that_raises_its_own_refusal_after_a_quota(serve, settings, check_throttles, codes):
    settings.MIDDLEWARE = []
    serve(path("", view_of(throttle(rate="5/calendar day"), throttle(rate="1/s"), check_throttles=check_throttles)))
    assert list(run()) == codes


Broken, Rateless = throttle(methods="GET", scope=None, rate="1/s"), throttle(scope="nowhere")
BY_METHOD = {"POST": [Broken]}


@pytest.mark.parametrize(
    ("get_throttles", "code"),
    [
        (lambda self: [Broken()] if self.request.user.is_staff else [], "E004"),
        (lambda self: [cls() for cls in BY_METHOD[self.request.method]], "E004"),
        (lambda self: [self.extra()], "E004"),
        (lambda self: [Rateless()], "E003"),
        (lambda self: [each for each in self.inherited() if not isinstance(each, Rateless)], None),
        (lambda self: [each for each in self.inherited() if type(each) is not Rateless], None),
        (lambda self: [CountsByHand()], "W004"),
        (
            lambda self: [
                t for t in (UserRateThrottle(),) if not isinstance(t, (CombinedThrottle, SimpleRateThrottle))
            ],
            None,
        ),
    ],
)
def test_a_class_that_only_get_throttles_returns_is_checked(serve, get_throttles, code):
    serve(path("", view_of(get_throttles=get_throttles, extra=Broken)))
    assert list(run()) == ([code] if code else [])


@pytest.mark.parametrize(
    ("kind", "rate", "warned"),
    [
        ("locmem", "5/calendar day", True),
        ("locmem", "5/min; 9/23h", False),
        ("pymemcache", "5/30d", True),
        ("redis", "5/day", True),
        ("files", "5/calendar month", False),
        ("sqlite", "5/calendar month", False),
    ],
)
def test_a_long_quota_on_a_store_that_forgets(use_store, serve, kind, rate, warned):
    use_store(kind)
    serve(path("", view_of(throttle(rate=rate))))
    assert ("W015" in run(deploy=True)) == warned


PLANS = {"pro": "60/min; 1000/calendar month"}


@pytest.mark.parametrize(
    ("function", "warned"),
    [
        (lambda request, view: per_calendar("month", 5, start=request.user.date_joined), True),
        (lambda request, view: PLANS[request.user.plan], True),
        (lambda request, view: "5/min", False),
    ],
)
def test_a_quota_that_a_function_gives(serve, settings, function, warned):
    settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if name.startswith("django.")]
    serve(path("", view_of(throttle(rate=staticmethod(function)), Delegates)))
    assert ("W014" in run(), "W015" in run(deploy=True)) == (warned, warned)


@pytest.mark.parametrize("setting", ["EXEMPT_NETWORKS", "TRUSTED_PROXIES"])
@pytest.mark.parametrize(
    ("typed", "whole"),
    [("198.51.100.0/2", "192.0.0.0/2"), ("2001:db8::/6", "2000::/6"), ("::ffff:198.51.100.0/98", "192.0.0.0/2")],
)
def test_a_wide_network_that_looks_like_a_slip_is_a_warning(settings, setting, typed, whole):
    settings.DRF_THROTTLES = {setting: ["10.0.0.0/8", typed]}
    said = f"DRF_THROTTLES[{setting!r}]: {typed} would cover all of {whole}."
    assert (run(), call(view_of(throttle(rate="1/s"))).status_code) == ({"W017": said}, 200)
    settings.DRF_THROTTLES = {setting: [whole, "10.1.2.3/8", "2001:db8::/16", "0.0.0.0/0", "::/0", "::ffff:0:0/96"]}
    assert run() == {}
