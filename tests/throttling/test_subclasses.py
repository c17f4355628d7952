"""Subclasses of the kinds that projects really have. Where the right answer is DRF's, they run on DRF's classes too."""

import hashlib
import ipaddress
import pickle
from unittest import mock

import pytest
from django.core.cache import cache
from django.core.cache.backends.locmem import LocMemCache
from django.core.management import call_command
from django.core.validators import validate_ipv46_address
from django.test import override_settings
from django.urls import path
from django.utils import translation
from django.views.decorators.cache import cache_page
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory

import drf_throttles as ours
from drf_throttles import peek, reset
from drf_throttles.features.registry import ATTRIBUTES
from drf_throttles.pipeline.throttle import HOOKS

from .. import servers, setups
from ..helpers import call, in_threads, statuses, throttle, user, view_of

PEER, NEIGHBOUR, STRANGER = "2001:db8:1:2::7", "2001:db8:1:2::8", "2001:db8:1:3::7"


@pytest.fixture
def outage(use_store):
    use_store(setups.cache(setups.REDIS, f"redis://{servers.HOST}:{servers.free_port()}"), ON_STORE_ERROR="local")


def request_of(pk=1):
    request = Request(APIRequestFactory().get("/"))
    request.user = user(pk)
    return request


def test_get_ident_is_an_address_that_can_be_parsed_and_looked_up(lib):
    class Listed(lib.AnonRateThrottle):
        rate = "1/min"

        def allow_request(self, request, view):
            return ipaddress.ip_address(self.get_ident(request)) == ipaddress.ip_address(PEER) or super().allow_request(
                request, view
            )

    assert statuses(view_of(Listed), 2, REMOTE_ADDR=PEER) == [200, 200]
    assert statuses(view_of(Listed), 2, REMOTE_ADDR=NEIGHBOUR) == [200, 429]


@pytest.mark.parametrize(
    "make_key",
    [
        lambda self, ident: self.cache_format % {"scope": self.scope, "ident": ident},
        lambda self, ident: f"mine:{ident}:x",
        lambda self, ident: f"mine:{ident.replace(':', '_')}",
        lambda self, ident: hashlib.sha256(ident.encode()).hexdigest(),
        lambda self, ident: f"mine:{int(ipaddress.ip_address(ident))}",
        lambda self, ident: validate_ipv46_address(ident) or hashlib.sha256(ident.encode()).hexdigest(),
    ],
)
def test_an_own_key_still_counts_an_ipv6_network_as_one(make_key):
    cls = throttle(rate="1/min", get_cache_key=lambda self, request, view: make_key(self, self.get_ident(request)))
    peers = [PEER, NEIGHBOUR, STRANGER]
    assert [call(view_of(cls), REMOTE_ADDR=peer).status_code for peer in peers] == [200, 429, 200]


def test_an_identity_with_an_ipv6_address_inside_counts_its_network():
    cls = throttle(rate="1/min", get_identity=lambda self, request, view: f"{self.get_ident(request)}+x")
    assert [call(view_of(cls), REMOTE_ADDR=peer).status_code for peer in (PEER, NEIGHBOUR)] == [200, 429]


OUR_NAMES = [*ATTRIBUTES, *HOOKS, "cost", "decision"]


@pytest.mark.parametrize("taken", OUR_NAMES)
@pytest.mark.parametrize("value", [lambda self: {}, lambda self, request: 5, {"X-Mine": "1"}])
def test_a_name_of_ours_that_a_class_uses_for_itself_is_its_own(lib, taken, value):
    assert statuses(view_of(throttle(lib.UserRateThrottle, rate="2/min", **{taken: value})), 3) == [200, 200, 429]


def test_so_is_one_that_it_sets_on_the_instance(lib):
    class Keeps(lib.UserRateThrottle):
        rate = "1/min"

        def allow_request(self, request, view):
            self.headers, self.decision = request.headers, "pending"
            self.decision = super().allow_request(request, view)
            return self.decision

    assert statuses(view_of(Keeps), 2) == [200, 429]


def test_the_cache_holds_the_history_and_deleting_it_resets(lib, on_store, clock):
    cls = throttle(lib.UserRateThrottle, rate="2/min", timer=clock)
    first, request = cls(), request_of()
    assert first.cache.get("throttle_user_1", []) == []
    assert [first.allow_request(request, None) for _ in range(3)] == [True, True, False]
    other = cls()  # as a login view makes one, to forgive
    key = other.get_cache_key(request, None)
    assert first.cache.get(first.key, []) == other.cache.get(key) == [clock.now] * 2
    assert other.cache.delete(key)
    assert first.cache.get(first.key, []) == []
    assert cls().allow_request(request, None)


def test_other_keys_reach_the_cache_itself(lib, on_store):
    instance = throttle(lib.UserRateThrottle, rate="2/min")()
    instance.cache.set("throttle_user_1_note", [1, 2])
    assert instance.cache.get("throttle_user_1_note") == cache.get("throttle_user_1_note") == [1, 2]
    instance.cache.delete("throttle_user_1_note")
    assert cache.get("throttle_user_1_note") is None


def test_reading_and_deleting_the_history_in_an_outage(outage):
    class Forgiving(ours.UserRateThrottle):
        rate = "2/min"

        def allow_request(self, request, view):
            allowed = super().allow_request(request, view)
            view.headers["Seen"] = len(self.cache.get(self.key, []))
            if request.method == "POST":
                self.cache.delete(self.key)
            return allowed

    responses = [call(view_of(Forgiving), method=method) for method in ("get", "get", "post", "get")]
    assert [(r.status_code, r["Seen"]) for r in responses] == [(200, "1"), (200, "2"), (429, "2"), (200, "1")]


def test_a_success_hook_that_calls_its_parent_is_exact(on_store):
    log = []

    class Logs(ours.UserRateThrottle):
        rate = "2/min"

        def throttle_success(self):
            log.append(len(self.history))
            return super().throttle_success()

    responses = in_threads(8, lambda _: call(view_of(Logs)))
    assert sorted(r.status_code for r in responses) == [200] * 2 + [429] * 6
    assert ({r["X-RateLimit-Limit"] for r in responses}, len(log)) == ({"2"}, 2)


def test_a_success_hook_decides_what_counts(lib, on_store):
    class OnlyPosts(lib.UserRateThrottle):
        rate = "1/min"

        def allow_request(self, request, view):
            self.counts = request.method == "POST"
            return super().allow_request(request, view)

        def throttle_success(self):
            return super().throttle_success() if self.counts else True

    methods = ["get", "get", "post", "get"]
    assert [call(view_of(OnlyPosts), method=method).status_code for method in methods] == [200, 200, 200, 429]


def test_a_class_that_overrules_a_refusal_sends_no_quota():
    class Observes(ours.UserRateThrottle):
        rate = "1/min"

        def allow_request(self, request, view):
            super().allow_request(request, view)
            return True

    responses = [call(view_of(Observes)) for _ in range(3)]
    assert [(r.status_code, r.get("X-RateLimit-Remaining")) for r in responses[1:]] == [(200, None)] * 2
    assert call(view_of(Observes, throttle(rate="9/min", scope="b")))["X-RateLimit-Remaining"] == "8"


def test_no_identity_is_counted_by_address():
    view = view_of(throttle(rate="1/min", get_identity=lambda self, request, view: None))
    assert [call(view, REMOTE_ADDR=f"192.0.2.{host}").status_code for host in (1, 2, 1)] == [200, 200, 429]


def test_a_view_that_calls_a_guarded_view(serve, client):
    inner = view_of(throttle(ours.AnonRateThrottle, rate="2/min", scope="inner", before_auth=True))
    serve(path("drf/", view_of(get=lambda self, request: inner(request._request))), path("plain/", lambda r: inner(r)))
    assert [client.get(url).status_code for url in ("/drf/", "/plain/", "/drf/")] == [200, 200, 429]


def test_peek_and_reset_reach_an_own_key(use_store, serve, name, capsys):
    use_store("redis")
    cls = throttle(rate="2/min", scope=name, get_cache_key=lambda self, r, view: f"{name}/{self.get_ident(r)}")
    serve(path("", view := view_of(cls)))
    assert statuses(view, 3, REMOTE_ADDR=PEER) == [200, 200, 429]
    assert peek(name, key=f"{name}/{PEER}").remaining == 0
    call_command("throttles", "reset", name, "--key", f"{name}/{PEER}")
    assert ("2 of 2 left" in capsys.readouterr().out, call(view, REMOTE_ADDR=PEER).status_code) == (True, 200)


@pytest.mark.parametrize("operation", [peek, reset])
def test_peek_and_reset_need_to_know_whom(operation):
    with pytest.raises(TypeError, match="identity or a key"):
        operation("user")


@pytest.mark.parametrize("in_settings", [True, False])
def test_peek_and_reset_reach_a_class_that_picks_its_rate_late(serve, drf_settings, name, in_settings):
    class Late(ours.UserRateThrottle):
        scope = name

        def __init__(self):
            pass

        def allow_request(self, request, view):
            self.rate = "2/min"
            self.num_requests, self.duration = self.parse_rate(self.rate)
            return super().allow_request(request, view)

    drf_settings(DEFAULT_THROTTLE_RATES={name: "2/min"} if in_settings else {})
    serve(path("", view := view_of(Late)))
    assert statuses(view, 3, user(1)) == [200, 200, 429]
    rate = {} if in_settings else {"rate": "2/min"}
    if rate:
        with pytest.raises(ValueError, match="rate="):
            peek(name, 1)
    assert peek(name, 1, **rate).used == 2
    reset(name, 1, **rate)
    assert call(view, user(1)).status_code == 200


@pytest.mark.parametrize("stand_in", [mock.MagicMock, mock.Mock, mock.NonCallableMock, object, lambda: None])
def test_any_stand_in_for_the_view(lib, stand_in):
    cls = throttle(lib.UserRateThrottle, rate="1/min")
    assert [cls().allow_request(request_of(), stand_in()) for _ in range(2)] == [True, False]


@pytest.mark.parametrize("on_instance", [False, True])
@pytest.mark.parametrize(
    ("hook", "value", "allowed"),
    [
        ("get_cache_key", mock.Mock(return_value=None), 9),
        ("get_cache_key", lambda *args: "other", 4),
        ("get_identity", lambda *args: "other", 4),
        ("get_cost", lambda *args: 2, 1),
        ("cost", 3, 1),
        ("methods", ["POST"], 9),
        ("cache", LocMemCache("patched", {}), 4),
    ],
)
def test_a_patch_after_the_first_request_takes_effect(name, hook, value, allowed, on_instance):
    cls, request = throttle(rate="4/min", scope=name), request_of()
    assert cls().allow_request(request, None)
    instance = cls()
    with mock.patch.object(instance if on_instance else cls, hook, value):
        assert sum(instance.allow_request(request, None) for _ in range(9)) == allowed


def test_a_mock_for_the_request(lib):
    cls, request = throttle(lib.AnonRateThrottle, rate="1/min"), mock.MagicMock(META={"REMOTE_ADDR": "192.0.2.1"})
    request.user.is_authenticated = False
    assert [cls().allow_request(request, mock.MagicMock()) for _ in range(2)] == [True, False]


def test_overriding_other_settings_keeps_the_rates(lib):
    with override_settings(REST_FRAMEWORK={"PAGE_SIZE": 2}):
        assert lib.AnonRateThrottle().rate == "100/day"


def test_time_machine_moves_the_window(lib, on_store):
    import time_machine

    view = view_of(throttle(lib.UserRateThrottle, rate="1/min"))
    with time_machine.travel(1_900_000_000, tick=False) as traveller:
        assert statuses(view, 2) == [200, 429]
        traveller.shift(61)
        assert statuses(view, 2) == [200, 429]


@pytest.mark.parametrize("how", ["around", "inside", "middleware"])
def test_a_cached_page_never_shows_another_clients_quota(serve, client, settings, drf_settings, how):
    runs = []

    def get(self, request):
        runs.append(1)
        return Response({})

    cls = throttle(ours.AnonRateThrottle, rate="9/min")
    if how == "inside":
        view = view_of(cls, get=lambda self, request: cache_page(60)(lambda request: get(self, request))(request))
    else:
        view = cache_page(60)(view_of(cls, get=get)) if how == "around" else view_of(cls, get=get)
    if how == "middleware":
        name = "django.middleware.cache.%sCacheMiddleware"
        settings.MIDDLEWARE = [name % "Update", *settings.MIDDLEWARE, name % "FetchFrom"]
    serve(path("", view))
    call(view_of(cls), REMOTE_ADDR="192.0.2.1")
    left = [client.get("/", REMOTE_ADDR=f"192.0.2.{host}").get("X-RateLimit-Remaining") for host in (1, 2)]
    assert (left, len(runs)) == (["7", "8" if how == "inside" else None], 1)


def test_a_response_with_our_headers_can_be_pickled_without_them():
    response = call(view_of(throttle(rate="9/min"))).render()
    copy = pickle.loads(pickle.dumps(response))
    assert (response["X-RateLimit-Limit"], copy.get("X-RateLimit-Limit"), copy["Allow"]) == (
        "9",
        None,
        response["Allow"],
    )


@pytest.mark.parametrize("settles", [False, True])
@pytest.mark.parametrize("spelling", ["X-RateLimit-Limit", "x-ratelimit-limit"])
def test_a_views_own_quota_headers_stay(serve, client, settles, spelling):
    cls = throttle(rate="9/min", counted_statuses=[200] if settles else None)
    serve(path("", view_of(cls, get=lambda self, request: Response({}, headers={spelling: "mine"}))))
    response = client.get("/")
    assert (response["X-RateLimit-Limit"], response.get("X-RateLimit-Remaining")) == ("mine", None)


@pytest.mark.parametrize(("language", "word"), [("de", "verfügbar"), ("fr", "indisponible"), ("es", "disponible")])
@pytest.mark.parametrize("installed", [True, False])
def test_the_503_is_translated(outage, settings, language, word, installed):
    if not installed:
        settings.INSTALLED_APPS = [app for app in settings.INSTALLED_APPS if not app.startswith("drf_throttles")]
    with translation.override(language):
        response = call(view_of(throttle(rate="1/min", on_store_error="deny")))
    assert (response.status_code, word in response.data["detail"]) == (503, True)


def test_an_empty_store_setting_means_none(settings):
    settings.DRF_THROTTLES = {"STORE": ""}
    assert statuses(view_of(throttle(rate="1/min")), 2) == [200, 429]


def test_a_class_that_records_only_failures_in_the_history_still_limits(lib, on_store):
    class Failures(lib.UserRateThrottle):
        rate = "2/min"

        def allow_request(self, request, view):
            if allowed := super().allow_request(request, view):
                self.cache.set(self.key, self.history[1:], self.duration)
            return allowed

        def failed(self, request):
            key = self.get_cache_key(request, None)
            self.cache.set(key, [self.timer(), *self.cache.get(key, [])], self.duration)

    request = request_of()
    for _ in range(2):
        assert [Failures().allow_request(request, None) for _ in range(3)] == [True] * 3
        Failures().failed(request)
    assert not Failures().allow_request(request, None)


@pytest.mark.parametrize(("age", "allowed"), [(1, False), (61, True)])
def test_a_history_that_a_test_has_seeded(lib, on_store, clock, age, allowed):
    instance = throttle(lib.UserRateThrottle, rate="2/min", timer=clock)()
    instance.cache.set("throttle_user_1", [clock.now - age] * 2, timeout=60)
    assert instance.allow_request(request_of(), None) == allowed


def test_another_list_of_times_is_not_a_history(lib, clock):
    instance = throttle(lib.UserRateThrottle, rate="2/min", timer=clock)()
    instance.cache.set("throttle_user_1_strikes", [clock.now], 3600)
    assert cache.get("throttle_user_1_strikes") == [clock.now]


def test_a_success_that_the_view_records_later_counts(lib, on_store):
    class Later(lib.UserRateThrottle):
        rate = "2/min"

        def allow_request(self, request, view):
            view.throttle = self
            return super().allow_request(request, view)

        def throttle_success(self, really=False):
            return super().throttle_success() if really else True

    view = view_of(Later, post=lambda self, request: Response(self.throttle.throttle_success(really=True)))
    assert statuses(view, 3) + statuses(view, 3, method="post") == [200] * 5 + [429]


def test_a_success_that_is_recorded_twice_counts_twice(lib, on_store):
    class Twice(lib.UserRateThrottle):
        rate = "4/min"

        def throttle_success(self):
            return super().throttle_success() and super().throttle_success()

    assert statuses(view_of(Twice), 3) == [200, 200, 429]


def test_a_networks_first_address_has_no_counter_of_its_own():
    class Listed(ours.UserRateThrottle):
        rate = "1/min"

        def allow_request(self, request, view):
            return self.get_ident(request) == STRANGER or super().allow_request(request, view)

        def get_cache_key(self, request, view):
            return super().get_cache_key(request, view) + "x"

    assert [call(view_of(Listed), REMOTE_ADDR=peer).status_code for peer in (PEER, "2001:db8:1:2::")] == [200, 429]


def test_the_history_of_a_request_that_is_not_counted_in_an_outage(outage):
    class Reads(ours.AnonRateThrottle):
        def allow_request(self, request, view):
            return super().allow_request(request, view) and self.cache.get(self.key, []) == []

    assert call(view_of(Reads), user(1)).status_code == 200


def test_a_refusal_has_a_history_even_if_the_window_ends_meanwhile(lib, clock):
    def wait(self):
        clock.now += 1
        return self.history[-1] + self.duration - self.now

    view = view_of(throttle(lib.UserRateThrottle, rate="1/min", timer=clock, wait=wait))
    call(view)
    clock.now += 59
    assert call(view)["Retry-After"] == "1"


@pytest.mark.parametrize("taken", [*ATTRIBUTES, *HOOKS, "cost"])
def test_a_mixin_that_is_listed_last_keeps_its_names(lib, taken):
    mixin = type("Mixin", (), {taken: lambda self: "mine"})
    cls = type("Custom", (lib.UserRateThrottle, mixin), {"rate": "1/min"})
    assert (getattr(cls(), taken)(), statuses(view_of(cls), 2)) == ("mine", [200, 429])


def test_and_its_list_of_methods(lib):
    class Writes:
        methods = ["POST"]

    class Custom(lib.UserRateThrottle, Writes):
        rate = "1/min"

        def allow_request(self, request, view):
            return request.method not in self.methods or super().allow_request(request, view)

    assert statuses(view_of(Custom), 2) + statuses(view_of(Custom), 2, method="post") == [200, 200, 200, 429]


def test_an_own_check_keeps_its_signature(lib):
    class Lenient(lib.UserRateThrottle):
        rate = "2/min"

        def allow_request(self, req, view=None):
            return super().allow_request(req, view)

    request = request_of()
    assert Lenient().allow_request(request) and Lenient().allow_request(req=request)
    assert not Lenient().allow_request(request, view=None)


@pytest.mark.parametrize("rate", [{0: 1, 1: 60}, (1, 60), [1, 60]])
def test_a_rate_that_only_an_own_parser_can_read(lib, rate):
    cls = throttle(lib.UserRateThrottle, rate=rate, scope="own", parse_rate=lambda self, rate: (rate[0], rate[1]))
    assert statuses(view_of(cls), 2) == [200, 429]


def test_the_wait_of_a_mixin_gives_way_to_that_of_a_second_parent(lib):
    mixin = type("Mixin", (), {"wait": lambda self: 1})
    first, second = (type("Parent", (mixin, lib.UserRateThrottle), own) for own in ({}, {"wait": lambda self: 2}))
    assert type("Custom", (first, second), {})().wait() == 2
