"""Costs that always settle: after a hang-up, in a stream, and around the view's transaction."""

import asyncio
import gc
import threading
from contextlib import nullcontext

import django
import pytest
from django.core.asgi import get_asgi_application
from django.core.exceptions import ImproperlyConfigured
from django.db import connection, transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from rest_framework import throttling as drf
from rest_framework.exceptions import Throttled
from rest_framework.response import Response

from drf_throttles import (
    EXEMPTED,
    BandwidthRateThrottle,
    CombinedThrottle,
    ConcurrencyThrottle,
    Limiter,
    StoreUnavailable,
    peek,
    signals,
    throttle_view,
)

from . import setups
from .helpers import Browser, throttle, view_of
from .servers import Redis
from .test_guards import HERE, asgi, passing


def hung_up_on(serve, make_view, answer):
    """One request, whose client hangs up while a sync view works."""

    async def scenario():
        hang_up, loop = asyncio.Event(), asyncio.get_running_loop()

        def work(*args):
            loop.call_soon_threadsafe(hang_up.set)
            threading.Event().wait(0.05)
            return answer()

        serve(path("", make_view(work)))
        await asgi(hang_up=hang_up)

    asyncio.run(scenario())


def by_length(self, request, response):
    return len(response.content)


@pytest.mark.parametrize("sync_middleware", [False, True])
@pytest.mark.parametrize("kind", ["drf", "before_auth", "plain"])
def test_a_hang_up_is_settled_with_the_response_that_the_view_made(serve, db, settings, kind, sync_middleware):
    if sync_middleware:
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{passing.__module__}.passing"]
    cls = throttle(rate="5000/min", get_final_cost=by_length, before_auth=kind == "before_auth")
    if kind == "plain":
        hung_up_on(serve, lambda work: csrf_exempt(throttle_view(cls)(work)), lambda: HttpResponse("x" * 1000))
    else:
        hung_up_on(serve, lambda work: view_of(cls, post=work), lambda: Response("x" * 998))
    assert peek("user", HERE).used == 1000


@pytest.mark.skipif(django.VERSION < (5, 0), reason="Django 4.2 does not listen for a hang-up")
@pytest.mark.parametrize("answer", [lambda: 1 / 0, lambda: Response(object())])
def test_with_no_response_the_estimate_stands(serve, db, answer):
    cls = throttle(rate="5000/min", cost=7, get_final_cost=by_length)
    hung_up_on(serve, lambda work: view_of(cls, post=work), answer)
    assert peek("user", HERE).used == 7


@pytest.mark.skipif(django.VERSION < (5, 0), reason="Django 4.2 does not listen for a hang-up")
def test_bytes_that_were_never_sent_are_not_counted(serve, db):
    hung_up_on(serve, lambda work: view_of(BandwidthRateThrottle, post=work), lambda: Response("x" * 998))
    assert peek("bandwidth", HERE).used == 0


@pytest.mark.filterwarnings("ignore:Unclosed file <tempfile.SpooledTemporaryFile:ResourceWarning")
def test_an_async_stream_that_fails_is_settled(serve, db):
    async def body():
        yield b"x"
        raise ConnectionError

    async def as_a_server_does():
        """It catches the error, so the request's task does not fail."""
        scope = {"type": "http", "method": "POST", "path": "/", "headers": [], "client": (HERE, 1)}
        received = asyncio.Queue()
        received.put_nowait({"type": "http.request"})
        with pytest.raises(ConnectionError):
            await get_asgi_application()({**scope, "server": ("testserver", 80)}, received.get, asyncio.Queue().put)

    cls = throttle(rate="5000/min", cost=1000, get_final_cost=lambda *args: 5)
    serve(path("", view_of(cls, post=lambda *args: StreamingHttpResponse(body()))))
    asyncio.run(as_a_server_does())
    gc.collect()  # Django 5 leaves this request's body open, and the warning would fail a later test
    assert peek("user", HERE).used == 5


def stream(status=200):
    return lambda self, request: StreamingHttpResponse((b"x" for _ in range(99)), status=status)


@pytest.mark.parametrize("priced", [{}, {"get_final_cost": lambda *args: 3}])
def test_an_open_stream_is_refunded_as_soon_as_its_status_is_known(serve, client, db, priced):
    slots = throttle(ConcurrencyThrottle, max_in_flight=9)
    serve(path("", view_of(throttle(rate="2/min", counted_statuses=[404], **priced), slots, get=stream())))
    streams = [client.get("/") for _ in range(3)]
    assert [each.status_code for each in streams] == [200] * 3
    assert (peek("user", HERE).used, peek("concurrency", HERE).used) == (0, 3)
    for each in streams:
        each.close()


def test_one_whose_status_counts_is_priced_at_its_end(serve, client, db):
    serve(path("", view_of(throttle(counted_statuses=[404], get_final_cost=lambda *args: 3), get=stream(404))))
    response = client.get("/")
    assert peek("user", HERE).used == 1
    response.getvalue()
    assert peek("user", HERE).used == 3


@pytest.mark.parametrize("kind", ["locmem", "redis", "pymemcache"])
@pytest.mark.parametrize("is_async", [False, True])
def test_a_stream_that_is_still_sending_keeps_its_slot(serve, db, use_store, clock, name, kind, is_async):
    def tick():
        clock.now += 10
        return b"%d" % peek(name, HERE).used

    async def async_chunks():
        for _ in range(9):
            yield await asyncio.to_thread(tick)

    def get(self, request):
        return StreamingHttpResponse(async_chunks() if is_async else (tick() for _ in range(9)))

    use_store(kind)
    serve(path("", view_of(throttle(ConcurrencyThrottle, scope=name, max_in_flight=1, lease=30, timer=clock), get=get)))
    assert (Browser(is_async)().body, peek(name, HERE).used) == (b"1" * 9, 0)


def test_that_costs_one_store_call_per_half_lease(serve, client, db, use_store, redis_server, clock, name):
    use_store("redis")
    cls = throttle(ConcurrencyThrottle, scope=name, max_in_flight=1, lease=30, timer=clock)
    serve(path("", view_of(cls, get=stream())))
    response = client.get("/")
    with redis_server.watch() as commands:
        for _ in range(60):
            clock.now += 1
            next(response.streaming_content)
    assert (commands.count("EVALSHA"), client.get("/").status_code) == (4, 429)
    response.close()


@pytest.mark.parametrize("policy", ["local", "raise"])
def test_an_outage_does_not_break_the_stream_off(serve, client, db, use_store, clock, policy):
    serve(path("", view_of(throttle(ConcurrencyThrottle, max_in_flight=1, lease=30, timer=clock), get=stream())))
    with Redis() as server:
        use_store(setups.cache(setups.REDIS, server.url), ON_STORE_ERROR=policy)
        response = client.get("/")
    clock.now += 20
    assert next(response.streaming_content) == b"x"
    with pytest.raises(StoreUnavailable) if policy == "raise" else nullcontext():
        response.getvalue()


def slots_by_plan(request, view):
    return {"free": 1, "pro": 2, "staff": None, "partner": EXEMPTED, "junk": "2"}[request.GET["plan"]]


async def async_slots_by_plan(request, view):
    return slots_by_plan(request, view)


@pytest.mark.parametrize(
    "function",
    [
        slots_by_plan,
        async_slots_by_plan,
        f"{__name__}.slots_by_plan",
        lambda self, request, view: slots_by_plan(request, view),
    ],
)
@pytest.mark.parametrize(("plan", "served"), [("free", 1), ("pro", 2), ("staff", 3), ("partner", 3)])
def test_slots_by_plan(serve, client, db, function, plan, served):
    serve(path("", view_of(throttle(ConcurrencyThrottle, max_in_flight=function), get=stream())))
    responses = [client.get("/", {"plan": plan}) for _ in range(3)]
    assert [each.status_code for each in responses].count(200) == served
    for each in responses:
        each.close()


@pytest.mark.parametrize("function", [slots_by_plan, lambda request: 1])
def test_a_bad_function_for_slots_is_named(serve, client, function):
    serve(path("", view_of(throttle(ConcurrencyThrottle, max_in_flight=function))))
    with pytest.raises(ImproperlyConfigured, match="max_in_flight"):
        client.get("/", {"plan": "junk"})


@pytest.fixture
def committed():
    """The shares whose receiver's `on_commit` task has run."""

    def receiver(event, **kwargs):
        transaction.on_commit(lambda: seen.append(event.threshold))

    seen = []
    signals.threshold_reached.connect(receiver)
    yield seen
    signals.threshold_reached.disconnect(receiver)


def fails(self, request):
    raise Throttled(1)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize(("attributes", "cost"), [({}, 2), ({"get": fails}, 3)])
def test_an_alert_outlives_the_views_rollback(serve, client, monkeypatch, committed, attributes, cost):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    serve(path("", view_of(throttle(rate="3/day", cost=cost, alert_at=[1.0]), **attributes)))
    assert ([client.get("/").status_code for _ in range(3)][1:], committed) == ([429, 429], [1.0])


def refuses_third(base, raises=False):
    def allow_request(self, request, view):
        if raises and request.GET:
            raise Throttled(1)
        return not request.GET

    return throttle(base, allow_request=allow_request, wait=lambda self: 1)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("later", [refuses_third(drf.BaseThrottle), refuses_third(drf.BaseThrottle, raises=True)])
def test_no_alert_for_a_request_that_a_later_class_refuses(serve, client, committed, later, combined):
    classes = [throttle(rate="3/calendar month", alert_at=[1.0]), later]
    serve(path("", view_of(*([throttle(CombinedThrottle, throttles=classes)] if combined else classes))))
    assert ([client.get(url).status_code for url in ("/", "/", "/?third=1")], committed) == ([200, 200, 429], [])
    assert (client.get("/").status_code, committed) == (200, [1.0])


@pytest.mark.parametrize(("algorithm", "tokens"), [("token_bucket", 5_000), ("sliding_log", 24_000)])
def test_the_manuals_figures_for_a_large_estimate(clock, algorithm, tokens):
    """A busy client's requests take ten seconds each, are charged 4,000 and use 200. Its tenth minute is measured."""
    limiter, start, in_flight, used = Limiter("100000/min", algorithm=algorithm, clock=clock), clock.now, [], 0
    for tenth in range(6000):
        clock.now = start + tenth / 10
        while in_flight and in_flight[0][0] <= tenth:
            limiter.refund(in_flight.pop(0)[1], 3800)
        while decision := limiter.hit(cost=4000):
            in_flight.append((tenth + 100, decision))
            used += 200 * (tenth >= 5400)
    assert used == pytest.approx(tokens, rel=0.05)
