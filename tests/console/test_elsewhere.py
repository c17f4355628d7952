"""Overrides on plain Django views and on the login guard."""

from datetime import timedelta

import pytest
from django.http import HttpResponse
from django.urls import path

import drf_throttles
from drf_throttles import throttle_view
from drf_throttles.console import figures, overrides
from drf_throttles.console.models import Change, Figures, Override

from .helpers import limit_of, share
from .test_pages import CLIENT, HEAVY, HERE, OVERVIEW, links_of, staff, text_of

pytestmark = pytest.mark.django_db


@throttle_view("2/min")
def contact(request):
    return HttpResponse()


@throttle_view("2/min", scope="feed")
async def feed(request):
    return HttpResponse()


@pytest.mark.parametrize(("view", "scope"), [(contact, f"{__name__}.contact"), (feed, "feed")])
def test_plain_views(client, serve, alice, throttle_clock, view, scope):
    serve(path("", view))
    client.force_login(alice)
    overrides.set_rate(alice, "3/min", scope=scope)
    assert [client.get("/").status_code for _ in range(4)] == [200, 200, 200, 429]
    assert drf_throttles.peek(scope, alice).limit == 3
    overrides.exempt(alice, scope=scope)
    assert (client.get("/").status_code, limit_of(client.get("/"))) == (200, None)
    overrides.block("127.0.0.1", expires=timedelta(minutes=5))
    assert client.get("/")["Retry-After"] == "300"
    overrides.block(alice)
    assert client.get("/").status_code == 403


@pytest.fixture
def guess(client, settings):
    settings.AUTHENTICATION_BACKENDS = ["drf_throttles.login.LoginGuard", *settings.AUTHENTICATION_BACKENDS]

    def statuses(count, name="alice", password="wrong", **meta):
        data = {"username": name, "password": password}
        return [client.post("/admin/login/", data, **{**HERE, **meta}).status_code for _ in range(count)]

    return statuses


def test_an_exemption_covers_the_guard_only_by_name(guess):
    overrides.exempt("203.0.113.7")
    assert [guess(1, f"name{number}")[0] for number in range(11)] == [200] * 10 + [429]
    overrides.exempt("203.0.113.7", scope="login_address")
    assert guess(6) == [200] * 5 + [429]


def test_a_block_stops_the_right_password_even_from_a_known_address(guess, alice):
    alice.is_staff = True
    alice.save()
    assert guess(1, password="right") == [302]
    overrides.block("203.0.113.7")
    assert guess(1, password="right") == [403]
    overrides.lift("203.0.113.7")
    overrides.block("alice", scope="login_account")
    assert guess(1, password="right") + guess(1, "bob") == [403, 200]


@pytest.mark.parametrize("named", ["as typed", "as a user", "as listed"])
def test_an_account_is_named_in_any_way_and_kept_as_a_digest(guess, alice, named):
    guess(1, "ALICE")
    share()
    (listed,), _ = figures.top(3600, 9, "login_account")
    who = {"as typed": " Alice ", "as a user": alice, "as listed": listed.identity}[named]
    overrides.set_rate(who, "2/5min", scope="login_account")
    assert guess(2) + guess(3, "bob") == [200, 429, 200, 200, 200]
    assert drf_throttles.peek("login_account", "alice").limit == 2
    assert "alice" not in str([list(model.objects.values()) for model in (Override, Change, Figures)]).lower()
    assert len(overrides.lift(who, scope="login_account")) == 1


def test_support_finds_a_locked_account_and_unlocks_it(guess, alice):
    operator = staff("change")
    assert guess(6)[-1] == 429
    share()
    assert "login_address 5 used of 10/min" in text_of(operator.get(HEAVY))
    listed = links_of(operator.get(f"{OVERVIEW}?scope=login_account"))[0]
    for page in listed, f"{CLIENT}?target=alice":
        assert "login_account At its limit 5 used of 5/5m" in text_of(operator.get(page))
    operator.post(listed, {"reset": "login_account"})
    assert guess(1) == [200]

    page = f"{CLIENT}?target=alice"
    text = text_of(operator.post(page, {"scope": "login_account", "rate": "9/5min"}, follow=True))
    assert ("1 used of 9/5m" in text, "Overrides in force 9/5m for" in text) == (True, True)
    operator.post(page, {"lift": Override.objects.get().pk})
    assert not Override.objects.exists()
