"""Several limits, costs, rates per request, identities and headers."""

from types import SimpleNamespace

import http_sf
import pytest
from django.contrib.auth.models import User
from django.core.cache import caches
from django.core.exceptions import ImproperlyConfigured
from django.urls import path
from rest_framework import throttling as drf
from rest_framework import viewsets
from rest_framework.authtoken.models import Token
from rest_framework.decorators import action, api_view, throttle_classes
from rest_framework.response import Response
from rest_framework.routers import SimpleRouter
from rest_framework.views import APIView
from rest_framework_simplejwt.tokens import AccessToken

from drf_throttles import (
    EXEMPTED,
    BurstSustainedRateThrottle,
    CombinedThrottle,
    CredentialRateThrottle,
    GlobalRateThrottle,
    Rate,
    ScopedRateThrottle,
    SimpleRateThrottle,
    UserRateThrottle,
    per_min,
    throttle_options,
)

from ..helpers import MIDNIGHT, call, statuses, throttle, user, view_of
from ..setups import BUILT_IN


def combined(*members, **attributes):
    return throttle(CombinedThrottle, throttles=members, **attributes)


def remaining(response):
    return int(response["X-RateLimit-Remaining"])


@pytest.mark.parametrize("store", ["locmem", "redis", "pymemcache"])
@pytest.mark.parametrize("form", ["text", "list", "combined", "ready-made"])
def test_a_refusal_leaves_the_other_limit_alone(use_store, store, form, clock, name):
    use_store(store)
    limits = {"burst": "2/min", "sustained": "5/day"}
    cls = {
        "text": throttle(rate="2/min; 5/day", timer=clock),
        "list": throttle(rate=["5/day", per_min(2)], timer=clock),
        "combined": combined(throttle(rate="5/day", scope="d"), combined(throttle(rate="2/min")), timer=clock),
        "ready-made": throttle(BurstSustainedRateThrottle, THROTTLE_RATES=limits, timer=clock),
    }[form]
    view, who = view_of(cls), user(name)
    assert statuses(view, 5, who) == [200, 200, 429, 429, 429]
    clock.now += 60
    assert statuses(view, 3, who) == [200, 200, 429]
    clock.now += 60
    assert statuses(view, 2, who) == [200, 429]
    assert call(view, who)["Retry-After"] == str(86400 - 120)


def test_members_with_their_own_keys_and_algorithms_take_one_call(use_store, redis_server, name):
    use_store("redis")
    organisation = throttle(SimpleRateThrottle, scope="org", rate="3/day burst 2", get_identity=lambda *args: name)
    everyone = throttle(GlobalRateThrottle, scope=name, rate="9/year", algorithm="fixed_window")
    view = view_of(combined(throttle(rate="1/min; 5/day", scope=name), organisation, everyone))
    assert call(view, user(1)).status_code == 200
    with redis_server.watch() as commands:
        assert [call(view, user(pk)).status_code for pk in (1, 2, 3)] == [429, 200, 429]
    assert commands == ["EVALSHA"] * 3


def test_retry_after_is_the_time_until_all_would_pass(clock):
    view = view_of(combined(throttle(rate="1/min"), throttle(rate="1/hour", scope="h"), timer=clock))
    assert [call(view).get("Retry-After") for _ in range(2)] == [None, "3600"]


class Overriding(UserRateThrottle):
    rate, scope = "1/hour", "overriding"

    def allow_request(self, request, view):
        return super().allow_request(request, view)


@pytest.mark.parametrize("kind", ["foreign", "other cache", "overriding", "same counter"])
@pytest.mark.parametrize("order", [1, -1])
def test_members_that_cannot_share_a_call_still_refund(settings, kind, order):
    settings.CACHES = {
        alias: {"BACKEND": BUILT_IN + "locmem.LocMemCache", "LOCATION": alias} for alias in ("default", "x")
    }
    caches["x"].clear(), caches["default"].clear()
    daily = throttle(rate="5/day")
    other = {
        "foreign": throttle(drf.UserRateThrottle, rate="1/hour"),
        "other cache": throttle(rate="1/hour", cache=caches["x"]),
        "overriding": Overriding,
        "same counter": throttle(rate="2/day"),
    }[kind]
    view = view_of(combined(*[daily, other][::order]))
    assert statuses(view, 4) == [200, 429, 429, 429]
    assert remaining(call(view_of(daily))) == (2 if kind == "same counter" else 3)


def test_a_foreign_member_is_not_charged_for_our_refusal():
    foreign = throttle(drf.UserRateThrottle, rate="2/hour")
    assert statuses(view_of(combined(foreign, throttle(rate="1/min"))), 3) == [200, 429, 429]
    assert statuses(view_of(foreign), 2) == [200, 429]


def test_a_soft_member_does_not_let_the_others_go_uncounted():
    soft = throttle(rate="1/min", scope="soft", throttle_failure=lambda self: True)
    assert statuses(view_of(combined(soft, throttle(rate="3/min"))), 4) == [200, 200, 200, 429]


def test_side_by_side_classes_each_charge():
    daily = throttle(rate="5/day")
    assert statuses(view_of(throttle(rate="1/min"), daily), 3) == [200, 429, 429]
    assert remaining(call(view_of(daily))) == 1


def test_costs():
    limit = throttle(rate="100/min", cost=2)
    assert remaining(call(view_of(limit))) == 98
    assert remaining(call(view_of(limit, throttle_cost=8))) == 90
    assert remaining(call(view_of(throttle(limit, get_cost=lambda self, request, view: 90)))) == 0
    assert statuses(view_of(limit, throttle_cost=0), 2) == [200, 200]
    assert call(view_of(throttle(rate="1/min", cost=0))).status_code == 200  # free even over a lowered limit


@pytest.mark.parametrize("cost", [6, 10**30])
def test_a_cost_that_never_fits(cost):
    limit = throttle(rate="5/min")
    for cls in limit, combined(limit, throttle(rate="0/min", scope="zero")):
        response = call(view_of(cls, throttle_cost=cost))
        assert (response.status_code, response.get("Retry-After")) == (429, None)
    assert remaining(call(view_of(limit))) == 4


@pytest.mark.parametrize("cost", [-1, 1.0, "1", True])
def test_a_bad_cost_is_an_error(cost):
    with pytest.raises(ImproperlyConfigured, match="cost"):
        call(view_of(throttle(rate="5/min"), throttle_cost=cost))


def test_throttle_options_in_any_position(serve, client, drf_settings):
    drf_settings(DEFAULT_THROTTLE_RATES={"marked": "100/min"})
    options = throttle_options(scope="marked", cost=10)

    @options
    @api_view()
    @throttle_classes([ScopedRateThrottle])
    def above(request):
        return Response()

    @api_view()
    @options
    @throttle_classes([ScopedRateThrottle])
    def below(request):
        return Response()

    @options
    class Whole(APIView):
        throttle_classes = [ScopedRateThrottle]

        def get(self, request):
            return Response()

    class Things(viewsets.ViewSet):
        throttle_classes = [ScopedRateThrottle]

        def list(self, request):
            return Response()

        @options
        @action(detail=False)
        def above(self, request):
            return Response()

        @action(detail=False)
        @options
        def below(self, request):
            return Response()

        @below.mapping.post
        def write(self, request):
            return Response()

        @action(detail=False, throttle_classes=[throttle(rate="7/min")])
        def own(self, request):
            return Response()

    router = SimpleRouter()
    router.register("things", Things, basename="things")
    serve(path("above/", above), path("below/", below), path("whole/", Whole.as_view()), *router.urls)
    urls = ["/above/", "/below/", "/whole/", "/things/above/", "/things/below/", "/things/own/"]
    assert [remaining(client.get(url)) for url in urls] == [90, 80, 70, 60, 50, 6]
    assert [remaining(client.post("/things/below/")), remaining(client.options("/below/"))] == [40, 30]
    assert "X-RateLimit-Limit" not in client.get("/things/")


def by_user(request, view):
    return f"{request.user.pk}/min"


async def by_user_async(request, view):
    return [per_min(request.user.pk), "100/day"]


@pytest.mark.parametrize(
    "function",
    [
        by_user,
        by_user_async,
        f"{__name__}.by_user",
        lambda request, view: by_user_async(request, view),
        lambda r, v: by_user,
    ],
)
def test_rate_functions(function, drf_settings):
    drf_settings(DEFAULT_THROTTLE_RATES={"user": function, "scoped": function})
    for view in (
        view_of(throttle(rate=function, scope="attribute")),
        view_of(UserRateThrottle),
        view_of(ScopedRateThrottle, throttle_scope="scoped"),
    ):
        assert statuses(view, 2, user(1)) + statuses(view, 3, user(2)) == [200, 429, 200, 200, 429]


def test_a_rate_method_gets_self():
    assert statuses(view_of(throttle(size=1, rate=lambda self, request, view: f"{self.size}/min")), 2) == [200, 429]


@pytest.mark.parametrize(
    "attributes",
    [
        *({"rate": lambda request, view, value=value: value} for value in (EXEMPTED, None, "0/0", Rate())),
        {"rate": "0/0"},
        {"rate": "1/s", "get_identity": lambda self, request, view: EXEMPTED},
        {"rate": "1/s", "methods": ["post"]},
    ],
)
def test_what_is_not_limited_touches_no_store(use_store, redis_server, attributes):
    use_store("redis")
    with redis_server.watch() as commands:
        responses = [call(view_of(throttle(**attributes))) for _ in range(2)]
    assert [(r.status_code, "X-RateLimit-Limit" in r) for r in responses] == [(200, False)] * 2
    assert commands == []


def test_methods():
    view = view_of(throttle(rate="2/min", methods=["GET"]))
    methods = ["options", "post", "head", "get", "get", "post"]
    assert [call(view, method=method).status_code for method in methods] == [200, 200, 200, 200, 429, 200]


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"algorithm": "best"}, "Custom.algorithm"),
        ({"algorithm": "fixed_window", "rate": "1/s burst 5"}, "burst"),
        ({"methods": "GET"}, "Custom.methods"),
        ({"methods": ["PSOT"]}, "Custom.methods"),
        ({"methods": []}, "Custom.methods"),
        ({"headers": ["x-ratelimt"]}, "Custom.headers"),
        ({"shadow": "no"}, "Custom.shadow"),
        ({"ban_for": "1h"}, "Custom.ban_for"),
        ({"on_store_error": "ignore"}, "Custom.on_store_error"),
        ({"counted_statuses": 401}, "Custom.counted_statuses"),
        ({"before_auth": "yes"}, "Custom.before_auth"),
        ({"cost": "2"}, "Custom.cost"),
        ({"alert_at": [80]}, "Custom.alert_at"),
        ({"rate": "10/mango"}, "Custom.rate.*mango"),
        ({"rate": "no.such.function"}, "no.such.function"),
        ({"rate": lambda request, view: 5}, "Invalid rate 5"),
        ({"rate": lambda request, view: []}, "empty"),
        ({"rate": lambda request: "1/s"}, "request, view"),
    ],
)
def test_bad_attributes_name_themselves(attributes, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        call(view_of(throttle(**{"rate": "1/s", **attributes})))


def test_a_combination_needs_members():
    with pytest.raises(ImproperlyConfigured, match="throttles"):
        call(view_of(CombinedThrottle))


def test_a_burst_picks_the_bucket_whatever_the_default(settings, clock):
    settings.DRF_THROTTLES = {"ALGORITHM": "fixed_window"}
    clock.now += 3600
    assert statuses(view_of(throttle(rate="1/min burst 3", timer=clock)), 4) == [200, 200, 200, 429]
    assert call(view_of(throttle(rate="1/day", timer=clock)))["X-RateLimit-Reset"] == str(MIDNIGHT + 86400)


class ApiKey(SimpleNamespace):
    pass


@pytest.mark.parametrize(
    "make",
    [
        lambda secret: Token(key=secret, user=User(pk=1)),
        lambda secret: secret,
        lambda secret: {"sub": "1", "jti": secret},
        lambda secret: ApiKey(key=secret),
        lambda secret, tokens={}: AccessToken(tokens.setdefault(secret, str(AccessToken()))),
    ],
)
def test_credentials_are_stable_distinct_and_hidden(make):
    instance, results = throttle(CredentialRateThrottle, rate="1/min")(), []
    for secret in "secret-1", "secret-1", "secret-2":
        results.append(instance.allow_request(SimpleNamespace(auth=make(secret), user=user(1), META={}), None))
        assert "secret" not in instance.key
    assert results == [True, False, True]


def test_without_a_usable_credential_the_user_counts():
    view = view_of(throttle(CredentialRateThrottle, rate="2/min"))
    assert [call(view, user(1), auth=auth).status_code for auth in (None, object(), object())] == [200, 200, 429]
    assert call(view).status_code == 200


def test_global_counts_everyone():
    view = view_of(throttle(GlobalRateThrottle, rate="2/min"))
    assert [call(view, who).status_code for who in (user(1), None, user(2))] == [200, 200, 429]


def quota(response):
    return [int(response[f"X-RateLimit-{field}"]) for field in ("Limit", "Remaining", "Reset")]


def test_headers_show_the_limit_closest_to_refusing(clock):
    classes = [throttle(rate=rate, scope=rate, timer=clock) for rate in ("9/s", "2/min", "3/day")]
    view = view_of(*classes)
    assert quota(call(view)) == [2, 1, MIDNIGHT + 60]
    clock.now += 60.5
    assert quota(call(view)) == [3, 1, MIDNIGHT + 86400]
    call(view)
    refusal = call(view)
    assert (refusal.status_code, quota(refusal), "RateLimit" in refusal) == (429, [3, 0, MIDNIGHT + 86400], True)


def fields(response, name):
    return dict(http_sf.parse(response[name].encode(), tltype="list"))


def test_ietf_headers(clock):
    view = view_of(throttle(rate="1/min; 9/day", timer=clock), throttle(rate="5/500ms", scope='é"\\\r\n', timer=clock))
    response, odd = call(view, user("alice")), "%C3%A9%22%5C%0D%0A"
    assert fields(response, "RateLimit-Policy") == {
        "user-1m": {"q": 1, "w": 60},
        "user-1d": {"q": 9, "w": 86400},
        odd: {"q": 5},
    }
    assert fields(response, "RateLimit") == {
        "user-1m": {"r": 0, "t": 60},
        "user-1d": {"r": 8, "t": 86400},
        odd: {"r": 4, "t": 1},
    }
    refusal = call(view, user("alice"))
    assert max(item.get("t", 0) for item in fields(refusal, "RateLimit").values()) == int(refusal["Retry-After"])
    assert "alice" not in repr(refusal.headers)


@pytest.mark.parametrize(
    ("setting", "attribute", "expected"),
    [
        ({}, None, {"X-RateLimit-Limit"}),
        ({"HEADERS": []}, None, set()),
        ({}, False, set()),
        ({}, ["ietf-draft-10"], {"RateLimit"}),
    ],
)
def test_choosing_headers(settings, setting, attribute, expected):
    settings.DRF_THROTTLES = setting
    response = call(view_of(throttle(rate="1/s", headers=attribute)))
    assert {"X-RateLimit-Limit", "RateLimit"} & set(response.headers) == expected


def test_shadow_counts_but_never_refuses_or_affects_other_members():
    shadow = throttle(rate="1/min", scope="new", shadow=True)
    responses = [call(view_of(shadow)) for _ in range(2)]
    assert [(r.status_code, "X-RateLimit-Limit" in r) for r in responses] == [(200, False)] * 2
    assert call(view_of(throttle(shadow, shadow=False))).status_code == 429
    assert statuses(view_of(combined(shadow, throttle(rate="3/min"))), 4) == [200, 200, 200, 429]


@pytest.mark.parametrize("store", ["locmem", "redis", "pymemcache"])
def test_a_ban_runs_from_the_first_refusal(use_store, store, clock, name):
    use_store(store, DENY_CACHE=5)
    view = view_of(throttle(rate="2/min", ban_for=600, timer=clock, scope=name))
    assert [call(view).get("Retry-After") for _ in range(4)] == [None, None, "600", "600"]
    clock.now += 599
    refusal = call(view)
    assert (refusal["Retry-After"], quota(refusal)) == ("1", [2, 0, MIDNIGHT + 600])
    clock.now += 1
    assert statuses(view, 3) == [200, 200, 429]


def test_a_short_ban_still_tells_the_true_wait(clock):
    view = view_of(throttle(rate="1/min", ban_for=5, timer=clock))
    assert [call(view).get("Retry-After") for _ in range(2)] == [None, "60"]
    clock.now += 58
    assert call(view)["Retry-After"] == "2"
    clock.now += 2
    assert call(view).status_code == 200


def test_a_forged_header_bans_nobody_else(drf_settings):
    drf_settings(NUM_PROXIES=None)
    view = view_of(throttle(rate="1/min", ban_for=600))
    assert [call(view, HTTP_X_FORWARDED_FOR=f"203.0.113.{i}").status_code for i in (1, 7, 7)] == [200, 429, 429]
    assert call(view, REMOTE_ADDR="203.0.113.7").status_code == 200


def test_a_subclass_sees_marked_options_before_it_calls_super():
    class Picky(ScopedRateThrottle):
        def allow_request(self, request, view):
            return not hasattr(view, "throttle_scope") or super().allow_request(request, view)

    view = view_of(Picky, get=throttle_options(scope="uploads")(lambda self, request: Response()))
    assert remaining(call(view)) == 19


@pytest.mark.parametrize("attribute", [{"shadow": True}, {"methods": ["POST"]}])
def test_what_cannot_reach_a_foreign_member_is_an_error(attribute):
    with pytest.raises(ImproperlyConfigured, match="cannot apply to UserRateThrottle"):
        call(view_of(combined(drf.UserRateThrottle, **attribute)))
