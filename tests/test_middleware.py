"""Limits that act before authentication or after the response, under WSGI and ASGI."""

import asyncio
import base64
import io
import threading

import pytest
from adrf.views import APIView as AsyncAPIView
from django.core.asgi import get_asgi_application
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.http import FileResponse, HttpResponse, StreamingHttpResponse
from django.test import Client
from django.urls import path
from rest_framework.authentication import BasicAuthentication
from rest_framework.exceptions import AuthenticationFailed
from rest_framework.permissions import IsAuthenticated
from rest_framework.response import Response
from rest_framework.views import APIView

from drf_throttles import BandwidthRateThrottle, CombinedThrottle, ConcurrencyThrottle, RecordRateThrottle, peek

from .helpers import Browser, call, in_threads, throttle, user, view_of


@pytest.fixture(params=["wsgi", "asgi"])
def browse(request, db):
    return Browser(request.param == "asgi")


@pytest.fixture
def route(serve):
    def use(*classes, answer=None, **attributes):
        if answer:
            attributes["get"] = attributes["post"] = lambda self, request: answer(request)
        serve(path("", view_of(*classes, **attributes)))

    return use


def left(scope):
    return peek(scope, "127.0.0.1").remaining


def test_only_counted_statuses_cost(route, browse):
    route(throttle(rate="2/min", counted_statuses=[400]), answer=lambda request: Response(status=int(request.GET["s"])))
    assert [browse("/?s=200")["X-RateLimit-Remaining"] for _ in range(3)] == ["2"] * 3
    assert [browse(f"/?s={status}").status_code for status in (400, 400, 400, 200)] == [400, 400, 429, 429]


class Password(BasicAuthentication):
    checked = None

    def authenticate_credentials(self, userid, password, request=None):
        self.checked.append(password)
        if password != "right":
            raise AuthenticationFailed
        return user(1), None


def login(password, **headers):
    return {"headers": {"Authorization": "Basic " + base64.b64encode(f"u:{password}".encode()).decode(), **headers}}


@pytest.fixture
def guarded(route, monkeypatch):
    monkeypatch.setattr(Password, "checked", [])
    return lambda *classes, **extra: route(
        *classes, authentication_classes=[Password], permission_classes=[IsAuthenticated], **extra
    )


@pytest.mark.usefixtures("throttle_clock")
def test_before_auth_charges_once_and_answers_as_drf(guarded, browse):
    guarded(throttle(rate="3/min", before_auth=True), throttle(rate="50/min", scope="later"))
    responses = [browse(**login(password)) for password in ("right", "wrong", "right", "right")]
    assert [(r.status_code, r["X-RateLimit-Remaining"]) for r in responses] == [
        (200, "2"),
        (401, "1"),
        (200, "0"),
        (429, "0"),
    ]
    assert responses[3].json() == {"detail": "Request was throttled. Expected available in 60 seconds."}
    assert (responses[3]["Retry-After"], len(Password.checked), peek("later", 1).remaining) == ("60", 3, 48)


def test_of_twenty_parallel_guesses_three_are_checked(guarded, drf_settings):
    drf_settings(NUM_PROXIES=None)
    guarded(throttle(rate="3/min", before_auth=True, counted_statuses=[401]))
    assert [Client().get("/", **login("right")).status_code for _ in range(5)] == [200] * 5
    codes = in_threads(20, lambda i: Client().get("/", **login("wrong", X_Forwarded_For=f"203.0.113.{i}")).status_code)
    assert (sorted(codes), Password.checked.count("wrong")) == ([401] * 3 + [429] * 17, 3)


def test_before_auth_in_a_combination_or_from_get_throttles(guarded, browse):
    guard = throttle(rate="2/min", before_auth=True)
    both = throttle(CombinedThrottle, throttles=[guard, throttle(rate="50/min", scope="later")])
    guarded(get_throttles=lambda self: [both()])
    assert [browse(**login(password)).status_code for password in ("right", "wrong", "right")] == [200, 401, 429]


def test_get_throttles_may_look_at_the_user(guarded, browse):
    guard = throttle(rate="2/min", before_auth=True)
    guarded(guard, get_throttles=lambda self: [guard()] * self.request.user.pk)
    assert [browse(**login(password)).status_code for password in ("right", "wrong", "right")] == [200, 401, 429]
    guarded(get_throttles=lambda self: [guard()] if self.request.user.is_authenticated else [])
    with pytest.raises(ImproperlyConfigured, match="throttle_classes"):
        Client().get("/", **login("right"))


def test_before_auth_may_read_the_body_and_leaves_it_for_the_view(route, browse):
    by_name = throttle(rate="1/min", before_auth=True, get_identity=lambda self, request, view: request.data["name"])
    route(by_name, answer=lambda request: Response(request.data["name"]))
    assert browse(method="post", data={"name": "a"}).json() == "a"
    assert browse(method="post", data={"name": "a"}, content_type="application/json").status_code == 429
    assert browse(method="post", data="{", content_type="application/json").status_code == 400
    assert browse(method="post", data={"name": "b"}, headers={"Accept": "x/y"}).status_code == 406


@pytest.mark.parametrize(
    "cls",
    [
        throttle(rate="1/s", counted_statuses=[401]),
        throttle(rate="1/s", before_auth=True),
        throttle(rate="1/s", get_final_cost=lambda self, request, response: 1),
        throttle(ConcurrencyThrottle, max_in_flight=1),
        BandwidthRateThrottle,
        RecordRateThrottle,
    ],
)
def test_without_the_middleware_is_an_error(cls):
    with pytest.raises(ImproperlyConfigured, match="ThrottleMiddleware"):
        call(view_of(cls))


def test_debt_is_refused_until_paid_off(route, browse, clock):
    route(
        throttle(
            rate="10/min", algorithm="gcra", cost=0, timer=clock, get_final_cost=lambda self, request, response: 29
        )
    )
    assert [browse().status_code, browse()["Retry-After"]] == [200, "120"]
    clock.now += 119
    assert browse().status_code == 429
    clock.now += 1
    assert browse().status_code == 200


async def async_chunks():
    for _ in range(3):
        yield b"x" * 100


BODIES = {
    "plain": lambda request: HttpResponse(b"x" * 300),
    "rendered": lambda request: Response("x" * 298),
    "stream": lambda request: StreamingHttpResponse(b"x" * 100 for _ in range(3)),
    "file": lambda request: FileResponse(io.BytesIO(b"x" * 300)),
}


@pytest.mark.parametrize("body", BODIES)
def test_bandwidth_counts_both_bodies(route, browse, body):
    route(throttle(BandwidthRateThrottle, rate="1kB/hour"), answer=BODIES[body])
    assert browse(method="post", data=b"y" * 150, content_type="text/plain").status_code == 200
    assert left("bandwidth") == 550
    too_big = browse(method="post", data=b"y" * 1001, content_type="text/plain")
    assert (too_big.status_code, too_big.get("Retry-After"), left("bandwidth")) == (429, None, 550)
    assert [browse().status_code for _ in range(3)] == [200, 200, 429]


def test_an_async_stream_is_counted(route, db):
    route(BandwidthRateThrottle, answer=lambda request: StreamingHttpResponse(async_chunks()))
    assert len(Browser(asgi=True)().body) == 300
    assert left("bandwidth") == 10**6 - 300


@pytest.mark.parametrize("length", ["junk", "-5", "9" * 5000, ""])
def test_a_junk_content_length_is_no_crash(route, client, length):
    route(BandwidthRateThrottle)
    assert client.get("/", CONTENT_LENGTH=length).status_code == 200


def test_a_stream_is_not_buffered_and_a_hang_up_frees_its_slot(route, client, db):
    produced = []
    chunks = (produced.append(i) or b"x" * 100 for i in range(1000))
    route(
        BandwidthRateThrottle,
        throttle(ConcurrencyThrottle, max_in_flight=1),
        answer=lambda r: StreamingHttpResponse(chunks),
    )
    response = client.get("/")
    next(response.streaming_content)
    assert (produced, left("concurrency")) == ([0], 0)
    response.close()
    assert (left("bandwidth"), left("concurrency")) == (10**6 - 100, 1)


@pytest.mark.parametrize(
    ("response", "records"),
    [
        (lambda: Response([{}] * 7), 7),
        (lambda: Response({"count": 99, "results": [{}] * 5}), 5),
        (lambda: Response([]), 0),
        (lambda: Response({"results": "fine"}), 1),
        (lambda: Response({"id": 1}), 1),
        (lambda: Response(["bad"], status=400), 0),
        (lambda: HttpResponse(), 1),
    ],
)
def test_records(route, browse, response, records):
    route(RecordRateThrottle, answer=lambda request: response())
    assert int(browse()["X-RateLimit-Remaining"]) == left("records") == 200 - records


@pytest.mark.parametrize("answer", [*BODIES.values(), lambda request: 1 / 0])
def test_a_slot_is_freed_however_the_response_ends(route, browse, answer):
    held = []
    route(
        throttle(ConcurrencyThrottle, max_in_flight=1), answer=lambda r: held.append(left("concurrency")) or answer(r)
    )
    assert 429 not in [browse().status_code for _ in range(3)]
    assert (held, left("concurrency")) == ([0, 0, 0], 1)


def test_a_slot_is_freed_when_an_exception_escapes_django(route, client, settings):
    settings.DEBUG_PROPAGATE_EXCEPTIONS = True
    route(throttle(ConcurrencyThrottle, max_in_flight=1), answer=lambda request: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        client.get("/")
    assert left("concurrency") == 1


def test_a_lease_runs_out_and_a_late_release_frees_nobody_else(route, client, clock, db):
    route(throttle(ConcurrencyThrottle, max_in_flight=1, lease=30, timer=clock), answer=BODIES["stream"])
    stuck = client.get("/")
    assert client.get("/")["Retry-After"] == "30"
    clock.now += 30
    second = client.get("/")
    stuck.close()
    assert (second.status_code, client.get("/").status_code) == (200, 429)
    second.close()


@pytest.mark.parametrize(
    "attributes", [{}, {"max_in_flight": 1, "lease": 0}, {"max_in_flight": 1, "algorithm": "gcra"}]
)
def test_concurrency_needs_sound_attributes(route, client, attributes):
    route(throttle(ConcurrencyThrottle, **attributes))
    with pytest.raises(ImproperlyConfigured, match=r"max_in_flight|algorithm"):
        client.get("/")


async def asgi_get(hang_up, send):
    scope = {
        "type": "http",
        "method": "GET",
        "path": "/",
        "headers": [(b"host", b"testserver")],
        "client": ("127.0.0.1", 1),
    }
    messages = [{"type": "http.request"}]

    async def receive():
        if messages:
            return messages.pop()
        await hang_up.wait()
        return {"type": "http.disconnect"}

    await get_asgi_application()(scope, receive, send)


@pytest.mark.parametrize("when", ["in the view", "in the stream"])
def test_a_hang_up_under_asgi_frees_the_slot(route, db, when):
    async def scenario():
        hang_up, loop, held = asyncio.Event(), asyncio.get_running_loop(), []

        def answer(request):
            if when == "in the view":
                loop.call_soon_threadsafe(hang_up.set)
                threading.Event().wait(0.1)
            held.append(left("concurrency"))
            return StreamingHttpResponse(async_chunks())

        async def send(message):
            if message.get("body"):
                hang_up.set()
                await asyncio.sleep(0.1)

        route(throttle(ConcurrencyThrottle, max_in_flight=1), answer=answer)
        await asyncio.create_task(asgi_get(hang_up, send))
        for _ in range(500):
            if left("concurrency"):
                break
            await asyncio.sleep(0.01)
        return held, left("concurrency")

    assert asyncio.run(scenario()) == ([0], 1)


def test_an_adrf_view_is_throttled_off_the_loop(serve, use_store, db, name):
    use_store("redis")
    threads = {"view": set(), "store": set()}

    def timer(self):
        threads["store"].add(threading.get_ident())
        return 1000

    class View(AsyncAPIView):
        throttle_classes = [throttle(rate="2/min", scope=name, counted_statuses=[200], timer=timer)]

        async def get(self, request):
            threads["view"].add(threading.get_ident())
            return Response(status=int(request.GET["s"]))

    serve(path("", View.as_view()))
    browse = Browser(asgi=True)
    assert [browse(f"/?s={status}").status_code for status in (200, 404, 200, 200)] == [200, 404, 200, 429]
    assert threads["store"]
    assert not threads["store"] & threads["view"]


def test_a_guard_runs_whatever_the_view_makes_of_an_anonymous_request(guarded, browse):
    guard = throttle(rate="1/min", before_auth=True)
    guarded(get_throttles=lambda self: [] if self.request.user.is_authenticated else [guard()])
    assert [browse(**login("wrong")).status_code for _ in range(2)] == [401, 429]
    guarded(guard, get_renderers=lambda self: self.request.user.renderers)
    assert browse("/?format=api", **login("wrong")).status_code == 429


def test_views_that_choose_their_throttles_are_not_disturbed(route, browse):
    throttle(before_auth=True)  # with one in the project, every such view is asked early

    def initial(self, request):
        self.classes = []
        APIView.initial(self, request)

    route(get_throttles=lambda self: self.classes, initial=initial)
    assert browse().status_code == 200
    route(get_throttles=lambda self: self.request.data.get("throttles", []))
    assert browse(method="post", data="{", content_type="application/json").status_code == 400
    assert browse(method="post", data={"file": io.BytesIO(b"x" * 3_000_000)}).status_code == 200


@pytest.mark.usefixtures("throttle_clock")
def test_an_early_refusal_needs_no_view_state_and_spares_the_transaction(route, browse, monkeypatch):
    def initial(self, request):
        self.tenant = "a"
        APIView.initial(self, request)

    def finalize_response(self, request, response):
        return self.tenant and APIView.finalize_response(self, request, response)

    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    route(throttle(rate="1/min", before_auth=True), initial=initial, finalize_response=finalize_response)
    assert [browse().get("Retry-After") for _ in range(2)] == [None, "60"]
    assert not connection.needs_rollback
