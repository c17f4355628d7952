"""Overrides on the login guard and on plain views."""

from datetime import timedelta

import pytest
from django.contrib import admin
from django.http import HttpResponse
from django.test import Client
from django.urls import path

from drf_throttles import peek, throttle_view
from drf_throttles.console import overrides
from drf_throttles.console.live import console
from drf_throttles.console.models import Change, Override

HOME, AWAY = "198.51.100.1", "198.51.100.2"


@pytest.fixture(autouse=True)
def _project(settings, serve, admin_user):
    settings.AUTHENTICATION_BACKENDS = ["drf_throttles.login.LoginGuard", *settings.AUTHENTICATION_BACKENDS]
    page = throttle_view("2/min", scope="page", methods=["POST"])(lambda request: HttpResponse())
    serve(path("admin/", admin.site.urls), path("", throttle_view("9/calendar day", scope="day")(page)))


def logins(count, password="wrong", address=AWAY, name="admin"):
    data = {"username": name, "password": password}
    return [Client().post("/admin/login/", data, REMOTE_ADDR=address).status_code for _ in range(count)]


def posts(count):
    return [Client().post("/", REMOTE_ADDR=AWAY).status_code for _ in range(count)]


@pytest.mark.parametrize("scope", [None, "login_address", "login_account"])
@pytest.mark.parametrize(("expires", "status"), [(None, 403), (timedelta(hours=1), 429)])
def test_a_block_stops_logins_even_from_a_known_address(scope, expires, status):
    assert logins(1, "password", HOME) == [302]
    overrides.block("198.51.100.0/24", scope=scope, expires=expires)
    assert logins(1, "password", HOME) + logins(1, "password") == [status, status]


def test_only_an_exemption_that_names_its_scope_covers_the_guard():
    overrides.exempt(AWAY)
    assert (logins(6)[-1], posts(3)) == (429, [200] * 3)
    overrides.exempt(AWAY, scope="login_account")
    assert logins(6) == [200] * 5 + [429]  # the address's own limit still holds


def test_an_account_is_named_in_any_spelling_and_kept_as_a_digest():
    assert logins(1, "password", HOME) == [302]
    overrides.set_rate(" ADMIN", "1/min", scope="login_account")
    assert logins(2) + logins(2, address=HOME) == [200, 429, 200, 429]
    overrides.block("Nobody", scope="login_account")
    assert logins(1, name="nobody") == [403]
    stored = f"{list(Override.objects.values())} {list(Change.objects.values())} {console.tally.take()}".lower()
    assert ("login_account" in stored, "admin" in stored, "nobody" in stored) == (True, False, False)


def test_lifting_a_user_also_lifts_what_is_set_on_their_account(django_user_model):
    admin = django_user_model.objects.get(username="admin")
    overrides.block(admin)
    overrides.block(admin, scope="login_account")
    overrides.block("someone else", scope="login_account")
    assert logins(1, "password") == [403]
    assert (len(overrides.lift(admin)), logins(1, "password"), Override.objects.count()) == (3, [302], 1)


def test_overrides_hold_on_a_plain_view():
    overrides.set_rate(AWAY, "1/min", scope="page")
    assert posts(2) == [200, 429]
    overrides.block(AWAY, scope="page")
    refusal = Client().get("/", REMOTE_ADDR=AWAY, headers={"Accept": "application/json"})
    assert (refusal.status_code, list(refusal.json()), peek("day", AWAY).used) == (403, ["detail"], 1)
