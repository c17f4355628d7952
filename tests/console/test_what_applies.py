"""A client's page shows what really bears on the client, and stays up when a part of the project is broken."""

import ipaddress
import re

import pytest
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connections
from django.test import Client
from django.urls import path

from drf_throttles import CombinedThrottle, throttle_class
from drf_throttles.console import overrides, refusals
from drf_throttles.console.targets import network_target

from ..conftest import database_alias
from ..helpers import call, statuses, throttle, view_of
from ..ledger.conftest import Router, mariadb  # noqa: F401
from .helpers import share
from .test_elsewhere import guess  # noqa: F401
from .test_one_line_limits import manage
from .test_pages import CLIENT, HEAVY, LIMITS, OVERVIEW, agreeing, staff, text_of
from .test_questions import ADD, also_routed, asked, errors_of, operator  # noqa: F401

pytestmark = pytest.mark.django_db
# ruff: noqa: F811

ALICE = f"{CLIENT}?target=alice"


@pytest.fixture
def team(also_routed):
    return also_routed(throttle(scope="team", rate="5/min", get_identity=lambda self, request, view: "acme"))


def test_a_teams_block_shows_on_a_members_page_and_is_not_lifted_there(operator, alice, team):
    row = overrides.block("acme", scope="team", reason="unpaid")
    overrides.block("Acme", scope="team", reason="another")
    page = operator.get(ALICE)
    assert (page.context["overrides"], "team counted as acme Blocked" in text_of(page)) == ([(row, False)], True)
    operator.post(ALICE, {"lift": row.pk})
    assert call(team, alice).status_code == 403


@pytest.mark.parametrize("what", [{"action": "rate", "rate": "90/min", "scope": "team"}, {"action": "exempt"}])
def test_an_override_that_a_teams_would_beat_is_asked_about(operator, alice, team, what):
    overrides.set_rate("acme", "1/min", scope="team")
    data = {"kind": "user", "target": "alice", **what}
    assert "no effect in team while another holds: 1/min for acme" in asked(operator, ADD, data)
    agreeing(operator, ADD, data)
    assert statuses(team, 2, alice) == [200, 429]


def test_a_blocked_user_is_not_shown_as_unable_to_log_in(guess, operator, alice):
    overrides.block(alice)
    User.objects.filter(pk=alice.pk).update(is_staff=True)
    assert guess(1, password="right") == [302]
    text = text_of(operator.get(ALICE))
    assert ("login_account 0 used" in text, "user Blocked" in text) == (True, True)
    overrides.block(alice, scope="login_account")
    assert "login_account Blocked" in text_of(operator.get(ALICE))


@pytest.mark.parametrize(
    ("key", "typed"), [("ip", "dana"), (["user", "ip"], "dana"), (["user", "ip"], "dana,192.0.2.1")]
)
def test_an_identity_that_a_key_cannot_make_is_refused(operator, alice, also_routed, key, typed):
    also_routed(throttle_class("1/min", scope="keyed", key=key))
    data = {"kind": "identity", "action": "block", "scope": "keyed"}
    assert "so nobody as" in errors_of(operator.post(ADD, {**data, "target": typed}))["target"]
    real = "192.0.2.1" if key == "ip" else f"{alice.pk},192.0.2.1"
    assert agreeing(operator, ADD, {**data, "target": real}).status_code == 302


def test_a_misconfigured_class_is_named(operator, also_routed):
    also_routed(throttle(scope="odd", rate="1/min", algorithm="<nope>"))
    for page in LIMITS, HEAVY, ADD:
        response = operator.get(page)
        assert (".algorithm must be one of" in text_of(response), b"<nope>" in response.content) == (True, False)
    nobody = staff()
    assert [nobody.get(page).status_code for page in (LIMITS, HEAVY, ADD)] == [403] * 3
    assert overrides.block("203.0.113.7").pk


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: throttle(scope="odd", rate="1/min", algorithm="nope"), "odd Misconfigured: .*algorithm must be"),
        (lambda: throttle(scope="odd", rate="1/fortnite"), "odd Misconfigured: .*fortnite"),
        (lambda: type("Empty", (CombinedThrottle,), {}), "Empty.throttles must be a list"),
    ],
    ids=["option", "rate", "combination"],
)
def test_a_misconfigured_class_leaves_the_other_scopes_and_the_buttons(alice, serve, make, words):
    from config.urls import urlpatterns

    serve(*urlpatterns, path("odd/", view_of(make())))
    admin, view = Client(), view_of(throttle())
    admin.force_login(User.objects.create_superuser("ops"))
    call(view, alice), share()
    text = text_of(admin.get(ALICE))
    assert (bool(re.search(words, text)), "user 1 used" in text, "Heaviest" in text_of(admin.get(OVERVIEW))) == (
        True,
    ) * 3
    assert "Reset alice in " in text_of(agreeing(admin, ALICE, {"reset": "*"}, follow=True))
    agreeing(admin, ALICE, {"scope": "user", "rate": "7/day"})
    assert call(view, alice)["X-RateLimit-Remaining"] == "6"
    admin.post(ALICE, {"block": "hour"})
    admin.post(ADD, {"kind": "network", "target": "203.0.113.7", "action": "block"})
    assert (call(view, alice).status_code, call(view, REMOTE_ADDR="203.0.113.7").status_code) == (429, 403)


@pytest.mark.parametrize("is_reachable", [False, True], ids=["unreachable", "unmigrated"])
def test_a_ledger_that_is_down_is_at_the_top(alice, settings, tmp_path, django_db_blocker, is_reachable):
    admin = Client()
    admin.force_login(User.objects.create_superuser("ops"))
    assert "ledger in database default up" in text_of(admin.get(OVERVIEW))
    settings.DATABASE_ROUTERS = [Router()]
    config = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "books")}
    with database_alias("books", config, django_db_blocker):
        if not is_reachable:
            connections["books"].close()
            (tmp_path / "books").unlink()
            (tmp_path / "books").mkdir()
        for page in OVERVIEW, ALICE:
            text = text_of(admin.get(page))
            assert text.index("ledger in database books is down") < text.index("Overview Limits")
    assert "sustained The store is down." in text


@pytest.mark.parametrize(
    ("address", "networks"),
    [
        ("203.0.113.7", ["203.0.113.6/31", "203.0.112.0/20", "203.0.0.0/8"]),
        ("2001:db8:0:a::7", ["2001:db8:0:a::7", "2001:db8:0:a::7/128", "2001:db8::/33", "2001::/16"]),
    ],
)
def test_a_networks_refusals_are_found_without_reading_everyones(monkeypatch, address, networks):
    view, parse, read = view_of(throttle(rate="0/min")), ipaddress.ip_network, []
    for each in address, "198.51.100.1", "2a00:1::1":
        call(view, REMOTE_ADDR=each)
    share()
    monkeypatch.setattr(ipaddress, "ip_network", lambda text, **options: read.append(text) or parse(text, **options))
    for network in networks:
        assert [line.refused for line in refusals.record_of(network_target(network), None).lines] == [1]
    assert not [text for text in read if re.match("198|2a00", str(text))]


def test_a_users_name_cannot_act_on_a_terminal():
    User.objects.create_user("eve\x1b[2J")
    for action in "block", "lift":
        assert "user eve [2J" in str(manage(action, "--user", "eve\x1b[2J"))


class ConsoleRouter:
    def db_for_write(self, model, **hints):
        return "latin1" if model._meta.app_label == "drf_throttles_console" else None


def test_a_name_that_mariadb_cannot_hold_loses_no_refusals(mariadb, operator, also_routed, settings, django_db_blocker):
    view = also_routed(throttle(scope="team", rate="0/min", get_identity=lambda self, request, view: request.META["T"]))
    settings.DATABASE_ROUTERS = [ConsoleRouter()]
    with database_alias("latin1", mariadb.settings, django_db_blocker):
        call_command("migrate", "drf_throttles_console", database="latin1", verbosity=0)
        overrides.block("José", scope="team")
        for name in "😀", "José", "jose":
            call(view, T=name)
        share()
        text = text_of(operator.get(OVERVIEW))
        assert ("😀 team" in text, "José blocked" in text, "jose blocked" in text) == (True, True, False)
        for name, cause in ("😀", "limit"), ("José", "block"), ("jose", "limit"):
            page = operator.get(CLIENT, {"kind": "identity", "target": name, "scope": "team"})
            assert [(line.cause, line.refused) for line in page.context["refusals"]] == [(cause, 1)]


def test_a_primary_key_in_another_spelling_is_refused(operator, alice, also_routed):
    also_routed(throttle_class("1/min", scope="keyed", key=["user", "ip"]))
    for scope, typed in ("user", f"0{alice.pk}"), ("keyed", f"0{alice.pk},192.0.2.1"):
        data = {"kind": "identity", "action": "block", "scope": scope, "target": typed}
        assert "nobody as" in errors_of(operator.post(ADD, data))["target"]


def test_a_limit_on_slots_is_replaced_since_it_cannot_be_kept_beside_another(operator, alice):
    text = asked(operator, ALICE, {"scope": "concurrency", "rate": "5/min"})
    assert ("starts afresh under 5 at once" in text, "semicolon" in text) == (True, False)


def test_an_address_that_is_typed_as_an_identity_has_the_addresss_page(operator, client):
    client.post("/login/", {"username": "nobody", "password": "wrong"}, REMOTE_ADDR="203.0.113.7")
    assert "login 1 used" in text_of(operator.get(f"{HEAVY}&kind=identity&scope=login"))
