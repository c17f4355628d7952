"""What an operator sees of `key`, `charge` and SITE_THROTTLES, and can do about them."""

import io
import json
from datetime import timedelta

import pytest
from django.core import checks
from django.core.management import call_command
from django.http import HttpResponse
from django.test import RequestFactory
from django.urls import path

from drf_throttles import charge, throttle_class, throttle_view
from drf_throttles.console import overrides

from ..replay.helpers import line, text_of

HERE = "127.0.0.1"

pytestmark = pytest.mark.django_db


def page(request):
    return HttpResponse()


def is_staff(request, view):
    return request.user.is_staff


def manage(*arguments):
    call_command("throttles", *arguments, stdout=(out := io.StringIO()), stderr=(err := io.StringIO()))
    return out.getvalue(), err.getvalue()


@pytest.fixture
def declare(monkeypatch):
    """Keep a class under a name of this module, for one test."""
    return lambda name, *limits, **options: monkeypatch.setitem(globals(), name, throttle_class(*limits, **options))


def test_a_block_covers_the_whole_site(settings, client):
    settings.DRF_THROTTLES = {"SITE_THROTTLES": [throttle_class("9/min", scope="site", unless=lambda *args: True)]}
    overrides.block(HERE)
    assert [client.get(url).status_code for url in ("/nothing", "/admin/login/")] == [403, 403]
    assert client.get("/nothing", REMOTE_ADDR="192.0.2.1").status_code == 404


def test_a_block_refuses_though_the_limit_only_flags(serve, client):
    serve(path("", throttle_view("9/min", block=False, message="Slow")(page)))
    overrides.block(HERE, expires=timedelta(seconds=60))
    refusal = client.get("/")
    assert (refusal.status_code, b"Slow" in refusal.content) == (429, False)


def test_overrides_reach_a_charge(drf_settings, throttle_clock):
    def ask():
        return charge(RequestFactory().get("/"), scope="invites")

    drf_settings(DEFAULT_THROTTLE_RATES={"invites": "1/day"})
    overrides.set_rate(HERE, "7/day", scope="invites")
    assert ask().remaining == 6
    overrides.block(HERE, expires=timedelta(seconds=60))
    assert (ask().allowed, ask().retry_after) == (False, pytest.approx(60, abs=5))
    overrides.block(HERE)
    assert (ask().allowed, ask().retry_after, ask().remaining, ask().scope) == (False, None, 0, "invites")
    assert "invites" in manage("list")[1]


@pytest.mark.parametrize("exempt", [[], [HERE]])
def test_a_value_is_blocked_by_its_text_and_kept_as_a_digest(serve, client, settings, exempt):
    settings.DRF_THROTTLES = {"EXEMPT_NETWORKS": exempt}
    serve(path("", throttle_view("9/min", scope="mail", key="get:to")(page)))
    assert "example" not in str(vars(overrides.block("Eve@example.com", scope="mail")))
    assert [client.get("/", {"to": to}).status_code for to in ("eve@example.com ", "bob@example.com")] == [403, 200]


def test_show_and_reset(declare, use_store, name):
    use_store("redis")
    declare("Codes", "3/hour", scope=name, key="get:phone")
    charge(RequestFactory().get("/?phone=555"), globals()["Codes"])
    assert "2 of 3 left" in manage("show", name, "555")[0]
    assert "3 of 3 left" in manage("reset", name, "555")[0]


def test_the_list_and_the_console_describe_them(declare, settings, admin_client):
    declare("Site", "100/min", scope="site")
    declare("Codes", "3/hour", scope="codes", key="post:phone", unless=is_staff, message="Too many.", block=False)
    held_by_no_module = throttle_class("1/min", scope="local")
    settings.DRF_THROTTLES = {"SITE_THROTTLES": [f"{__name__}.Site"]}
    rows = [row for row in json.loads(manage("list", "--json")[0]) if row["route"] in ("(every request)", "(no route)")]
    assert [(row["route"], row["view"], row["throttles"][0]["scope"]) for row in rows] == [
        ("(every request)", "SITE_THROTTLES", "site"),
        ("(no route)", f"{__name__}.Codes", "codes"),
    ]
    assert held_by_no_module.scope not in manage("list")[0].split("Store")[0]
    overview = admin_client.get("/admin/drf_throttles_console/figures/limits/").content.decode()
    for words in ("(every request)", "by post:phone", f"unless {__name__}.is_staff", "Too many.", "request.limited"):
        assert words in manage("list")[0]
        assert words in overview


def test_the_checks_see_a_class_that_no_route_has(declare):
    declare("Codes", scope="no-rate")
    assert "drf_throttles.E003" in [message.id for message in checks.run_checks(tags=["drf_throttles"])]


def test_the_replay_says_what_it_leaves_out(declare, settings, serve, tmp_path):
    declare("Invites", "1/day", scope="invites")
    settings.DRF_THROTTLES = {"SITE_THROTTLES": [throttle_class("1/min", scope="site")]}
    by_address = throttle_view("1/min", scope="address", key="ip", unless=is_staff)
    serve(path("", throttle_view("1/min", scope="mail", key="post:email")(by_address(page))))
    (log := tmp_path / "log").write_text(text_of([line(user=name) for name in ("a", "b", "c")]))
    out, notes = manage("replay", str(log), "--json", "--by", "user")
    assert {rate["scope"]: rate["refused"] for rate in json.loads(out)["rates"]} == {"address": 2}
    for words in ("their key: mail", "every request was counted: address", "SITE_THROTTLES", f"{__name__}.Invites"):
        assert words in " ".join(notes.split())
