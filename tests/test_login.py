"""`LoginGuard`, through every kind of login."""

import base64
import io
import json
import logging
import subprocess
import sys
import threading
from collections import Counter
from datetime import timedelta
from types import SimpleNamespace

import pytest
from django.contrib import admin, auth
from django.contrib.auth.backends import ModelBackend
from django.core import checks
from django.core.exceptions import ImproperlyConfigured, PermissionDenied, ValidationError
from django.core.management import call_command
from django.http import HttpRequest, HttpResponse
from django.test import Client, RequestFactory
from django.urls import include, path
from rest_framework.authentication import BasicAuthentication
from rest_framework.authtoken.views import ObtainAuthToken
from rest_framework.exceptions import AuthenticationFailed
from rest_framework.permissions import IsAuthenticated
from rest_framework.response import Response
from rest_framework_simplejwt.views import TokenObtainPairView

from drf_throttles import decisions, peek, reset, signals, throttle_view
from drf_throttles.login import LoginGuard
from drf_throttles.testing import override_rates

from . import servers, setups
from .helpers import Browser, in_threads, throttle, view_of

GUARD, MODEL = "drf_throttles.login.LoginGuard", "django.contrib.auth.backends.ModelBackend"
HOME, AWAY = "198.51.100.1", "198.51.100.2"


class Backend(ModelBackend):
    """Notes each password that it is asked about, and may be made to misbehave."""

    checked = hook = None

    def authenticate(self, request, username=None, password=None, **others):
        self.checked.append(password)
        return Backend.hook(password) if Backend.hook else super().authenticate(request, username, password, **others)

    async def aauthenticate(self, request, **credentials):
        self.checked.append(credentials["password"])
        return await super().aauthenticate(request, **credentials)


class NicknameGuard(LoginGuard):
    name_keywords = ["nickname"]


def answer(user):
    return HttpResponse(status=200 if user else 401)


def own_login(request):
    return answer(auth.authenticate(request, **request.POST.dict()))


async def async_login(request):
    return answer(await auth.aauthenticate(request, **request.POST.dict()))


def forgiving(request):
    try:
        auth.authenticate(request, **request.POST.dict())
    except Exception:
        return HttpResponse(status=int(request.GET["status"]))
    return HttpResponse()


def basic_view(*classes, **attributes):
    return view_of(
        *classes, authentication_classes=[BasicAuthentication], permission_classes=[IsAuthenticated], **attributes
    )


def in_middleware(get_response):
    def respond(request):
        return own_login(request) if request.path == "/middleware/" else get_response(request)

    return respond


# Each door's status for a right password and for a wrong one.
DOORS = {
    "admin/login": (302, 200),
    "accounts/login": (302, 200),
    "api-auth/login": (302, 200),
    "token": (200, 400),
    "basic": (200, 401),
    "jwt": (200, 401),
    "own": (200, 401),
    "no-request": (200, 401),
    "other-request": (200, 401),
    "middleware": (200, 401),
    **({"async": (200, 401)} if hasattr(auth, "aauthenticate") else {}),
}


@pytest.fixture(autouse=True)
def _guarded(settings, serve, monkeypatch, db, tmp_path, django_user_model):
    monkeypatch.setattr(Backend, "checked", [])
    monkeypatch.setattr(Backend, "hook", None)
    (tmp_path / "registration").mkdir()
    (tmp_path / "registration/login.html").write_text("{{ form.errors }}")
    settings.TEMPLATES = [{**settings.TEMPLATES[0], "DIRS": [tmp_path]}]
    settings.SECRET_KEY = "long enough for a JWT's signature, and no secret"
    settings.AUTHENTICATION_BACKENDS = [GUARD, f"{__name__}.Backend"]
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.in_middleware"]
    django_user_model.objects.create_superuser("dana", "dana@example.com", "right")
    serve(
        path("admin/", admin.site.urls),
        path("accounts/", include("django.contrib.auth.urls")),
        path("api-auth/", include("rest_framework.urls")),
        path("token/", ObtainAuthToken.as_view()),
        path("basic/", basic_view()),
        path("jwt/", TokenObtainPairView.as_view(throttle_classes=[])),
        path("own/", own_login),
        path("no-request/", lambda request: answer(auth.authenticate(**request.POST.dict()))),
        path("other-request/", lambda request: answer(auth.authenticate(HttpRequest(), **request.POST.dict()))),
        path("async/", async_login),
        path("forgiving/", forgiving),
    )


def login(name="dana", password="wrong", address=AWAY, door="own", asgi=False, query="", **meta):
    basic = {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}
    options = {"data": {"username": name, "password": password}, "headers": basic if door == "basic" else {}}
    if asgi:
        return Browser(asgi=True)(f"/{door}/", "post", **options)
    return Client(raise_request_exception=False).post(f"/{door}/{query}", REMOTE_ADDR=address, **options, **meta)


def codes(count, *args, **kwargs):
    return [login(*args, **kwargs).status_code for _ in range(count)]


def lock(name="dana"):
    """Strangers use up the account's limit."""
    statuses = [login(name, address=f"203.0.113.{index}").status_code for index in range(6)]
    assert statuses[-1] == 429


def used(name="dana", address=AWAY):
    return peek("login_account", name).used, peek("login_address", address).used


@pytest.mark.parametrize("asgi", [False, True])
@pytest.mark.parametrize("door", DOORS)
@pytest.mark.usefixtures("throttle_clock")
def test_five_wrong_passwords_and_no_more(door, asgi, caplog):
    assert codes(5, door=door, asgi=asgi) == [DOORS[door][1]] * 5
    refusal = login(password="right", door=door, asgi=asgi)
    assert (refusal.status_code, refusal["Retry-After"], Backend.checked) == (429, "300", ["wrong"] * 5)
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []


@pytest.mark.parametrize("asgi", [False, True])
@pytest.mark.parametrize("door", DOORS)
def test_a_right_password_costs_nothing_and_makes_the_address_known(door, asgi):
    assert codes(7, "dana", "right", "127.0.0.1", door, asgi) == [DOORS[door][0]] * 7
    assert used(address="127.0.0.1") == (0, 0)
    lock()
    assert codes(1, "dana", "right", "127.0.0.1", door, asgi) + codes(1, "dana", "right", AWAY) == [DOORS[door][0], 429]


def test_all_doors_share_the_counters():
    assert [login(door=door).status_code for door in DOORS].count(429) == len(DOORS) - 5


def test_one_address_may_not_try_many_accounts_and_its_refusals_lock_nobody():
    assert [login(f"user{index}").status_code for index in range(11)] == [401] * 10 + [429]
    assert (codes(9), used()) == ([429] * 9, (0, 10))


def test_a_locked_account_costs_the_address_nothing():
    lock()
    assert (codes(11), used()) == ([429] * 11, (5, 0))


@pytest.mark.parametrize("name", ["DANA", "  dana\t", "\uff44ana", "\u3000Dana", "\U0001d403ana", "dana" + " " * 5000])
def test_every_way_of_writing_a_name_is_one_account(name):
    lock()
    assert codes(1, name) == [429]


@pytest.mark.parametrize("name", ["x" * 100_000, "\ud800", "%s{}\n", ["dana"], {"a": 1}, 7, "", None, "203.0.113.9"])
def test_any_name_is_counted_and_none_is_an_error(serve, client, name):
    Backend.hook = lambda password: None
    serve(path("", lambda request: answer(auth.authenticate(request, username=name, password="wrong"))))
    tried = [client.get("/").status_code for _ in range(11)]
    assert (tried.count(401), tried[-1]) == (5 if name else 10, 429)


def test_the_refusal_does_not_tell_whether_the_account_exists(throttle_clock):
    lock(), lock("nobody")
    for door in "token", "admin/login":
        real, unreal = (login(name, door=door) for name in ("dana", "nobody"))
        assert (real.content, dict(real.headers)) == (unreal.content, dict(unreal.headers))


def test_a_success_clears_no_failure():
    assert codes(4) + codes(1, "dana", "right", HOME) + codes(2) == [401] * 4 + [200, 401, 429]


def test_the_owner_of_another_spelling_gains_nothing(django_user_model):
    django_user_model.objects.create_user("Dana", password="mine")
    assert codes(1, "Dana", "mine") + codes(4) + codes(1, "Dana", "mine") == [200, 401, 401, 401, 401, 200]
    assert codes(2) == [401, 429]


def test_ones_own_name_beside_anothers_gains_nothing(client, django_user_model):
    def post(username, password):
        data = {"username": username, "email": "dana@example.com", "password": password}
        return client.post("/own/", data).status_code

    django_user_model.objects.create_user("eve", password="mine")
    assert [post("eve", "mine"), *(post(f"eve{index}", "wrong") for index in range(5))] == [200] + [401] * 5
    assert post("eve", "wrong") == 429


def raising(error):
    def hook(password):
        raise error

    return hook


@pytest.mark.parametrize("door", ["own", "token", "basic", "accounts/login", "forgiving"])
@pytest.mark.parametrize("error", [AuthenticationFailed(), ValidationError("No."), PermissionDenied(), OSError()])
def test_a_backend_that_raises_has_not_succeeded(door, error):
    Backend.hook = raising(error)
    assert 429 not in codes(5, "dana", "right", door=door, query="?status=200")
    Backend.hook = None
    assert (used(), codes(1, "dana", "right")) == ((5, 5), [429])


@pytest.mark.parametrize("get", [lambda self, request: Response(status=403), lambda self, request: 1 / 0])
def test_a_right_password_is_a_success_whatever_the_view_answers(serve, get):
    serve(path("basic/", basic_view(post=get)))
    assert (codes(1, "dana", "right", door="basic")[0] >= 403, used()) == (True, (0, 0))


@pytest.mark.parametrize("status", [400, 500])
def test_a_view_that_takes_the_refusal_for_an_error_still_answers_429(status):
    lock()
    assert codes(1, door="forgiving", query=f"?status={status}") == [429]


@pytest.mark.parametrize("options", [{}, {"ALL_OR_NOTHING": True}])
@pytest.mark.parametrize(("right", "wrong"), [(0, 5), (40, 32)])
def test_many_passwords_in_one_request(serve, client, settings, options, right, wrong):
    def batch(request):
        for password in ["right"] * right + ["wrong"] * 40:
            auth.authenticate(request, username="dana", password=password)

    settings.DRF_THROTTLES = options
    serve(path("", batch))
    assert [client.get("/").status_code for _ in range(2)] == [429, 429]
    assert Backend.checked == ["right"] * right + ["wrong"] * wrong


def test_a_failure_stays_one_though_a_throttle_then_refuses_the_request(serve, settings):
    settings.DRF_THROTTLES = {"ALL_OR_NOTHING": True}
    closed = throttle_view("0/min")(own_login)
    serve(path("own/", lambda request: own_login(request) and closed(request)))
    assert (codes(2), used()) == ([429, 429], (2, 2))


def test_a_known_address_has_a_counter_of_its_own(throttle_clock):
    assert codes(1, "dana", "right", HOME) + codes(1, "dana", "right", AWAY) == [200, 200]
    assert (codes(6, address=HOME), used(address=HOME)) == ([401] * 5 + [429], (0, 0))
    assert codes(1, "dana", "right", HOME) + codes(1, "dana", "right", AWAY) == [429, 200]
    throttle_clock.advance(300)
    assert codes(1, "dana", "right", HOME) == [200]


def test_a_known_address_skips_its_own_limit_for_that_name_only():
    login("dana", "right", HOME)
    assert [login(f"user{index}", address=HOME).status_code for index in range(11)][-1] == 429
    assert codes(1, "dana", "right", HOME) + codes(1, "DANA", "right", HOME) == [200, 429]


@pytest.mark.parametrize("store", ["locmem", "redis", "pymemcache"])
def test_an_address_is_known_for_30_days_from_its_last_login(throttle_clock, use_store, store):
    use_store(store)
    for days, status in (0, 200), (29, 200), (29, 200), (30, 429):
        throttle_clock.advance(timedelta(days=days))
        if days:
            lock()
        assert codes(1, "dana", "right", HOME) == [status]


def test_an_ipv6_client_is_its_network():
    login("dana", "right", "2001:db8::1")
    lock()
    assert codes(1, "dana", "right", "2001:db8::2") + codes(1, "dana", "right", "2001:db8:1::1") == [200, 429]


@pytest.mark.parametrize(("password", "status"), [("right", 200), ("wrong", 401)])
def test_a_known_address_may_have_32_attempts_in_flight(password, status):
    def hold(password):
        everyone.wait(30)
        return SimpleNamespace(is_authenticated=True, is_active=True) if password == "right" else None

    def work(index):
        code = login("dana", password, HOME, "basic").status_code
        if code == 429:
            everyone.wait(30)
        return code

    login("dana", "right", HOME)
    everyone, Backend.hook = threading.Barrier(40), hold
    assert Counter(in_threads(40, work)) == {status: 32, 429: 8}
    Backend.hook = None
    assert codes(1, "dana", "right", HOME) == [200 if password == "right" else 429]


@pytest.mark.parametrize(
    ("proxies", "peer", "header"),
    [(None, HOME, "203.0.113.200"), (2, HOME, "203.0.113.200"), (1, HOME, "junk"), (0, "", None)],
)
def test_a_peer_that_may_be_a_proxy_is_counted_and_never_known(drf_settings, proxies, peer, header):
    def meta(index=""):
        return {"HTTP_X_FORWARDED_FOR": f"{header[:-2]}{index}"} if header else {}

    drf_settings(NUM_PROXIES=proxies)
    assert codes(1, "dana", "right", peer, **meta()) == [200]
    lock()
    assert codes(1, "dana", "right", peer, **meta()) == [429]
    assert [login(f"user{index}", address=peer, **meta(index)).status_code for index in range(11)] == [401] * 10 + [429]


def test_behind_a_configured_proxy_the_client_is_known(drf_settings):
    drf_settings(NUM_PROXIES=1)
    login("dana", "right", HTTP_X_FORWARDED_FOR=HOME)
    lock()
    assert [login("dana", "right", HTTP_X_FORWARDED_FOR=who).status_code for who in (HOME, "192.0.2.1")] == [200, 429]


def test_the_command_unlocks_an_account_for_known_addresses_too(use_store, reset_throttles):
    def manage(*arguments):
        call_command("throttles", *arguments, "--json", stdout=(out := io.StringIO()), stderr=io.StringIO())
        return json.loads(out.getvalue())

    use_store("redis")
    login("dana", "right", HOME)
    for _ in range(2):
        lock()
        assert codes(6, address=HOME)[-1] == 429
        assert manage("show", "login_account", " Dana")["limits"][0]["allowed"] is False
        manage("reset", "login_account", "DANA")
        assert codes(1, "dana", "right", HOME) + codes(1) == [200, 401]
    (row,) = [row for row in manage("list") if row["view"] == GUARD]
    assert {each["scope"]: each["rate"] for each in row["throttles"]} == {
        "login_address": "10/min",
        "login_account": "5/5m",
    }


def test_a_reset_takes_a_user(django_user_model):
    lock()
    reset("login_account", django_user_model.objects.get())
    assert codes(1) == [401]


@pytest.mark.usefixtures("throttle_clock")
def test_the_rates_can_be_changed_or_turned_off():
    with override_rates(login_account="1/hour", login_address=None):
        assert [login().status_code, login()["Retry-After"]] == [401, "3600"]
        assert {login(f"user{index}").status_code for index in range(12)} == {401}
    with override_rates(login_account=None):
        assert codes(11) == [401] * 10 + [429]


def test_neither_name_nor_password_is_stored_logged_or_signalled(own_redis, use_store, caplog, monkeypatch):
    events = []
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda event, **kwargs: events.append(event), weak=False)
    use_store(setups.store(own_redis.url))
    caplog.set_level(logging.DEBUG)
    codes(2, "dana", "right", HOME), lock()
    seen = f"{own_redis('KEYS', '*')} {caplog.text} {[(event.identity, event.throttle.key) for event in events]}"
    assert [word for word in ("dana", "right", "wrong") if word in seen] == []
    assert ("login_account", "refused") in [(event.scope, event.outcome) for event in events]


def test_the_apis_own_quota_is_all_that_a_basic_client_sees(serve):
    def post(self, request):
        return Response([limit.scope for limit in decisions(request)])

    serve(path("basic/", basic_view(throttle(rate="100/min"), post=post)))
    responses = [login("dana", "right", door="basic") for _ in range(2)]
    assert [(r["X-RateLimit-Remaining"], r.json()) for r in responses] == [("99", ["user"]), ("98", ["user"])]


def test_a_refused_login_costs_no_calendar_quota(serve):
    serve(path("own/", throttle_view("100/calendar day", scope="day")(own_login)))
    assert (codes(7).count(429), peek("day", AWAY).used) == (2, 5)


@pytest.mark.parametrize(("policy", "last"), [("local", 429), ("allow", 401), ("deny", 503)])
@pytest.mark.parametrize("door", ["own", "basic", "middleware"])
def test_an_outage(use_store, policy, last, door):
    use_store(setups.store(f"redis://{servers.HOST}:{servers.free_port()}/0"), ON_STORE_ERROR=policy)
    assert codes(6, door=door)[-1] == last


@pytest.mark.parametrize("options", [{"ENABLED": False}, {"EXEMPT_NETWORKS": [AWAY]}])
def test_the_settings_that_turn_limits_off(settings, options):
    settings.DRF_THROTTLES = options
    assert codes(12) == [401] * 12


def test_it_stands_aside_outside_a_request_and_without_a_password(client, django_user_model):
    lock()
    assert (client.login(username="dana", password="right"), client.get("/admin/").status_code) == (True, 200)
    assert {client.post("/own/", {"username": "dana", "token": "x"}).status_code for _ in range(12)} == {401}
    client.force_login(django_user_model.objects.get())
    assert client.get("/admin/auth/user/").status_code == 200


def test_a_request_that_missed_the_middleware_is_an_error():
    with pytest.raises(ImproperlyConfigured, match="ThrottleMiddleware"):
        auth.authenticate(RequestFactory().post("/"), username="dana", password="right")
    assert Backend.checked == []


def test_a_subclass_may_name_its_own_keyword(settings, client):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.NicknameGuard", MODEL]
    assert [client.post("/no-request/", {"nickname": "d", "password": "x"}).status_code for _ in range(6)][-1] == 429


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"AUTHENTICATION_BACKENDS": [MODEL, GUARD]}, ["E011"]),
        ({"MIDDLEWARE": []}, ["E012"]),
        ({"AUTHENTICATION_BACKENDS": [GUARD]}, ["E013"]),
        ({"REST_FRAMEWORK": {}}, ["W016"]),
        ({"REST_FRAMEWORK": {"NUM_PROXIES": 0, "DEFAULT_THROTTLE_RATES": {"login_account": "5/x"}}}, ["E002"]),
        ({"AUTHENTICATION_BACKENDS": ["no.such.Backend", MODEL], "MIDDLEWARE": [], "REST_FRAMEWORK": {}}, []),
    ],
)
def test_the_checks(settings, changes, expected):
    for name, value in changes.items():
        setattr(settings, name, value)
    assert [message.id.partition(".")[2] for message in checks.run_checks(tags=["drf_throttles"])] == expected


@pytest.mark.slow
def test_allauth_and_a_user_model_that_logs_in_by_email():
    done = subprocess.run(
        [sys.executable, "-m", "tests.email_project"], cwd=servers.ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "/accounts/login/": [302, 200, 200, 200, 200, 200, 429, 302],
        "/admin/login/": [302, 200, 200, 200, 200, 200, 429, 302],
        "/jwt/": [200, 401, 401, 401, 401, 401, 429, 200],
    }
