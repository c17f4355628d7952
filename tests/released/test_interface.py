"""The names, signatures and commands of release 1.0. More may be added; none may go."""

import inspect
import io
import json
import pickle
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.db import connections
from django.urls import path
from prometheus_client import CollectorRegistry
from rest_framework import throttling as drf

import drf_throttles
from drf_throttles import EXEMPTED, Limiter, RateLimitExceeded, ScopedRateThrottle, per_min, prometheus, signals

from ..helpers import call, statuses, throttle, user, view_of
from ..servers import ROOT

# Where each name was defined, which is the path that an editor's auto-import writes.
HOMES = {
    "rates": "Rate parse_rates per_day per_duration per_hour per_min per_sec per_week",
    "decision": "Decision",
    "errors": "RateLimitExceeded StoreUnavailable",
    "limiter": "AsyncLimiter Limiter",
    "decorators": "throttle_options",
    "operations": "peek reset",
    "rules": "EXEMPTED",
    "throttling.base": "BaseThrottle SimpleRateThrottle",
    "throttling.classes": "AnonRateThrottle BurstRateThrottle CredentialRateThrottle GlobalRateThrottle "
    "ScopedRateThrottle SustainedRateThrottle UserRateThrottle",
    "throttling.combined": "BurstSustainedRateThrottle CombinedThrottle",
    "throttling.metered": "BandwidthRateThrottle ConcurrencyThrottle RecordRateThrottle",
}
EXPORTS = {
    "": " ".join(HOMES.values()),
    ".throttling": " ".join(names for home, names in HOMES.items() if home.startswith("throttling.")),
    ".middleware": "ThrottleMiddleware",
    ".signals": "Event decided store_down store_up",
    ".testing": "Clock freeze_clock override_rates reset_limits",
    ".prometheus": "install",
    ".openapi": "AutoSchema",
    ".clients.aiohttp": "ThrottleMiddleware",
    ".clients.httpx": "throttle",
    ".clients.requests": "throttle",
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


@pytest.mark.parametrize("home", HOMES)
@pytest.mark.slow
def test_such_a_path_works_as_the_first_import(home):
    # The limiter and its parts need no Django settings.
    needs_django = home.startswith(("throttling.", "operations"))
    setup = "from django.conf import settings; settings.configure(); " * needs_django
    name = HOMES[home].split()[0]
    code = f"{setup}import drf_throttles.{home}; drf_throttles.{home}.{name}; from drf_throttles.{home} import {name}"
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


LIMITER = "rate, store=None, *, name=None, algorithm=None, clock=None, on_store_error='local', store_timeout=0.5"
LIMITER_METHODS = {
    "hit": "self, key=None, cost=1, *, context=None",
    "peek": "self, key=None, cost=1, *, context=None",
    "refund": "self, decision, cost=None",
    "reset": "self, key=None, *, context=None",
    "acquire": "self, key=None, cost=1, *, timeout=None, context=None",
    "limit": "self, key=None, cost=1, *, timeout=None, context=None",
}
THROTTLE_METHODS = {
    "allow_request": "self, request, view",
    "get_ident": "self, request",
    "wait": "self",
}
RATE_THROTTLE_METHODS = {
    "get_identity": "self, request, view",
    "get_cache_key": "self, request, view",
    "get_cost": "self, request, view",
    "get_final_cost": "self, request, response",
    "get_rate": "self",
    "parse_rate": "self, rate",
    "throttle_success": "self",
    "throttle_failure": "self",
}
SCOPES = {
    "SimpleRateThrottle": None,
    "AnonRateThrottle": "anon",
    "UserRateThrottle": "user",
    "ScopedRateThrottle": None,
    "BurstRateThrottle": "burst",
    "SustainedRateThrottle": "sustained",
    "CredentialRateThrottle": "credential",
    "GlobalRateThrottle": "global",
    "BandwidthRateThrottle": "bandwidth",
    "RecordRateThrottle": "records",
    "ConcurrencyThrottle": "concurrency",
}
THROTTLES = EXPORTS[".throttling"].split()
SIGNATURES = {
    ":Rate": "limit=None, *, milliseconds=0, seconds=0, minutes=0, hours=0, days=0, weeks=0, burst=None",
    ":Rate.parse": "text",
    ":parse_rates": "text",
    **{f":per_{unit}": "limit, burst=None" for unit in ("sec", "min", "hour", "day", "week")},
    ":per_duration": "duration, limit, burst=None",
    ":RateLimitExceeded": "decision",
    ":peek": "scope, identity, *, rate=None",
    ":reset": "scope, identity, *, rate=None",
    ":throttle_options": "*, scope=None, cost=None",
    ":Limiter": LIMITER,
    ":AsyncLimiter": LIMITER,
    **{f":{cls}.{name}": text for cls in ("Limiter", "AsyncLimiter") for name, text in LIMITER_METHODS.items()},
    **{f":{cls}": "" for cls in THROTTLES},
    **{f":{cls}.{name}": text for cls in THROTTLES for name, text in THROTTLE_METHODS.items()},
    **{f":{cls}.{name}": text for cls in SCOPES for name, text in RATE_THROTTLE_METHODS.items()},
    ".middleware:ThrottleMiddleware": "get_response",
    ".middleware:ThrottleMiddleware.__call__": "self, request",
    ".middleware:ThrottleMiddleware.process_view": "self, request, callback, args, kwargs",
    ".signals:Event": "*, outcome, store, scope=None, decision=None, throttle=None, "
    "request=None, view=None, error=None",
    ".testing:Clock.advance": "self, by",
    ".testing:freeze_clock": "at=None",
    ".testing:override_rates": "rates=None, /, **more",
    ".testing:reset_limits": "",
    ".prometheus:install": "registry=resolve_name('prometheus_client:REGISTRY')",
    ".openapi:AutoSchema.get_operation": "self, *args, **kwargs",
    ".clients.aiohttp:ThrottleMiddleware": "rate, **options",
    ".clients.aiohttp:ThrottleMiddleware.__call__": "self, request, handler",
    ".clients.httpx:throttle": "client, rate, **options",
    ".clients.requests:throttle": "session, rate, **options",
}


def breaks(released, function):
    """The parameters through which a call written for the `released` signature could now go wrong."""
    then = inspect.signature(eval(f"lambda {released}: None")).parameters
    now = inspect.signature(function).parameters
    broken = [name for name in now.keys() - then.keys() if is_required(now[name])]
    for position, old in enumerate(then.values()):
        new = now.get(old.name)
        if old.kind in (old.VAR_POSITIONAL, old.VAR_KEYWORD):
            kept = any(each.kind is old.kind for each in now.values())
        else:
            kept = (
                new is not None
                and new.kind in (old.kind, old.POSITIONAL_OR_KEYWORD)
                and (old.kind is old.KEYWORD_ONLY or list(now).index(old.name) == position)
                and (is_required(old) or new.default == old.default)
            )
        if not kept:
            broken.append(old.name)
    return broken


def is_required(parameter):
    variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not variadic


def test_signatures():
    found = {name: breaks(text, resolve_name(f"drf_throttles{name}")) for name, text in SIGNATURES.items()}
    assert {name: broken for name, broken in found.items() if broken} == {}


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, []),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, new: None, ["new", "c"]),
        (lambda a, /, *, b=1, c=2: None, ["a", "b"]),
    ],
)
def test_what_breaks_a_signature(function, broken):
    assert breaks("a, b=1, *, c=2", function) == broken


def test_what_is_awaited():
    for name in LIMITER_METHODS:
        assert not inspect.iscoroutinefunction(getattr(Limiter, name))
        assert inspect.iscoroutinefunction(getattr(drf_throttles.AsyncLimiter, name)) is (name != "limit")


OPTIONS = {
    "algorithm": None,
    "cost": 1,
    "methods": None,
    "headers": None,
    "shadow": False,
    "ban_for": None,
    "on_store_error": None,
    "counted_statuses": None,
    "before_auth": False,
}


@pytest.mark.parametrize("name", SCOPES)
def test_a_rate_throttles_attributes(name):
    cls = getattr(drf_throttles, name)
    expected = {**OPTIONS, "scope": SCOPES[name], "cache_format": "throttle_%(scope)s_%(ident)s"}
    if name == "ConcurrencyThrottle":
        expected.update(algorithm="sliding_log", max_in_flight=None, lease=60)
    assert {attribute: getattr(cls, attribute) for attribute in expected} == expected
    assert all(hasattr(cls, attribute) for attribute in ("cache", "timer", "THROTTLE_RATES", "history", "decision"))
    assert issubclass(cls, drf_throttles.SimpleRateThrottle)
    assert issubclass(cls, drf_throttles.BaseThrottle)
    assert issubclass(cls, getattr(drf, name, drf.SimpleRateThrottle))


def test_other_classes_attributes():
    combined, pair = drf_throttles.CombinedThrottle, drf_throttles.BurstSustainedRateThrottle
    assert {getattr(combined, name) for name in [*OPTIONS, "cache", "timer", "THROTTLE_RATES"]} == {None}
    assert (combined.throttles, hasattr(combined, "decision"), issubclass(pair, combined)) == ((), True, True)
    assert pair.throttles == (drf_throttles.BurstRateThrottle, drf_throttles.SustainedRateThrottle)
    assert ScopedRateThrottle.scope_attr == "throttle_scope"
    middleware = resolve_name("drf_throttles.middleware:ThrottleMiddleware")
    assert middleware.sync_capable and middleware.async_capable
    testing = import_module("drf_throttles.testing")
    assert all(hasattr(testing, fixture) for fixture in ("reset_throttles", "throttle_rates", "throttle_clock"))
    with testing.reset_limits(), testing.freeze_clock(5) as clock:
        assert isinstance(clock, testing.Clock) and clock.now == 5


def test_a_rates_attributes():
    rate = per_min(120, burst=3)
    assert (rate.limit, rate.expire, rate.burst, rate.unlimited, rate.is_subsecond) == (120, 60_000, 3, False, False)
    assert (rate.rps, rate.rpm, rate.rph, rate.rpd) == (2, 120, 7200, 172_800)


def fields(decision):
    return decision.allowed, decision.limit, decision.remaining, decision.reset_after, decision.retry_after


def test_a_decisions_attributes(clock):
    limiter = Limiter("1/min", clock=clock)
    first, second = limiter.hit(), limiter.hit()
    assert isinstance(first, drf_throttles.Decision)
    assert (bool(first), fields(first)) == (True, (True, 1, 0, 60, 0))
    assert (bool(second), fields(second)) == (False, (False, 1, 0, 60, 60))
    assert fields(pickle.loads(pickle.dumps(RateLimitExceeded(second))).decision) == fields(second)


def test_what_a_throttle_and_its_event_hold_after_a_request(clock):
    events = []

    def receiver(event, **kwargs):
        events.append(event)

    signals.decided.connect(receiver)
    try:
        call(view_of(throttle(rate="3/min", timer=clock)), user(7))
    finally:
        signals.decided.disconnect(receiver)
    (event,) = events
    assert (event.outcome, event.scope, event.error, event.request.user.pk) == ("allowed", "user", None, 7)
    assert event.store and event.view.request is event.request
    seen = event.throttle
    assert (seen.rate, seen.num_requests, seen.duration, seen.key) == ("3/min", 3, 60, "throttle_user_7")
    assert (seen.now, seen.history) == (clock.now, [clock.now])
    assert fields(seen.decision) == fields(event.decision) == (True, 3, 2, 60, 0)


@pytest.mark.parametrize(
    ("data", "value"),
    [
        (
            b"\x80\x02cdrf_throttles.rates\nRate\nq\x00)\x81q\x01}q\x02(X\x05\x00\x00\x00limitq\x03K\x05"
            b"X\x06\x00\x00\x00expireq\x04M`\xeaX\x05\x00\x00\x00burstq\x05K\x03ub.",
            per_min(5, burst=3),
        ),
        (
            b"\x80\x04\x95H\x00\x00\x00\x00\x00\x00\x00\x8c\x13drf_throttles.rates\x94\x8c\x04Rate\x94\x93\x94)\x81"
            b"\x94}\x94(\x8c\x05limit\x94K\x05\x8c\x06expire\x94M`\xea\x8c\x05burst\x94K\x03ub.",
            per_min(5, burst=3),
        ),
        (b"\x80\x02cdrf_throttles.rules\nExempted\nq\x00X\x08\x00\x00\x00EXEMPTEDq\x01\x85q\x02Rq\x03.", EXEMPTED),
        (
            b"\x80\x04\x953\x00\x00\x00\x00\x00\x00\x00\x8c\x13drf_throttles.rules\x94\x8c\x08Exempted\x94\x93\x94"
            b"\x8c\x08EXEMPTED\x94\x85\x94R\x94.",
            EXEMPTED,
        ),
    ],
    ids=["rate-2", "rate-4", "exempted-2", "exempted-4"],
)
def test_released_pickles_load_and_work(data, value):
    loaded = pickle.loads(data)
    assert (loaded, hash(loaded), str(loaded)) == (value, hash(value), str(value))
    assert Limiter(loaded).hit().remaining == Limiter(value).hit().remaining


SETTINGS = {
    "ENABLED": True,
    "CACHE": "default",
    "STORE": None,
    "ALGORITHM": "sliding_log",
    "HEADERS": ["x-ratelimit"],
    "TRUSTED_PROXIES": [],
    "CLIENT_IP_HEADER": "X-Forwarded-For",
    "IPV6_PREFIX": 64,
    "EXEMPT_NETWORKS": [],
    "ON_STORE_ERROR": "local",
    "STORE_TIMEOUT": 0.5,
    "DENY_CACHE": 0,
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_setting_is_known_and_read(settings, setting):
    view = view_of(throttle(rate="1/min"))
    settings.DRF_THROTTLES = {setting: SETTINGS[setting]}
    assert statuses(view, 2) == [200, 429]
    settings.DRF_THROTTLES = {setting: object()}
    with pytest.raises(ImproperlyConfigured, match=setting):
        call(view)


def test_header_names(settings, clock):
    settings.DRF_THROTTLES = {"HEADERS": ["x-ratelimit", "ietf-draft-10"]}
    view = view_of(throttle(rate="1/min", timer=clock))
    call(view)
    expected = {
        "Retry-After": "60",
        "X-RateLimit-Limit": "1",
        "X-RateLimit-Remaining": "0",
        "X-RateLimit-Reset": str(clock.now + 60),
        "RateLimit-Policy": '"user";q=1;w=60',
        "RateLimit": '"user";r=0;t=60',
    }
    assert expected.items() <= dict(call(view).items()).items()


def test_metric_names(monkeypatch):
    for signal in signals.decided, signals.store_down, signals.store_up:
        monkeypatch.setattr(signal, "receivers", [])
    registry = CollectorRegistry()
    prometheus.install(registry)
    call(view_of(throttle(rate="1/min")))
    signals.store_down.send(None, event=signals.Event(outcome="down", store="main"))
    assert registry.get_sample_value("drf_throttles_decisions_total", {"scope": "user", "outcome": "allowed"}) == 1
    assert registry.get_sample_value("drf_throttles_store_down", {"store": "main"}) == 1


def check_ids():
    return {message.id for message in checks.run_checks(tags=["drf_throttles"], include_deployment_checks=True)}


@pytest.mark.parametrize(
    ("code", "classes", "scope"),
    [
        ("E002", lambda: [throttle(rate="often")], None),
        ("E003", lambda: [ScopedRateThrottle], "nowhere"),
        ("E004", lambda: [throttle(cost=-1)], None),
        ("E005", lambda: [throttle(counted_statuses=[401])], None),
        ("W001", lambda: [throttle(rate="1/month")], None),
        ("W002", lambda: [throttle()], "uploads"),
        ("W003", lambda: [throttle(rate="1/min"), throttle(rate="2/min")], None),
        ("W004", lambda: [throttle(throttle_success=lambda self: True)], None),
        ("W005", lambda: [throttle(ban_for=60)], None),
        ("W009", lambda: [throttle()], None),
        ("W010", lambda: [throttle()], None),
        ("W011", lambda: [drf.UserRateThrottle], None),
    ],
)
def test_check_ids_for_classes(serve, settings, drf_settings, code, classes, scope):
    settings.MIDDLEWARE = []
    drf_settings(NUM_PROXIES=None)
    serve(path("", view_of(*classes(), throttle_scope=scope)))
    assert f"drf_throttles.{code}" in check_ids()


@pytest.mark.parametrize(("code", "kind"), [("W006", "plain"), ("W007", "pymemcache"), ("W008", "sqlite")])
def test_check_ids_for_stores(use_store, code, kind):
    use_store(kind)
    if kind == "sqlite":
        connections["lite"].settings_dict["ATOMIC_REQUESTS"] = True
    assert f"drf_throttles.{code}" in check_ids()


def test_the_check_id_for_settings(settings):
    settings.DRF_THROTTLES = {"ENABLD": True}
    assert "drf_throttles.E001" in check_ids()


def command(*arguments):
    out = io.StringIO()
    call_command("throttles", *arguments, stdout=out, stderr=io.StringIO())
    return out.getvalue()


def test_the_list_command(serve):
    serve(path("contacts", view_of(throttle(rate="3/min"))))
    assert "contacts" in command("list")
    (row,) = json.loads(command("list", "--json"))
    assert row.keys() >= {"route", "view", "methods", "throttles", "chosen_per_request"}
    assert ("contacts" in row["route"], "GET" in row["methods"], row["chosen_per_request"]) == (True, True, False)
    (listed,) = row["throttles"]
    assert listed.items() >= {"class": "Custom", "scope": "user", "rate": "3/min"}.items()
    assert listed["store"]


def test_the_show_and_reset_commands(serve, use_store, clock, name):
    use_store("files")
    view = view_of(throttle(scope=name, rate="1/min", timer=clock))
    serve(path("", view))
    call(view, user(7))
    assert "0 of 1" in command("show", name, "7")
    report = json.loads(command("show", name, "7", "--json"))
    assert report.items() >= {"scope": name, "identity": "7"}.items()
    expected = {"period": "1m", "allowed": False, "limit": 1, "remaining": 0, "reset_after": 60, "retry_after": 60}
    assert report["limits"][0].items() >= expected.items()
    assert json.loads(command("show", name, "7", "--rate", "5/min", "--json"))["limits"][0]["remaining"] == 4
    assert json.loads(command("reset", name, "7", "--rate", "1/min", "--json"))["limits"][0]["remaining"] == 1
    assert call(view, user(7)).status_code == 200
