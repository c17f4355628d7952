"""Signals, metrics, the management command, the schema and the testing helpers."""

import io
import json
import os
import subprocess
import sys
from datetime import timedelta

import pytest
from django.core.management import CommandError, call_command
from django.http import HttpResponse
from django.urls import path
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.utils import extend_schema
from drf_spectacular.validation import validate_schema
from prometheus_client import CollectorRegistry
from rest_framework import throttling as drf
from rest_framework.views import APIView

import drf_throttles
from drf_throttles import GlobalRateThrottle, Limiter, ScopedRateThrottle, UserRateThrottle, prometheus, signals
from drf_throttles.openapi import AutoSchema
from drf_throttles.testing import freeze_clock, override_rates, reset_limits

from .. import servers, setups
from ..helpers import MIDNIGHT, call, statuses, throttle, user, view_of
from ..setups import KINDS


@pytest.fixture(autouse=True)
def _no_receivers_left_behind(monkeypatch):
    for signal in signals.decided, signals.store_down, signals.store_up:
        monkeypatch.setattr(signal, "receivers", [])


def test_decisions_are_signalled_and_a_failing_receiver_is_harmless():
    events = []
    signals.decided.connect(lambda event, **kwargs: 1 / 0, weak=False)
    signals.decided.connect(lambda event, **kwargs: events.append(event), weak=False)
    assert statuses(view_of(throttle(rate="1/min")), 2) + statuses(view_of(throttle(rate="1/min", shadow=True)), 1) == [
        200,
        429,
        200,
    ]
    assert [(e.scope, e.outcome, e.decision.allowed, e.request.path) for e in events] == [
        ("user", "allowed", True, "/"),
        ("user", "refused", False, "/"),
        ("user", "shadow_refused", False, "/"),
    ]


def test_no_event_is_built_without_a_receiver(monkeypatch):
    monkeypatch.setattr(signals, "Event", None)
    assert statuses(view_of(throttle(rate="1/min")), 2) == [200, 429]


def test_prometheus(use_store):
    registry, url = CollectorRegistry(), f"redis://{servers.HOST}:{servers.free_port()}/0"
    prometheus.install(registry), prometheus.install(registry)
    use_store(setups.store(url), ON_STORE_ERROR="local")
    statuses(view_of(throttle(rate="2/min")), 3, user("alice"))
    samples = [s for metric in registry.collect() for s in metric.samples if not s.name.endswith("created")]
    assert [(s.labels, s.value) for s in samples] == [
        ({"scope": "user", "outcome": "allowed"}, 2),
        ({"scope": "user", "outcome": "refused"}, 1),
        ({"store": url}, 1),
    ]


WORKERS = """
import os, signal, django
from prometheus_client import CollectorRegistry, multiprocess
django.setup()
from django.test import Client
from drf_throttles import prometheus

def show():
    Client().get("/status/"), Client().get("/status/")
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)
    values = {metric.name: sum(sample.value for sample in metric.samples) for metric in registry.collect()}
    print(values.get("drf_throttles_store_down", 0.0), values["drf_throttles_decisions"])

prometheus.SWEEP_EVERY = 0
prometheus.install()
reader, writer = os.pipe()
if not (worker := os.fork()):
    from django.test import override_settings
    with override_settings(DRF_THROTTLES={"STORE": os.environ["DEAD_STORE"]}):
        Client().get("/status/")
    os.write(writer, b"!")
    signal.pause()
os.close(writer)
os.read(reader, 1)
try:
    show()
finally:
    os.kill(worker, signal.SIGKILL)
os.waitpid(worker, 0)
show()
"""


def test_a_dead_workers_gauge_is_dropped_and_its_counts_are_kept(tmp_path):
    env = {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path), "DEAD_STORE": f"unix://{tmp_path}/none.sock"}
    env = {**os.environ, **env, "PYTHONPATH": os.pathsep.join(sys.path), "DJANGO_SETTINGS_MODULE": "tests.settings"}
    env["DATABASE_PATH"] = str(tmp_path / "db.sqlite3")
    done = subprocess.run([sys.executable, "-c", WORKERS], env=env, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["1.0 6.0", "0.0 10.0"], done.stderr


drf_success = drf.SimpleRateThrottle.throttle_success


def command(*arguments):
    out = io.StringIO()
    call_command("throttles", *arguments, stdout=out)
    return out.getvalue()


def test_list(serve):
    serve(
        path("a/", view_of(ScopedRateThrottle, throttle(rate="1/s", methods=["POST"]), throttle_scope="uploads")),
        path("open/", view_of()),
        path("page/", lambda request: HttpResponse()),
    )
    rows = json.loads(command("list", "--json"))
    assert [(row["route"], row["methods"], [t["rate"] for t in row["throttles"]]) for row in rows] == [
        ("/a/", ["GET"], ["20/day"]),
        ("/a/", ["POST"], ["20/day", "1/s"]),
        ("/open/", ["GET", "POST"], []),
        ("/page/", [], []),
    ]


def test_list_groups_the_routes_that_share_their_limits(serve):
    page, uploads = lambda request: HttpResponse(), view_of(ScopedRateThrottle, throttle_scope="uploads")
    serve(
        path("open/", view_of()),
        path("a/", uploads),
        path("b/", view_of(UserRateThrottle)),
        path("other/", uploads),
        path("page/", page),
        *(path(f"admin/{number}/", page) for number in range(40)),
    )
    assert command("list").splitlines() == [
        "ScopedRateThrottle  scope=uploads  rate=20/day",
        "    /a/      GET POST  tests.helpers.View",
        "    /other/  GET POST  tests.helpers.View",
        "",
        "UserRateThrottle  scope=user  rate=10000/day",
        "    /b/  GET POST  tests.helpers.View",
        "",
        "Not throttled",
        "    /open/  GET POST  tests.helpers.View",
        "",
        "Not throttled, and not DRF views",
        "    /page/",
        "    /admin/... (40 routes)",
        "",
        "Store: LocMemCache (per process)",
    ]


def test_list_names_each_store_where_they_differ(serve):
    serve(path("", view_of(UserRateThrottle, drf.AnonRateThrottle)))
    assert [line.partition("store=")[2] for line in command("list").splitlines()[:2]] == [
        "LocMemCache (per process)",
        "DRF's own, not exact",
    ]


def test_show_and_reset(serve, use_store, name):
    use_store("redis", DENY_CACHE=60)
    view = view_of(throttle(rate=lambda request, view: "1/min", scope=name, ban_for=600, algorithm="gcra"))
    serve(path("", view))
    assert statuses(view, 3, REMOTE_ADDR="2001:db8::1") == [200, 429, 429]
    with pytest.raises(CommandError, match="--rate"):
        command("show", name, "2001:DB8::2")
    assert "0 of 1 left per 1m, refused for" in command("show", name, "2001:DB8::2", "--rate", "1/min")
    assert (
        json.loads(command("reset", name, "2001:db8::/64", "--rate", "1/min", "--json"))["limits"][0]["remaining"] == 1
    )
    assert statuses(view, 2, REMOTE_ADDR="2001:db8::1") == [200, 429]


def test_show_lists_a_shared_counter_once(serve, use_store, name):
    use_store("redis")
    view = view_of(throttle(rate="5/min", scope=name), throttle(rate="5/min", scope=name))
    serve(path("", view))
    call(view, user(1))
    assert command("show", name, "1").splitlines()[1:] == ["  3 of 5 left per 1m, allowed"]


def test_show_reads_the_list_of_a_class_that_records_for_itself(serve, use_store, name):
    use_store("redis")
    view = view_of(throttle(rate="2/min", scope=name, throttle_success=lambda self: drf_success(self)))
    serve(path("", view))
    assert statuses(view, 3, user(1)) == [200, 200, 429]
    assert "0 of 2 left per 1m, refused for" in command("show", name, "1")
    assert "2 of 2 left" in command("reset", name, "1")
    assert call(view, user(1)).status_code == 200


def test_reset_says_when_nothing_was_counted(use_store, capsys, name):
    use_store("redis")
    command("reset", "user", name)
    assert "Nothing is counted for this identity. A user is named by primary key" in capsys.readouterr().err
    command("reset", "user", "987654", "--rate", "5/calendar month")
    assert "Nothing is counted for this identity. The period in --rate" in capsys.readouterr().err


def test_the_command_says_what_it_cannot_do(use_store):
    for arguments, message in (["user", "1"], "per-process"), (["nowhere", "1"], "nowhere"), (["user"], "Usage"):
        with pytest.raises(CommandError, match=message):
            command("show", *arguments)
    use_store(setups.store(f"redis://{servers.HOST}:{servers.free_port()}"), ON_STORE_ERROR="local")
    with pytest.raises(CommandError, match="down"):
        command("reset", "user", "1")


def test_peek_and_reset_from_python(serve, name):
    everyone, unrouted = throttle(GlobalRateThrottle, rate="9/min"), throttle(rate="7/min", scope=name)
    serve(path("", view_of(ScopedRateThrottle, everyone, throttle_scope="uploads")))
    call(view_of(ScopedRateThrottle, everyone, unrouted, throttle_scope="uploads"), user(5))
    assert [drf_throttles.peek(scope, 5).remaining for scope in ("uploads", "global", name, "contacts")] == [
        19,
        8,
        6,
        1000,
    ]
    drf_throttles.reset("uploads", user(5))
    assert drf_throttles.peek("uploads", "5").remaining == 20


def test_the_schema_documents_429_and_headers(drf_settings):
    drf_settings(DEFAULT_SCHEMA_CLASS="drf_throttles.openapi.AutoSchema")

    @extend_schema(request=None, responses={200: str})
    class View(APIView):
        schema = AutoSchema()
        throttle_classes = [
            throttle(rate="1/s", methods=["POST"]),
            throttle(rate="1/s", shadow=True),
            ScopedRateThrottle,
        ]

        def get(self, request): ...

        def post(self, request): ...

    schema = SchemaGenerator(patterns=[path("a/", View.as_view())]).get_schema(public=True)
    validate_schema(schema)
    get, post = (schema["paths"]["/a/"][method]["responses"] for method in ("get", "post"))
    assert (list(get), "headers" in get["200"]) == (["200"], False)
    assert (
        {"X-RateLimit-Reset", "RateLimit"}
        < set(post["200"]["headers"])
        == set(post["429"]["headers"]) - {"Retry-After"}
    )


@pytest.mark.parametrize("kind", KINDS)
def test_testing_helpers_on_any_store(use_store, kind):
    use_store(kind, DENY_CACHE=60)
    view = view_of(throttle(rate="100/day", scope="own"), UserRateThrottle)
    with reset_limits(), override_rates(own="1/hour"):
        assert statuses(view, 2) == [200, 429]
        reset_limits()
        assert statuses(view, 2) == [200, 429]
        with freeze_clock() as clock:
            assert call(view).status_code == 429
            clock.advance(timedelta(hours=1))
            assert statuses(view, 2) == [200, 429]
    assert call(view)["X-RateLimit-Remaining"] == "99"


def test_fixtures(throttle_rates, throttle_clock, reset_throttles):
    throttle_rates({"new": "1/min"})
    view, limiter = view_of(ScopedRateThrottle, throttle_scope="new"), Limiter("1/min")
    for refill in lambda: None, lambda: throttle_clock.advance(60), reset_throttles:
        refill()
        assert (statuses(view, 2), limiter.hit().allowed, limiter.hit().retry_after) == ([200, 429], True, 60)


def test_a_frozen_clock_can_start_anywhere():
    with freeze_clock(at=MIDNIGHT - 1) as clock:
        assert (clock.now, Limiter("1/day", algorithm="fixed_window").hit().reset_after) == (MIDNIGHT - 1, 1)
    with pytest.raises(RuntimeError):
        clock.advance(1)


def test_the_helpers_reach_a_class_that_records_for_itself(serve, throttle_clock):
    cls = throttle(rate="1/min", scope="own", throttle_success=lambda self: UserRateThrottle.throttle_success(self))
    serve(path("", view_of(cls)))
    for refill in lambda: None, lambda: throttle_clock.advance(61), reset_limits, lambda: drf_throttles.reset("own", 1):
        refill()
        assert statuses(view_of(cls), 2, user(1)) == [200, 429]
