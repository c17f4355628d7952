"""Guards and meters under awkward requests: parallel, malformed, very large, or broken off."""

import asyncio
import base64
import io
import threading
from collections import Counter
from functools import partial

import django
import pytest
from django.core.asgi import get_asgi_application
from django.http import StreamingHttpResponse
from django.test import Client
from django.test.client import BOUNDARY, MULTIPART_CONTENT, encode_multipart
from django.urls import path
from django.utils.decorators import async_only_middleware
from rest_framework import serializers
from rest_framework.authentication import BasicAuthentication
from rest_framework.exceptions import AuthenticationFailed
from rest_framework.parsers import FileUploadParser
from rest_framework.response import Response

from drf_throttles import BandwidthRateThrottle, CombinedThrottle, ConcurrencyThrottle, peek, throttle_view
from drf_throttles.features import hook_errors
from drf_throttles.inspection import before_auth

from .helpers import Browser, in_threads, throttle, user, view_of

HERE = "127.0.0.1"
BIG = b"0123456789" * 300_000


@pytest.fixture(autouse=True)
def _nothing_logged_yet():
    hook_errors._log_once.cache_clear()
    before_auth._warn_once.cache_clear()


@pytest.fixture(params=["wsgi", "asgi"])
def browse(request, db):
    return Browser(request.param == "asgi")


@pytest.fixture
def add_middleware(settings):
    def add(function, first=False):
        name = f"{__name__}.{function.__name__}"
        settings.MIDDLEWARE = [name, *settings.MIDDLEWARE] if first else [*settings.MIDDLEWARE, name]

    return add


def logged(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "drf_throttles"]


def guess(password):
    header = "Basic " + base64.b64encode(f"u:{password}".encode()).decode()
    return Client().get("/", headers={"Authorization": header})


@pytest.fixture
def all_at_once(serve, use_store, name):
    """Send passwords so that none is answered until each has been admitted or refused."""

    def send(passwords, store, **options):
        everyone = [threading.Barrier(len(passwords))]

        class Password(BasicAuthentication):
            def authenticate_credentials(self, userid, password, request=None):
                for barrier in everyone:
                    barrier.wait(30)
                if password != "right":
                    raise AuthenticationFailed
                return user(1), None

        def work(index):
            status = guess(passwords[index]).status_code
            if status == 429:
                everyone[0].wait(30)
            return status

        use_store(store)
        guard = throttle(scope=name, rate="3/min", before_auth=True, ban_for=300, **options)
        serve(path("", view_of(guard, authentication_classes=[Password])))
        statuses = Counter(in_threads(len(passwords), work))
        everyone.clear()
        return statuses

    return send


BY_STATUS = {"counted_statuses": [401]}
BY_COST = {"get_final_cost": lambda self, request, response: int(response.status_code == 401)}


@pytest.mark.parametrize("store", ["locmem", "redis"])
@pytest.mark.parametrize("options", [BY_STATUS, BY_COST, {**BY_STATUS, "algorithm": "token_bucket"}])
def test_charges_in_flight_start_no_ban(all_at_once, store, options):
    assert all_at_once(["right"] * 10, store, **options) == {200: 3, 429: 7}
    assert guess("right").status_code == 200


@pytest.mark.parametrize("store", ["locmem", "redis"])
@pytest.mark.parametrize("options", [BY_STATUS, BY_COST])
def test_they_start_one_once_they_have_failed(all_at_once, store, options):
    assert all_at_once(["wrong"] * 10, store, **options) == {401: 3, 429: 7}
    assert int(guess("right")["Retry-After"]) > 250


def test_fewer_failures_than_the_limit_start_none(all_at_once):
    all_at_once(["right"] * 10, "locmem", **BY_STATUS)
    assert [guess(password).status_code for password in ("wrong", "wrong", "right")] == [401, 401, 200]


def lower_case(get_response):
    def respond(request):
        request.method = request.method.lower()
        return get_response(request)

    return respond


@pytest.mark.parametrize(("listed", "sent"), [("POST", "post"), ("post", "post"), ("GET", "head")])
@pytest.mark.parametrize(
    "make",
    [
        lambda **options: view_of(throttle(**options)),
        lambda **options: view_of(throttle(before_auth=True, **options)),
        lambda rate, **options: view_of(throttle(CombinedThrottle, throttles=[throttle(rate=rate)], **options)),
        lambda rate, **options: throttle_view(rate, **options)(lambda request: StreamingHttpResponse([])),
    ],
)
def test_a_method_in_lower_case_is_counted(serve, client, add_middleware, make, listed, sent):
    add_middleware(lower_case)
    serve(path("", make(rate="1/min", methods=[listed])))
    assert [getattr(client, sent)("/").status_code for _ in range(2)] == [200, 429]


class Credentials(serializers.Serializer):
    username = serializers.CharField()


def validate(self, request):
    Credentials(data=request.data).is_valid(raise_exception=True)
    return Response()


def by_name(self, request, view):
    return request.data.get("username").lower()


HOOKS = {
    "identity": {"get_identity": by_name},
    "identity, early": {"get_identity": by_name, "before_auth": True},
    "key, early": {"get_cache_key": by_name, "before_auth": True},
    "key, by status": {"get_cache_key": by_name, "counted_statuses": [400, 415]},
}
JSON, FORM = "application/json", "application/x-www-form-urlencoded"


@pytest.mark.parametrize("hooks", HOOKS)
@pytest.mark.parametrize(
    ("body", "kind", "status"),
    [
        *((body, JSON, 400) for body in ["[]", "{", "null", '"hunter2"', "7", "{}", '{"username": [1]}', b"\xff"]),
        ("<a/>", "text/xml", 415),
        ("junk", "multipart/form-data", 400),
        pytest.param("a=1&" * 2000, FORM, 400, id="too many fields"),
        pytest.param(b"a=" + BIG, FORM, 400, id="too large"),
    ],
)
def test_a_bad_body_is_counted_by_address_and_the_view_answers(serve, browse, caplog, hooks, body, kind, status):
    serve(path("", view_of(throttle(rate="2/min", **HOOKS[hooks]), post=validate)))
    assert [browse(method="post", data=body, content_type=kind).status_code for _ in range(3)] == [status, status, 429]
    assert browse(method="post", data={"username": "dana"}).status_code == 200
    (message,) = logged(caplog)
    assert "counted by address" in message
    assert "hunter2" not in message


def upload(name):
    file = io.BytesIO(BIG)
    file.name = "big.bin"
    return encode_multipart(BOUNDARY, {"file": file, "username": name})


def is_whole(self, request):
    with request.data["file"] as file:
        return Response(file.read() == BIG)


@pytest.mark.parametrize("method", ["POST", "PUT"])
@pytest.mark.parametrize("hooks", HOOKS)
def test_a_large_upload_is_counted_by_name_and_reaches_the_view_whole(serve, client, db, caplog, hooks, method):
    def send(name):
        return client.generic(method, "/", upload(name), MULTIPART_CONTENT)

    options = {**HOOKS[hooks], "counted_statuses": [200]}
    serve(path("", view_of(throttle(rate="1/min", **options), post=is_whole, put=is_whole)))
    assert [send("a").json(), send("b").json(), send("a").status_code, logged(caplog)] == [True, True, 429, []]


@pytest.mark.parametrize("post", [is_whole, lambda self, request: Response(request.stream.read() == BIG)])
def test_so_does_a_bare_file(serve, browse, post):
    guard = throttle(rate="1/min", before_auth=True, get_identity=lambda self, request, view: request.data["file"].name)
    serve(path("", view_of(guard, post=post, parser_classes=[FileUploadParser])))
    named = {"Content-Disposition": "attachment; filename=a"}
    send = partial(browse, method="post", data=BIG, content_type="image/png", headers=named)
    assert [send().json(), send().status_code] == [True, 429]


async def asgi(chunks=(), headers=(), send=None, hang_up=None):
    """One request to Django's real ASGI handler. Returns what was sent back."""
    sent = []
    messages = [{"type": "http.request", "body": chunk, "more_body": True} for chunk in chunks]
    messages.append({"type": "http.request"})
    headers = [(name.encode(), str(value).encode()) for name, value in [("host", "testserver"), *headers]]
    scope = {"type": "http", "method": "POST", "path": "/", "headers": headers, "client": (HERE, 1)}

    async def receive():
        if messages:
            return messages.pop(0)
        await (hang_up or asyncio.Event()).wait()
        return {"type": "http.disconnect"}

    async def note(message):
        sent.append(message)

    await asyncio.create_task(get_asgi_application()(scope, receive, send or note))
    return sent


def test_a_large_upload_under_a_real_asgi_handler(serve, db):
    serve(path("", view_of(throttle(rate="1/min", **HOOKS["identity, early"]), post=is_whole)))
    headers = [("content-type", MULTIPART_CONTENT), ("content-length", len(upload("a")))]
    assert asyncio.run(asgi([upload("a")], headers))[1]["body"] == b"true"
    assert peek("user", "a").used == 1


Guard = throttle(scope="guard", rate="2/min", before_auth=True)
Both = throttle(CombinedThrottle, throttles=[Guard, throttle(rate="9/min")])
BY_PLAN = {"free": [Guard]}


class Nobody(BasicAuthentication):
    def authenticate(self, request):
        raise AuthenticationFailed


@pytest.mark.parametrize(
    "attributes",
    [
        {"get_throttles": lambda self: [Guard()] if self.request.user.plan else []},
        {"get_throttles": lambda self: [Guard()] if self.request.data["grant"] else []},
        {"get_throttles": lambda self: [Both() if self.tenant else Guard()]},
        {"get_throttles": lambda self: [Both() if self.tenant else Guard()], "throttle_classes": [Guard]},
        {"get_throttles": lambda self: [cls() for cls in BY_PLAN[self.request.user.plan]]},
        {"get_throttles": lambda self: self.pick(), "pick": lambda self: [Guard()] * self.request.user.pk},
        {"throttle_classes": property(lambda self: [Guard] * self.request.user.pk)},
    ],
)
def test_a_guard_runs_though_get_throttles_raises(serve, browse, attributes):
    serve(path("", view_of(authentication_classes=[Nobody], **attributes)))
    assert [browse(method="post", data="{", content_type=JSON).status_code for _ in range(3)] == [401, 401, 429]


@pytest.mark.parametrize(("wanted", "last"), [(True, 429), (False, 200)])
def test_such_a_guard_is_charged_once_if_the_view_then_wants_it(serve, client, wanted, last):
    class Somebody(BasicAuthentication):
        def authenticate(self, request):
            return user(1), None

    choose = {"get_throttles": lambda self: [Both()] * self.request.user.pk * wanted}
    serve(path("", view_of(authentication_classes=[Somebody], **choose)))
    assert [client.get("/").status_code for _ in range(3)] == [200, 200, last]


def test_a_guard_that_cannot_be_found_is_reported(serve, browse, caplog):
    view = view_of(authentication_classes=[Nobody], get_throttles=lambda self: self.request.user.plan.throttles())
    serve(path("", view))
    assert [browse().status_code for _ in range(3)] == [401] * 3
    (message,) = logged(caplog)
    assert "View.get_throttles raised AttributeError before authentication" in message


class Moment:
    """The client hangs up when the response gets here."""

    hang_up = loop = None


@async_only_middleware
def slow_async(get_response):
    async def respond(request):
        response = await get_response(request)
        Moment.hang_up.set()
        await asyncio.sleep(5)
        return response

    return respond


def slow_sync(get_response):
    def respond(request):
        response = get_response(request)
        Moment.loop.call_soon_threadsafe(Moment.hang_up.set)
        threading.Event().wait(0.1)
        return response

    return respond


async def slow_chunks():
    Moment.hang_up.set()
    await asyncio.sleep(5)
    yield b"x"


async def stall(message):
    Moment.hang_up.set()
    await asyncio.sleep(5)


async def fail(message):
    raise ConnectionResetError


@pytest.mark.parametrize(
    ("middleware", "send"), [(None, None), (None, stall), (None, fail), (slow_async, None), (slow_sync, None)]
)
def test_a_hang_up_before_the_first_chunk_frees_the_slot(serve, db, add_middleware, middleware, send):
    if django.VERSION < (5, 0) and send is not fail:
        pytest.skip("Django 4.2 does not listen for a hang-up")

    def post(self, request):
        held.append(peek("concurrency", HERE).used)
        request.close()  # Django leaves the body's file open when `send` raises
        return StreamingHttpResponse(slow_chunks())

    async def scenario():
        Moment.hang_up, Moment.loop = asyncio.Event(), asyncio.get_running_loop()
        await asyncio.gather(asgi(send=send, hang_up=Moment.hang_up), return_exceptions=send is fail)

    held = []
    if middleware:
        add_middleware(middleware, first=True)
    serve(path("", view_of(throttle(ConcurrencyThrottle, max_in_flight=1), post=post)))
    asyncio.run(scenario())
    for thread in threading.enumerate():
        if thread.name == "drf-throttles":
            thread.join(5)
    assert (held, peek("concurrency", HERE).used) == ([1], 0)


def passing(get_response):
    return lambda request: get_response(request)


@pytest.mark.parametrize("middleware", [None, passing])
def test_the_slot_is_held_for_as_long_as_the_stream_runs(serve, db, add_middleware, middleware):
    async def chunks():
        for _ in range(2):
            await asyncio.sleep(0.02)
            yield b"%d" % peek("concurrency", HERE).used

    if middleware:
        add_middleware(middleware, first=True)
    slot = throttle(ConcurrencyThrottle, max_in_flight=1)
    serve(path("", view_of(slot, post=lambda self, request: StreamingHttpResponse(chunks()))))
    assert [message.get("body") for message in asyncio.run(asgi())][1:3] == [b"1", b"1"]
    assert peek("concurrency", HERE).used == 0


def reads_body(get_response):
    return lambda request: request.body and get_response(request)


def reads_form(get_response):
    return lambda request: request.POST and get_response(request)


def reads_stream(get_response):
    return lambda request: request.read(10) and get_response(request)


@pytest.mark.parametrize("middleware", [passing, reads_body, reads_form, reads_stream])
@pytest.mark.parametrize("length", [[], [("content-length", 1)]])
def test_a_chunked_upload_is_counted_whoever_has_read_it(serve, db, add_middleware, middleware, length):
    add_middleware(middleware, first=True)
    serve(path("", view_of(BandwidthRateThrottle, post=lambda self, request: Response())))
    assert asyncio.run(asgi([b"a=" + b"x" * 998] * 3, [("content-type", FORM), *length]))[0]["status"] == 200
    assert peek("bandwidth", HERE).used == 3000
