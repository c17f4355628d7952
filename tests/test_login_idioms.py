"""The login guard under code that projects commonly write."""

import django
import pytest
from django.contrib import auth
from django.contrib.auth.backends import ModelBackend
from django.core import checks
from django.http import HttpResponse
from django.test import RequestFactory
from django.urls import path
from django.views.debug import ExceptionReporter

from drf_throttles.login import LoginGuard

from .helpers import Browser
from .test_login import GUARD, MODEL, Backend, _guarded, answer, codes, lock, login, used  # noqa: F401

needs_async_auth = pytest.mark.skipif(django.VERSION < (5, 0), reason="needs Django's async authentication")


class NoSessions:
    def authenticate(self, request):
        return None


class Renaming(NoSessions):
    def get_user(self, user_id):
        user = ModelBackend().get_user(user_id)
        user.username = "renamed"
        return user


class OtherGuard(LoginGuard):
    pass


async def async_name(request):
    return HttpResponse((await request.auser()).username)


@pytest.mark.parametrize("page", ["sync", pytest.param("async", marks=needs_async_auth)])
@pytest.mark.parametrize(
    ("others", "name"),
    [
        ([MODEL], b"dana"),
        ([f"{__name__}.OtherGuard", f"{__name__}.NoSessions", f"{__name__}.Renaming", MODEL], b"renamed"),
    ],
)
def test_a_session_under_the_first_backend(serve, client, settings, django_user_model, page, others, name):
    def enter(request):
        auth.login(request, django_user_model.objects.get(), backend=settings.AUTHENTICATION_BACKENDS[0])
        return HttpResponse()

    settings.AUTHENTICATION_BACKENDS = [GUARD, *others]
    serve(path("", enter), path("sync", lambda request: HttpResponse(request.user.username)), path("async", async_name))
    client.get("/")
    assert client.get(f"/{page}").content == name
    django_user_model.objects.update(is_active=False)
    if others == [MODEL]:
        assert client.get(f"/{page}").content == b""


def test_it_has_no_get_user_where_no_later_backend_has(settings):
    settings.AUTHENTICATION_BACKENDS = [MODEL, GUARD, f"{__name__}.NoSessions"]
    assert [hasattr(LoginGuard(), name) for name in ("get_user", "aget_user", "has_perm")] == [False] * 3


@pytest.mark.parametrize("asgi", [False, True])
def test_a_name_that_is_tried_under_two_keywords(serve, asgi):
    def view(request):
        name, password = request.POST["username"], request.POST["password"]
        user = auth.authenticate(request, email=name, password=password)
        return answer(user or auth.authenticate(request, username=name, password=password))

    serve(path("own/", view))
    assert (codes(4, asgi=asgi), used()[0]) == ([401] * 4, 4)
    assert [login("dana", "right", f"192.0.2.{index}", asgi=asgi).status_code for index in range(7)] == [200] * 7
    assert used()[0] == 4


@pytest.mark.parametrize(
    ("calls", "count"),
    [
        ([{"email": "a"}, {"username": "a"}, {"phone": "a", "email": None}], 1),
        ([{"email": "a"}, {"email": "a"}], 2),
        ([{"email": "a"}, {"username": "a"}, {"email": "a"}], 2),
        ([{"email": "a"}, {"username": "A"}], 2),
        ([{"email": "a"}, {"username": "a", "password": "other"}], 2),
        ([{"email": "a", "code": "1"}, {"username": "a", "code": "2"}], 2),
        ([{"email": "a"}, {"email": "b"}, {"username": "a"}], 3),
        ([{"email": "a"}, {"username": "a", "phone": "b"}], 2),
        ([{}, {}], 2),
    ],
)
def test_any_other_call_is_a_new_attempt(serve, calls, count):
    def view(request):
        return answer(any(auth.authenticate(request, **{"password": "wrong", **call}) for call in calls))

    serve(path("own/", view))
    assert (codes(1), used()[1]) == ([401], count)


def test_a_refusal_that_the_view_swallows_holds_for_the_next_keyword(serve):
    def view(request):
        with pytest.raises(Exception, match="throttled"):
            auth.authenticate(request, email="dana", password="right")
        return answer(auth.authenticate(request, username="dana", password="right"))

    lock()
    serve(path("own/", view))
    assert (codes(1), "right" in Backend.checked) == ([429], False)


@needs_async_auth
@pytest.mark.parametrize("broken", ["pipeline.check.decide", "login.real_request"])
def test_an_error_report_hides_the_password(monkeypatch, broken):
    monkeypatch.setattr(f"drf_throttles.{broken}", lambda *args: 1 / 0)
    response = Browser(asgi=True)("/async/", "post", data={"username": "dana", "password": "hunter2"})
    frames = ExceptionReporter(RequestFactory().get("/"), *response.exc_info).get_traceback_frames()
    ours = [frame for frame in frames if "/drf_throttles/" in frame["filename"]]
    assert "aauthenticate" in [frame["function"] for frame in ours]
    assert [frame["function"] for frame in ours if "hunter2" in repr(list(frame["vars"]))] == []


def adds_headers(get_response):
    def respond(request):
        response = get_response(request)
        response["Access-Control-Allow-Origin"], response["Vary"] = "https://example.com", "Origin"
        response["Content-Security-Policy"], response["Content-Encoding"], response["ETag"] = "sandbox", "gzip", '"1"'
        response["Content-Length"] = "0"
        response.set_cookie("seen", "1")
        return response

    return respond


@pytest.mark.parametrize("asgi", [False, True])
def test_a_lost_refusal_keeps_the_headers_of_other_middleware(settings, asgi):
    settings.MIDDLEWARE = ["drf_throttles.middleware.ThrottleMiddleware", f"{__name__}.adds_headers"]
    lock()
    refusal = Browser(asgi)("/forgiving/?status=400", "post", data={"username": "dana", "password": "x"})
    assert (refusal.status_code, list(refusal.cookies), int(refusal["Retry-After"]) > 0) == (
        429,
        ["seen"],
        True,
    )
    del refusal["Retry-After"]
    assert dict(refusal.headers) == {
        "Content-Type": "application/json",
        "Vary": "Origin, Accept",
        "Access-Control-Allow-Origin": "https://example.com",
        "Content-Security-Policy": "sandbox",
    }


@pytest.mark.parametrize(
    ("backends", "expected"),
    [
        (["axes.backends.AxesStandaloneBackend", GUARD, MODEL], []),
        (["axes.backends.AxesBackend", GUARD, MODEL], []),
        (["axes.backends.AxesBackend", MODEL, GUARD], ["E011"]),
        (["axes.backends.Other", GUARD, MODEL], ["E011"]),
        (["axes.backends.AxesStandaloneBackend", GUARD], ["E013"]),
    ],
)
def test_django_axes_may_come_first(settings, backends, expected):
    settings.AUTHENTICATION_BACKENDS = backends
    assert [message.id.partition(".")[2] for message in checks.run_checks(tags=["drf_throttles"])] == expected


@pytest.mark.usefixtures("throttle_clock")
def test_the_page_at_a_login():
    lock()
    page = login(HTTP_ACCEPT="text/html").content.decode()
    assert "<h1>There have been too many wrong passwords.</h1><p>Try again in 5 minutes.</p>" in page
    assert login().json() == {"detail": "Request was throttled. Expected available in 300 seconds."}
