"""`charge` and `acharge`."""

import threading

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse, JsonResponse
from django.test import RequestFactory
from django.urls import path
from rest_framework import throttling as drf
from rest_framework.exceptions import Throttled
from rest_framework.response import Response

from drf_throttles import acharge, charge, decisions, peek, signals, throttle_class, throttle_view
from drf_throttles.testing import override_rates

from . import servers, setups
from .helpers import Browser, call, in_threads, statuses, throttle, user, view_of

HERE = "127.0.0.1"


def fresh(**meta):
    return RequestFactory().get("/", **meta)


def invite(request, **kwargs):
    decision = charge(request, "5/day", scope="invites", cost=int(request.GET.get("n", 1)))
    return JsonResponse({"allowed": decision.allowed})


async def async_invite(request):
    decision = await acharge(request, "5/day", scope="invites", cost=int(request.GET["n"]))
    return JsonResponse({"allowed": decision.allowed})


VIEWS = {
    "plain": lambda: invite,
    "async": lambda: async_invite,
    "limited": lambda: throttle_view("99/min")(invite),
    "drf": lambda: view_of(throttle(rate="99/min"), throttle_cost=7, get=lambda self, request: invite(request)),
    "drf, given Django's": lambda: view_of(throttle(rate="99/min"), get=lambda self, request: invite(request._request)),
}


@pytest.mark.parametrize("asgi", [False, True])
@pytest.mark.parametrize("kind", VIEWS)
def test_it_decides_and_shows_in_the_headers_but_refuses_nothing(serve, db, asgi, kind):
    serve(path("", VIEWS[kind]()))
    sent = [Browser(asgi)(f"/?n={n}") for n in (3, 3, 2)]
    assert [(each.status_code, each.json()["allowed"], each["X-RateLimit-Remaining"]) for each in sent] == [
        (200, True, "2"),
        (200, False, "2"),
        (200, True, "0"),
    ]


@pytest.mark.parametrize("kind", ["limited", "drf"])
def test_a_limited_view_has_the_headers_without_the_middleware(kind):
    assert call(VIEWS[kind]())["X-RateLimit-Remaining"] == "4"


def test_the_headers_tell_of_the_views_own_limit_where_that_is_closer(serve, client):
    serve(path("", view_of(throttle(rate="2/min"), get=lambda self, request: invite(request))))
    assert client.get("/")["X-RateLimit-Limit"] == "2"


def test_one_request_may_be_charged_many_times(throttle_clock):
    request = fresh()
    assert [bool(charge(request, "2/min", scope="it")) for _ in range(3)] == [True, True, False]
    assert [(each.scope, each.retry_after) for each in decisions(request)] == [("it", 60)]
    throttle_clock.advance(60)
    assert charge(request, "2/min", scope="it").remaining == 1


def test_a_refusal_leaves_the_views_quota_charged():
    def get(self, request):
        return Response(bool(charge(request, "0/min", scope="it")))

    assert statuses(view_of(throttle(rate="2/calendar day"), get=get), 3) == [200, 200, 429]


@pytest.mark.parametrize("make_view", [lambda send: send, lambda send: view_of(get=lambda _, request: send(request))])
@pytest.mark.parametrize("recipients", [["ann", "ann"], ["ann", "bob", "bob"]])
def test_a_429_from_the_view_refunds_no_work_that_it_has_done(serve, client, throttle_clock, make_view, recipients):
    sent = []

    def send(request):
        for to in recipients:
            if not charge(request, "1/calendar day", scope="it", key=lambda *args, to=to: to):
                raise Throttled
            sent.append(to)

    serve(path("", make_view(send)))
    assert ([client.get("/").status_code for _ in range(3)], sent.count("ann")) == ([429] * 3, 1)


@pytest.mark.parametrize(("options", "used"), [({}, 2), ({"counted_statuses": [200]}, 0)])
def test_counted_statuses_refunds_each_charge_in_a_view(serve, client, throttle_clock, options, used):
    def view(request):
        for _ in range(2):
            charge(request, "9/calendar day", scope="it", **options)
        raise Throttled

    serve(path("", view))
    assert (client.get("/").status_code, peek("it", HERE, rate="9/calendar day").used) == (429, used)


def charges_first(get_response):
    def respond(request):
        charge(request, "9/calendar day", scope="it", cost=2)
        return get_response(request)

    return respond


def test_a_throttles_refusal_refunds_a_middlewares_charge(serve, client, settings, throttle_clock):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.charges_first"]
    serve(path("", view_of(throttle(rate="1/min"))))
    assert [client.get("/").status_code for _ in range(3)] == [200, 429, 429]
    assert peek("it", HERE, rate="9/calendar day").used == 2


def test_a_key_sees_the_user_the_url_and_the_view(serve, client):
    def get(self, request, team):
        return Response(charge(request, "9/min", scope="it", key=["user", "url:team", lambda _, view: view.tag]).used)

    view = view_of(get=get, tag="t")
    assert [view(RequestFactory().get("/"), team=team).data for team in "aab"] == [1, 2, 1]
    serve(path("<team>/", lambda request, team: HttpResponse(charge(request, "9/min", scope="p", key="url:team").used)))
    assert [client.get(f"/{team}/").content for team in "aab"] == [b"1", b"2", b"1"]
    assert [call(VIEWS["drf"](), user(pk))["X-RateLimit-Remaining"] for pk in (1, 1, 2)] == ["4", "3", "4"]


def test_classes_a_scope_alone_and_options(drf_settings):
    drf_settings(DEFAULT_THROTTLE_RATES={"named": "1/min"})
    for limits, options in [
        ([throttle_class("1/min", scope="a")], {}),
        ([throttle_class("1/min", scope="b", block=False)], {}),
        ([throttle(drf.UserRateThrottle, rate="1/min")], {}),
        (["9/min", throttle(rate="1/min")], {"scope": "c", "methods": ["GET"]}),
        ([], {"scope": "named"}),
    ]:
        assert [charge(fresh(), *limits, **options).allowed for _ in range(2)] == [True, False]
    for options in ({"shadow": True}, {"unless": lambda *args: True}, {"methods": {"POST"}}):
        assert charge(fresh(), "0/min", scope="d", **options)


def test_settings_signals_and_the_test_helpers_apply(settings, monkeypatch):
    events = []
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda event, **kwargs: events.append((event.scope, event.outcome)), weak=False)
    with override_rates(it="1/min"):
        assert [bool(charge(fresh(), "9/min", scope="it")) for _ in range(2)] == [True, False]
    assert events == [("it", "allowed"), ("it", "refused")]
    settings.DRF_THROTTLES = {"ENABLED": False}
    assert charge(fresh(), "0/min", scope="it")


def test_an_outage_under_deny_is_a_refused_decision(use_store):
    use_store(setups.store(f"redis://{servers.HOST}:{servers.free_port()}/0"), ON_STORE_ERROR="deny")
    decision = charge(fresh(), "9/min", scope="it")
    assert (decision.allowed, decision.degraded) == (False, True)


def test_it_is_exact_under_threads(use_store, name):
    use_store("redis")
    assert sum(in_threads(8, lambda _: sum(bool(charge(fresh(), "25/min", scope=name)) for _ in range(10)))) == 25


def test_acharge_leaves_the_event_loop(serve, db):
    threads = []

    async def view(request):
        threads.append(threading.get_ident())
        await acharge(request, "1/min", scope="it", unless=lambda *args: threads.append(threading.get_ident()))
        return HttpResponse()

    serve(path("", view))
    Browser(asgi=True)()
    assert len(set(threads)) == 2


def test_one_class_serves_every_call(monkeypatch):
    senders = set()
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda sender, **kwargs: senders.add(sender), weak=False)

    def used(phone, cost):
        return charge(fresh(), lambda *args: "9/min", scope="it", cost=cost, key=["ip", lambda *args: phone]).used

    assert ([used("a", 1), used("b", 2), used("a", 3)], len(senders)) == ([1, 2, 4], 1)


def by_query(request, view):
    return request.GET["q"]


def test_a_function_has_one_counter_in_a_class_and_in_a_call():
    call(view_of(throttle_class("9/min", scope="it", key=by_query)), path="/?q=a")
    assert charge(fresh(data={"q": "a"}), "9/min", scope="it", key=by_query).used == 2


def test_a_scope_that_nothing_declares_needs_its_rate():
    with pytest.raises(ValueError, match="--rate"):
        peek("unheard-of", HERE)
    assert peek("unheard-of", HERE, rate="5/day").remaining == 5


@pytest.mark.parametrize(
    ("mistake", "says"),
    [
        (lambda: charge(fresh(), "1/min"), "charge needs a scope"),
        (lambda: charge("1/min", scope="it"), "request first"),
        (lambda: charge(fresh(), "1/min", scope="it", message="No"), "refuses nothing"),
        (lambda: charge(fresh(), "1/min", scope="it", block=False), "refuses nothing"),
        (lambda: charge(fresh(), "1/min", scope="it", cost=-1), "cost"),
        (lambda: charge(fresh(), "1/min", scope="it", key={}), "'post:NAME'"),
    ],
)
def test_a_mistake_is_a_clear_error(mistake, says):
    with pytest.raises((TypeError, ImproperlyConfigured), match=says):
        mistake()
