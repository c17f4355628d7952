"""The names, signatures and commands that release 1.1 added. More may be added; none may go."""

import configparser
import inspect
import json
import pickle
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest
import redis
from django.contrib.admin import AdminSite
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from django.urls import path, reverse
from rest_framework import throttling as drf
from rest_framework.decorators import api_view
from rest_framework.views import APIView

import drf_throttles
from drf_throttles import Limiter, Rate, ScopedRateThrottle, per_calendar, per_min, signals, throttle_view
from drf_throttles.console import admin, overrides
from drf_throttles.login import LoginGuard
from drf_throttles.views import UsageView, exception_handler

from .. import servers, setups
from ..helpers import call, statuses, throttle, user, view_of
from .test_interface import HOMES as HOMES_1_0
from .test_interface import SCOPES, breaks, check_ids, command

HOMES = {
    "engine.rates": f"{HOMES_1_0['rates']} per_calendar",
    "engine.decision": "Decision",
    "engine.errors": "RateLimitExceeded StoreUnavailable",
    "engine.rules": "EXEMPTED",
    "limiter.limiters": "AsyncLimiter Limiter",
    "inspection.operations": "peek reset",
    "inspection.usage": "decisions usage",
    "decorators": "throttle_view",
}
EXPORTS = {
    "": "decisions per_calendar throttle_view usage",
    ".signals": "threshold_reached",
    ".login": "LoginGuard",
    ".views": "UsageView exception_handler",
    ".console.overrides": "EVERYONE block exempt lift set_rate",
    ".console.admin": "register",
}


@pytest.mark.parametrize("module", EXPORTS)
def test_exports(module):
    found = import_module(f"drf_throttles{module}")
    for name in EXPORTS[module].split():
        assert name in found.__all__
        assert hasattr(found, name)


@pytest.mark.parametrize("home", HOMES)
def test_a_name_is_still_importable_from_where_it_was_defined(home):
    for name in HOMES[home].split():
        assert getattr(import_module(f"drf_throttles.{home}"), name) is getattr(drf_throttles, name)


@pytest.mark.parametrize("home", ["limiter.limiters", "inspection.operations", "inspection.usage", "login", "views"])
@pytest.mark.slow
def test_such_a_path_works_as_the_first_import(home):
    # Importing the package imports the engine's paths, which need no Django settings. Nor does the limiter's.
    setup = "" if home == "limiter.limiters" else "from django.conf import settings; settings.configure(); "
    code = f"{setup}import drf_throttles.{home}"
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], cwd=servers.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


OVERRIDE = "who, *, scope=None, expires=None, reason=''"
SIGNATURES = {
    ":per_calendar": "unit, limit, *, start=None, zone=None",
    ":decisions": "request",
    ":usage": "request, throttles=None, scopes=()",
    ":peek": "scope, identity=..., *, rate=None, key=None",
    ":reset": "scope, identity=..., *, rate=None, key=None",
    ":throttle_view": "*limits, scope=None, cost=None, methods=None, **options",
    ".login:LoginGuard": "",
    ".login:LoginGuard.authenticate": "self, request, **credentials",
    ".login:LoginGuard.aauthenticate": "self, request, **credentials",
    ".views:UsageView.get": "self, request, *args, **kwargs",
    ".views:UsageView.get_serializer": "self, *args, **kwargs",
    ".views:exception_handler": "exc, context",
    ".middleware:ThrottleMiddleware.process_exception": "self, request, error",
    ".signals:Event": "*, outcome, store, identity=None, threshold=None",
    ".console.overrides:block": OVERRIDE,
    ".console.overrides:exempt": OVERRIDE,
    ".console.overrides:set_rate": "who, rate, *, scope, expires=None, reason=''",
    ".console.overrides:lift": "who, *, scope=None, only=None",
    ".console.admin:register": "site",
}


def test_signatures():
    found = {name: breaks(text, resolve_name(f"drf_throttles{name}")) for name, text in SIGNATURES.items()}
    assert {name: broken for name, broken in found.items() if broken} == {}


def test_the_outbound_clients_keywords():
    middleware = resolve_name("drf_throttles.clients.aiohttp:ThrottleMiddleware")
    assert middleware(None, key="api", timeout=5, follow_quota=True, max_pause=3600)


def test_classes_attributes():
    assert {getattr(drf_throttles, name).alert_at for name in [*SCOPES, "CombinedThrottle"]} == {None}
    assert tuple(LoginGuard.name_keywords) == ("username", "email", "phone", "login")
    assert inspect.iscoroutinefunction(LoginGuard.aauthenticate)
    assert not hasattr(LoginGuard, "get_user")  # or `force_login` would choose it
    assert issubclass(UsageView, APIView)
    assert (UsageView.throttles, tuple(UsageView.scopes), tuple(UsageView.throttle_classes)) == (None, (), ())


def test_a_rates_and_a_decisions_attributes(clock):
    quota = per_calendar("month", 5)
    assert (per_min(1).calendar, quota.calendar is None, quota) == (None, False, Rate.parse("5/calendar month"))
    decision = Limiter([per_min(2), quota], clock=clock).hit()
    assert (decision.used, decision.rate, decision.scope, decision.degraded) == (1, per_min(2), None, False)
    assert [(limit.rate, limit.remaining) for limit in decision.limits] == [(per_min(2), 1), (quota, 4)]


def test_a_released_pickle_of_a_calendar_rate_loads():
    data = (
        b"\x80\x02cdrf_throttles.rates\nRate\nq\x00)\x81q\x01}q\x02(X\x05\x00\x00\x00limitq\x03K\x05"
        b"X\x06\x00\x00\x00expireq\x04\x8a\x05\x00\xc8~\x9a\x00X\x05\x00\x00\x00burstq\x05K\x05"
        b"X\x08\x00\x00\x00calendarq\x06cdrf_throttles.engine.calendars\nCalendar\nq\x07X\x05\x00\x00\x00monthq\x08N"
        b"X\x0c\x00\x00\x00Europe/Parisq\t\x87q\n\x81q\x0bub."
    )
    assert pickle.loads(data) == per_calendar("month", 5, zone="Europe/Paris")


def test_what_an_alert_and_its_request_hold():
    events = []

    def receiver(sender, event, **kwargs):
        events.append((sender, event))

    cls = throttle(rate="2/min", alert_at=[0.5])
    signals.threshold_reached.connect(receiver)
    try:
        call(view_of(cls), user(7))
    finally:
        signals.threshold_reached.disconnect(receiver)
    ((sender, event),) = events
    assert (sender, event.outcome, event.threshold, event.scope, event.identity) == (cls, "threshold", 0.5, "user", "7")
    for (decision,) in drf_throttles.decisions(event.request), drf_throttles.usage(event.request, [cls]):
        assert (decision.scope, decision.used, decision.rate) == ("user", 1, per_min(2))


def test_the_fields_of_usage_and_of_a_refusal(clock):
    cls = throttle(rate="1/min", timer=clock)
    view = view_of(cls, get_exception_handler=lambda self: exception_handler)
    call(view, user(7))
    refusal, usage = call(view, user(7)), call(UsageView.as_view(throttles=[cls]), user(7))
    limit = {"scope": "user", "rate": "1/min", "limit": 1, "used": 1, "remaining": 0, "reset": clock.now + 60}
    for response in refusal, usage:
        assert [each.items() >= limit.items() for each in response.data["limits"]] == [True]
    problem = {
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "Quota exceeded",
        "status": 429,
        "detail": "Request was throttled. Expected available in 60 seconds.",
        "violated-policies": ["user"],
    }
    assert refusal.data.items() >= problem.items()
    assert refusal.render()["Content-Type"] == "application/problem+json"


@pytest.mark.parametrize(("setting", "default"), [("ALL_OR_NOTHING", False), ("TOP_CLIENTS", True)])
def test_a_setting_is_known_and_read(settings, setting, default):
    view = view_of(throttle(rate="1/min"))
    settings.DRF_THROTTLES = {setting: default}
    assert statuses(view, 2) == [200, 429]
    settings.DRF_THROTTLES = {setting: object()}
    with pytest.raises(ImproperlyConfigured, match=setting):
        call(view)


@pytest.mark.parametrize(
    ("code", "view"),
    [
        ("E010", lambda: api_view()(throttle_view("1/min")(lambda request: None))),
        ("W012", lambda: view_of(throttle(ScopedRateThrottle, scope="uploads"))),
        ("W013", lambda: view_of(throttle(headers=lambda self: {}))),
        ("W014", lambda: view_of(throttle(rate="5/calendar day"), drf.AnonRateThrottle)),
        ("W015", lambda: view_of(throttle(rate="5/day"))),
    ],
)
def test_check_ids_for_views(serve, settings, code, view):
    settings.MIDDLEWARE = []
    serve(path("", view()))
    assert f"drf_throttles.{code}" in check_ids()


GUARD, MODEL = "drf_throttles.login.LoginGuard", "django.contrib.auth.backends.ModelBackend"


@pytest.mark.parametrize(
    ("code", "backends"),
    [("E011", [MODEL, GUARD]), ("E012", [GUARD, MODEL]), ("E013", [GUARD]), ("W016", [GUARD, MODEL])],
)
def test_check_ids_for_the_login_guard(settings, drf_settings, code, backends):
    settings.AUTHENTICATION_BACKENDS, settings.MIDDLEWARE = backends, []
    drf_settings(NUM_PROXIES=None)
    assert f"drf_throttles.{code}" in check_ids()


class OwnClient(redis.Redis):
    def execute_command(self, *args, **options):
        return super().execute_command(*args, **options)


def test_check_ids_for_redis(use_store, own_redis):
    for code, rules, options in [
        ("E020", ">secret ~pages:* +@all", {}),
        ("W020", ">secret ~* +@all -@scripting", {}),
        ("W021", ">secret ~* +@all -time", {}),
        ("W022", ">secret ~* +@all", {"REDIS_CLIENT_CLASS": f"{__name__}.OwnClient"}),
        ("W023", ">another ~* +@all", {}),
    ]:
        own_redis("ACL", "SETUSER", code, "on", *rules.split())
        use_store(setups.cache(setups.DJANGO_REDIS, own_redis.url.replace("://", f"://{code}:secret@"), **options))
        assert f"drf_throttles.{code}" in check_ids()


def test_show_and_reset_take_a_key(serve, use_store, name):
    use_store("files")
    view = view_of(throttle(scope=name, rate="1/min", get_cache_key=lambda self, request, view: "own"))
    serve(path("", view))
    call(view)
    assert json.loads(command("show", name, "--key", "own", "--json"))["limits"][0]["remaining"] == 0
    assert json.loads(command("reset", name, "--key", "own", "--json"))["limits"][0]["remaining"] == 1


def test_the_consoles_commands(db):
    def report(line):
        return json.loads(command(*line.split(), "--json"))

    dana = User.objects.create_user("dana")
    block = report("block 203.0.113.7 --for 1h --reason scraping")
    expected = {"action": "block", "kind": "network", "target": "203.0.113.7", "reason": "scraping"}
    assert block.items() >= {**expected, "user": None, "scope": None, "rate": None}.items()
    assert block["expires"]
    rate = report("set-rate --user dana 1000/min --scope user")
    expected = {"action": "rate", "kind": "user", "target": str(dana.pk), "user": "dana", "expires": None}
    assert rate.items() >= {**expected, "scope": "user", "rate": "1000/min"}.items()
    exemption = report("exempt everyone --scope anon")
    assert exemption.items() >= {"action": "exempt", "kind": "everyone", "target": ""}.items()
    assert report("overrides") == [block, rate, exemption]
    assert report("overrides --scope user") == [block, rate]
    assert report("lift --user dana --only block") == []
    assert report("lift 203.0.113.7") == [block]
    # The fields of a row are held by the test of the console's tables.
    assert report("top --for 24h --top 50 --scope user").items() >= {"heaviest": [], "most_refused": []}.items()


def test_what_an_override_holds(db):
    made = overrides.set_rate("203.0.113.7", "9/min", scope="user", reason="paid")
    expected = {"kind": "network", "target": "203.0.113.7", "scope": "user", "action": "rate", "rate": "9/min"}
    assert vars(made).items() >= {**expected, "expires": None, "reason": "paid"}.items()
    assert [lifted.target for lifted in overrides.lift("203.0.113.7")] == ["203.0.113.7"]


def test_the_consoles_pages_join_another_admin_site(serve):
    admin.register(site := AdminSite(name="ops"))
    serve(path("", site.urls))
    assert reverse("ops:drf_throttles_console_figures_changelist") == "/drf_throttles_console/figures/"
    assert reverse("ops:drf_throttles_console_override_changelist") == "/drf_throttles_console/override/"


@pytest.fixture
def log(tmp_path):
    line = '203.0.113.7 - - [01/Mar/2026:00:00:00 +0000] "GET /contacts HTTP/1.1" 200 2\n'
    (tmp_path / "access.log").write_text(line * 3)
    return str(tmp_path / "access.log")


def test_the_drf_throttles_command(log, tmp_path):
    setup = configparser.ConfigParser()
    setup.read(servers.ROOT / "setup.cfg")
    assert "drf-throttles = drf_throttles.__main__:main" in setup["options.entry_points"]["console_scripts"]

    options = "--rate 2/min --suggest min --algorithm sliding_log --path /contacts --method GET --by address"
    options += " --proxies 0 --zone UTC --top 5 --json"
    layout = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'
    words = ["replay", log, *options.split(), "--format", layout, "--html", tmp_path / "report.html"]
    done = subprocess.run([sys.executable, "-m", "drf_throttles", *words], cwd=servers.ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    suggested = {"99": 3, "99.9": 3, "100": 3}
    assert report.items() >= {"requests": 3, "skipped": 0, "clients": 1, "suggested": suggested}.items()
    (rate,) = report["rates"]
    assert rate.items() >= {"rate": "2/min", "refused": 1, "clients_refused": 1}.items()
    assert rate["top"][0].items() >= {"client": "203.0.113.7", "requests": 3, "refused": 1}.items()
    assert (tmp_path / "report.html").exists()


def test_the_replay_command_of_a_project(serve, log):
    serve(path("contacts", view_of(throttle(rate="1/min"))))
    (rate,) = json.loads(command("replay", log, "--json"))["rates"]
    assert rate.items() >= {"scope": "user", "rate": "1/min", "refused": 2}.items()
