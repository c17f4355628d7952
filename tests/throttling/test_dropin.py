"""What people do with DRF's classes keeps working. Where it can, a test runs on DRF's classes too."""

import random
import time
import warnings
from types import SimpleNamespace
from unittest import mock

import pytest
from django.core.cache import cache, caches
from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf

import drf_throttles as ours
from drf_throttles.pipeline import rates

from ..helpers import MIDNIGHT, FakeClock, call, statuses, throttle, user, view_of
from ..setups import BUILT_IN, KINDS
from ..setups import cache as cache_settings


def ask(instance, pk=1, view=None):
    return instance.allow_request(SimpleNamespace(user=user(pk), META={}), view)


@pytest.mark.parametrize("seed", range(4))
def test_same_answers_as_drf_on_random_traffic(on_store, seed):
    chance, clock = random.Random(seed), FakeClock(MIDNIGHT if seed else 0)
    limits = {"anon": "3/min", "user": "20/hour", "a": "2/sec", "b": "5/minute", "c": "0/day", "d": None}
    views = {
        (lib, scope): view_of(
            *(
                throttle(getattr(lib, f"{kind}RateThrottle"), timer=clock, THROTTLE_RATES=limits)
                for kind in ("Anon", "User", "Scoped")
            ),
            throttle_scope=scope,
        )
        for lib in (drf, ours)
        for scope in (None, *"abcd")
    }
    seen = set()
    for _ in range(500):
        clock.now += chance.choice([0, 0, 0.125, 0.25, 1, 7.5, 60])
        scope, who = chance.choice([None, *"aabbcd"]), chance.choice([None, None, user(1), user(2)])
        address = f"192.0.2.{chance.randrange(2)}"
        theirs, mine = (call(views[lib, scope], who, REMOTE_ADDR=address) for lib in (drf, ours))
        assert (mine.status_code, mine.get("Retry-After")) == (theirs.status_code, theirs.get("Retry-After"))
        seen.add(mine.status_code)
    assert seen == {200, 429}


@pytest.mark.parametrize("name", ["Base", "SimpleRate", "AnonRate", "UserRate", "ScopedRate"])
def test_subclasses_drfs_class(name):
    assert issubclass(getattr(ours, f"{name}Throttle"), getattr(drf, f"{name}Throttle"))


def test_what_people_read_after_a_check(lib, on_store):
    clock = FakeClock(0)
    instance = throttle(lib.UserRateThrottle, rate="3/min", timer=clock)()
    assert not hasattr(instance, "history")
    assert ask(instance)
    assert (instance.key, instance.now, instance.history, instance.wait()) == ("throttle_user_1", 0, [0], 20)
    clock.now = 10
    assert [ask(instance), ask(instance), ask(instance)] == [True, True, False]
    assert (instance.now, instance.history, instance.wait()) == (10, [10, 10, 0], 50)
    assert (instance.num_requests, instance.duration, instance.parse_rate(None)) == (3, 60, (None, None))


def test_now_is_the_time_without_a_timer(on_store):
    instance = throttle(rate="3/min")()
    before = time.time()
    ask(instance)
    assert before - 0.001 <= instance.now == instance.history[0] <= time.time() + 0.001


def test_history_under_a_counter_has_one_item_per_unit():
    instance = throttle(rate="3/day", algorithm="gcra")()
    assert [ask(instance), ask(instance), len(instance.history)] == [True, True, 2]


def test_attributes_reassigned_between_requests(lib, on_store, clock):
    cls = throttle(lib.UserRateThrottle, rate="1/min", timer=clock)
    view = view_of(cls)
    assert statuses(view, 2) == [200, 429]
    for name, value in ("rate", "2/min"), ("scope", "other"), ("cache_format", "x%(ident)s"):
        setattr(cls, name, value)
        assert statuses(view, 3) == ([200, 429, 429] if name == "rate" else [200, 200, 429])
    cls.timer = lambda self: clock.now + 60
    assert statuses(view, 3) == [200, 200, 429]


def test_pair_or_rate_set_per_request(lib, clock):
    class ByPair(lib.UserRateThrottle):
        rate, timer = "1/min", clock

        def get_cache_key(self, request, view):
            self.num_requests, self.duration = request.user.pk, 90
            return super().get_cache_key(request, view)

    class ByRate(lib.UserRateThrottle):
        rate, scope, timer = "1/min", "other", clock

        def allow_request(self, request, view):
            self.rate = f"{request.user.pk}/hour"
            self.num_requests, self.duration = self.parse_rate(self.rate)
            return super().allow_request(request, view)

    for cls, wait in (ByPair, "90"), (ByRate, "3600"):
        assert statuses(view_of(cls), 3, user(2)) == [200, 200, 429]
        assert call(view_of(cls), user(2))["Retry-After"] == wait


@pytest.mark.parametrize("rate", ["two a fortnight", "9/s"])
def test_own_parse_rate(lib, rate):
    view = view_of(throttle(lib.UserRateThrottle, rate=rate, scope="own", parse_rate=lambda self, rate: (2, 1209600)))
    assert statuses(view, 3) == [200, 200, 429]


def test_the_whole_rate_applies_unless_the_pair_changed():
    cls = throttle(rate="5/min; 2/day")
    assert cls().parse_rate(cls.rate) == (5, 60)
    assert statuses(view_of(cls), 3) == [200, 200, 429]
    changed = cls()
    changed.num_requests = 3
    assert [ask(changed) for _ in range(4)] == [True, True, True, False]
    changed.duration = 0
    with pytest.raises(ImproperlyConfigured, match="duration=0"):
        ask(changed)


def test_none_rate_or_key_allows_without_a_second_look(lib):
    assert throttle(lib.UserRateThrottle, get_rate=lambda self: None)().allow_request(None, None)
    instance = throttle(lib.SimpleRateThrottle, rate="1/s", get_cache_key=lambda *args: None)()
    instance.rate = instance.num_requests = "junk"
    assert instance.allow_request(object(), object())
    assert instance.key is None


def test_drfs_own_errors(lib):
    with pytest.raises(ImproperlyConfigured, match="either"):
        lib.SimpleRateThrottle()
    with pytest.raises(ImproperlyConfigured, match="'nowhere'"):
        throttle(lib.UserRateThrottle, scope="nowhere")()
    with pytest.raises(NotImplementedError):
        throttle(lib.SimpleRateThrottle, rate="1/s")().get_cache_key(None, None)
    with pytest.raises(NotImplementedError):
        lib.BaseThrottle().allow_request(None, None)
    with pytest.raises(ValueError):
        throttle(lib.UserRateThrottle, rate="ten/min")()


def test_scope_attr_get_ident_wait_and_failure(lib, clock):
    failures = []

    class Custom(lib.ScopedRateThrottle):
        scope_attr, timer = "bucket", clock
        THROTTLE_RATES = {"x": "1/min"}

        def get_ident(self, request):
            return "same"

        def throttle_failure(self):
            failures.append((self.key, len(self.history)))
            return len(failures) == 1

        def wait(self):
            return super().wait() + 100

    view = view_of(Custom, bucket="x")
    answers = [call(view, REMOTE_ADDR=f"192.0.2.{i}") for i in range(3)]
    assert [answer.status_code for answer in answers] == [200, 200, 429]
    assert (answers[2]["Retry-After"], failures) == ("160", [("throttle_x_same", 1)] * 2)


def test_subclasses_that_record_for_themselves(lib, clock):
    class Double(lib.UserRateThrottle):
        rate, timer = "4/min", clock

        def throttle_success(self):
            self.history.insert(0, self.now)
            return super().throttle_success()

    class Whole(lib.UserRateThrottle):
        rate, timer, scope = "2/min", clock, "whole"

        def allow_request(self, request, view):
            self.key, self.now = self.get_cache_key(request, view), self.timer()
            self.history = self.cache.get(self.key, [])
            return self.throttle_failure() if len(self.history) >= self.num_requests else self.throttle_success()

    for cls in Double, Whole:
        assert statuses(view_of(cls), 3) == [200, 200, 429]
        assert call(view_of(cls))["Retry-After"] == "60"


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "url-cluster"])
def test_clear_resets_and_keys_never_meet_drfs(use_store, kind, name):
    use_store(kind)
    old, new = (view_of(throttle(lib.UserRateThrottle, rate="1/min", scope=name)) for lib in (drf, ours))
    assert [call(view).status_code for view in (old, new, old, new)] == [200, 200, 429, 429]
    cache.clear()
    assert statuses(new, 2) == [200, 429]


def test_dummy_cache_and_enabled_switch_limits_off(use_store, settings):
    view = view_of(throttle(rate="1/min"))
    settings.DRF_THROTTLES = {"ENABLED": False}
    assert statuses(view, 3) == [200] * 3
    use_store(cache_settings(BUILT_IN + "dummy.DummyCache"))
    assert statuses(view, 3) == [200] * 3


def test_which_cache_is_used(settings):
    settings.CACHES = {
        alias: {"BACKEND": BUILT_IN + "locmem.LocMemCache", "LOCATION": alias} for alias in ("default", "x")
    }
    plain, own, pinned = (throttle(rate="1/min", **extra) for extra in ({}, {"cache": caches["x"]}, {"cache": cache}))
    assert [call(view_of(cls)).status_code for cls in (plain, own, pinned)] == [200, 200, 429]
    settings.DRF_THROTTLES = {"CACHE": "x"}
    plain.cache.clear()
    assert [call(view_of(cls)).status_code for cls in (plain, own, pinned)] == [200, 429, 429]


tenant = SimpleNamespace(name="a")


def tenant_key(key, prefix, version):
    return f"{tenant.name}:{prefix}:{version}:{key}"


@pytest.mark.parametrize("kind", ["locmem", "redis", "django-redis", "pymemcache", "files", "postgres"])
def test_prefix_version_and_key_function(use_store, settings, kind, name, monkeypatch):
    use_store(kind, DENY_CACHE=60)
    view, base = view_of(throttle(rate="1/min", scope=name)), settings.CACHES["default"]
    for change in {}, {"KEY_PREFIX": "p"}, {"VERSION": 2}, {"KEY_FUNCTION": tenant_key}:
        settings.CACHES = {"default": {**base, **change}}
        assert statuses(view, 2) == [200, 429]
    monkeypatch.setattr(tenant, "name", "b")
    assert statuses(view, 2) == [200, 429]


def test_override_settings_and_patches_of_drfs_class(drf_settings):
    view = view_of(ours.UserRateThrottle)
    drf_settings(DEFAULT_THROTTLE_RATES={"user": "1/min"})
    assert statuses(view, 2) == [200, 429]
    with mock.patch("rest_framework.throttling.SimpleRateThrottle.THROTTLE_RATES", {"user": "2/min"}):
        assert statuses(view, 2) == [200, 429]
    with mock.patch.dict(ours.UserRateThrottle.THROTTLE_RATES, user="3/min"):
        assert statuses(view, 2) == [200, 429]


def test_wait_is_true_after_the_limit_was_lowered(on_store, clock):
    cls = throttle(rate="5/min", timer=clock)
    for _ in range(5):
        assert ask(cls())
        clock.now += 10
    cls.rate = "2/min"
    assert call(view_of(cls), user(1))["Retry-After"] == "40"
    clock.now += 40
    assert ask(cls())


@pytest.mark.parametrize(("rate", "quiet"), [("1000/month", "1000/30d"), ("10/ms", "10/1ms")])
def test_a_rate_that_drf_misread_warns_once(rate, quiet, monkeypatch):
    monkeypatch.setattr(rates, "_warned", set())
    rates.pair_of_text.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for text in rate, rate, quiet, "5/minute":
            call(view_of(throttle(rate=text)))
    assert [quiet in str(warning.message) for warning in caught] == [True]


def test_borrowing_another_classes_key(lib):
    borrower = throttle(lib.SimpleRateThrottle, rate="1/min", get_cache_key=lib.UserRateThrottle.get_cache_key)
    assert statuses(view_of(borrower), 2, user(1)) == [200, 429]
    anonymous_only = throttle(lib.UserRateThrottle, rate="1/min", get_cache_key=lib.AnonRateThrottle.get_cache_key)
    assert statuses(view_of(anonymous_only), 2, user(1)) == [200, 200]


@pytest.mark.parametrize("setting", [{"ENABLED": False}, {"EXEMPT_NETWORKS": ["127.0.0.1"]}])
def test_history_can_be_read_after_an_uncounted_request(settings, setting):
    settings.DRF_THROTTLES = setting
    instance = throttle(rate="1/min")()
    assert instance.allow_request(SimpleNamespace(META={"REMOTE_ADDR": "127.0.0.1"}), None)
    assert (instance.history, instance.key, instance.now > 0) == ([], None, True)


def test_a_prefix_changed_on_the_cache_starts_afresh(use_store, monkeypatch, name):
    use_store("django-redis")
    view = view_of(throttle(rate="1/min", scope=name))
    assert statuses(view, 2) == [200, 429]
    monkeypatch.setattr(caches["default"], "key_prefix", "next")
    assert statuses(view, 2) == [200, 429]
