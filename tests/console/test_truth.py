"""The pages state the limits that are enforced, and no number that is not real."""

import re
from datetime import timedelta

import pytest
from django.contrib.auth.models import User

from drf_throttles import (
    AnonRateThrottle,
    BandwidthRateThrottle,
    ConcurrencyThrottle,
    CredentialRateThrottle,
    UserRateThrottle,
    throttle_class,
)
from drf_throttles.console import overrides
from drf_throttles.stores.base import digest
from drf_throttles.testing import freeze_clock

from .. import servers, setups
from ..helpers import MIDNIGHT, call, statuses, throttle, view_of
from .helpers import share
from .test_elsewhere import guess  # noqa: F401
from .test_pages import CLIENT, HEAVY, HERE, LIMITS, LIST, OVERVIEW, agreeing, links_of, text_of
from .test_questions import also_routed, operator  # noqa: F401

pytestmark = pytest.mark.django_db
# ruff: noqa: F811

ALICE = f"{CLIENT}?target=alice"


@pytest.mark.parametrize(
    ("base", "attributes", "words"),
    [
        (ConcurrencyThrottle, {"max_in_flight": 2}, "0 used of 2 at once, 2 remaining"),
        (BandwidthRateThrottle, {"rate": "1MB/hour"}, "0 bytes used of 1 MB/hour, 1 MB remaining"),
        (UserRateThrottle, {"rate": "90/min", "cost": 40}, "0 used of 90/min, 90 remaining a request costs 40"),
        (UserRateThrottle, {"rate": "9/s", "counted_statuses": [401]}, "0 used of 9/s, 9 remaining counts only status"),
        (UserRateThrottle, {"rate": "9/s", "ban_for": 300}, "0 used of 9/s, 9 remaining ban"),
    ],
)
def test_a_clients_page_uses_the_description(operator, alice, also_routed, base, attributes, words):
    also_routed(throttle(base, scope="odd", **attributes))
    assert f"odd {words}" in text_of(operator.get(ALICE))


def test_the_login_guard_counts_only_failures(guess, operator, alice):
    for page in ALICE, LIMITS:
        assert re.search("login_account [^A-Z]*wrong passwords", text_of(operator.get(page)))


def test_a_shadow_is_marked_and_is_not_red(operator, alice, also_routed):
    statuses(also_routed(throttle(scope="trial", rate="1/min", shadow=True)), 2, alice)
    page = operator.get(ALICE)
    assert re.search("trial Would be refused 1 used of 1/min, 0 remaining; more in .{2,5} shadow", text_of(page))
    assert not re.search('tag bad|class="refused"', page.content.decode())
    assert "trial 1/min shadow" in text_of(operator.get(LIMITS))


def test_every_page_says_when_the_limits_are_off(guess, operator, alice, settings):
    guess(6)
    row = f"{LIST}{overrides.exempt('192.0.2.1').pk}"
    pages = [OVERVIEW, LIMITS, f"{OVERVIEW}history/", ALICE, LIST, f"{LIST}add/"]
    pages += [f"{row}/{page}/" for page in ("change", "delete", "history")]
    for enabled in True, False:
        settings.DRF_THROTTLES = {"ENABLED": enabled}
        assert {text_of(operator.get(page)).count("['ENABLED'] is False") for page in pages} == {int(not enabled)}
        assert ("At its limit" in text_of(operator.get(ALICE))) == enabled


def identity(function):
    return throttle(scope="odd", rate="1/min", get_identity=lambda self, request, view: function(self, request, view))


@pytest.mark.parametrize(
    "make",
    [
        lambda: throttle(CredentialRateThrottle, scope="odd", rate="1/min"),
        lambda: identity(lambda self, request, view: request.META.get("HTTP_X_KEY") or request.user.pk),
        lambda: identity(lambda self, request, view: request.headers.get("X-Key")),
        lambda: identity(lambda self, request, view: f"{request.user.pk}:{self.get_ident(request)}"),
        lambda: identity(lambda self, request, view: f"{request.user.pk}:{view.__class__.__name__}"),
        lambda: identity(lambda self, request, view: f"{request.user.pk}:{view.kwargs.get('pk')}"),
        lambda: throttle(scope="odd", rate=lambda request, view: "1/min" if request.auth else "9/day"),
        lambda: throttle_class("1/min", scope="odd", key="post:email"),
        lambda: throttle_class("1/min", scope="odd", key=["user", "header:X-Key"]),
    ],
)
def test_what_needs_a_real_request_has_no_number_and_no_reset(operator, alice, also_routed, make):
    view = also_routed(make())
    assert statuses(view, 2, alice, auth="token", HTTP_X_KEY="key") == [200, 429]
    page = operator.get(ALICE)
    assert re.search("odd Only a real request [^.]* cannot be told from here", text_of(page))
    assert b"Reset odd" not in page.content
    said = [str(each) for each in agreeing(operator, ALICE, {"reset": "odd"}, follow=True).context["messages"]]
    assert (said[0].startswith("Scope odd was not reset."), said[1:]) == (True, ["Nothing was reset."])


def test_what_needs_only_a_user_or_an_address_is_shown(operator, alice, also_routed):
    by_name = throttle_class("9/min", scope="named", key=lambda request, view: f"org-{request.user}")
    call(also_routed(by_name, throttle_class("9/min", scope="place", key="ip")), alice, **HERE)
    assert "named counted as org-alice 1 used" in text_of(operator.get(ALICE))
    assert "place 1 used" in text_of(operator.get(HEAVY))


def test_a_key_of_the_classs_own_making_is_shown_only_where_it_is_found(operator, also_routed):
    view = also_routed(throttle(scope="own", rate="9/min", get_cache_key=lambda self, request, view: "shop/7"))
    call(view), share()
    (link,) = links_of(operator.get(OVERVIEW))
    assert "own 1 used" in text_of(operator.get(link))
    assert "cannot be told from here" in text_of(agreeing(operator, link, {"reset": "own"}, follow=True))
    assert call(view)["X-RateLimit-Remaining"] == "8"


@pytest.mark.parametrize("is_blocked", [False, True])
@pytest.mark.parametrize(("scope", "typed"), [("user", "alice"), ("credential", "token"), ("team", "Acme")])
def test_a_typed_identity_that_is_not_the_counted_one_has_no_number(
    operator, alice, also_routed, scope, typed, is_blocked
):
    team = throttle(scope="team", rate="9/min", get_identity=lambda self, request, view: "acme")
    call(also_routed(UserRateThrottle, throttle(CredentialRateThrottle, rate="9/min"), team), alice, auth="token")
    if is_blocked:
        overrides.block(typed, scope=scope)
    url = f"{CLIENT}?kind=identity&scope={scope}&target={typed}"
    text = text_of(operator.get(url))
    assert ("cannot be told from here" in text, "used of" in text, "Reset" in text) == (True, False, False)
    assert "Nothing was reset." in text_of(agreeing(operator, url, {"reset": scope}, follow=True))


def test_a_ban_that_outlasts_the_count_can_be_seen_and_reset(operator, also_routed):
    view = also_routed(throttle(scope="own", rate="1/s", ban_for=60, get_cache_key=lambda self, request, view: "shop"))
    url = f"{CLIENT}?kind=identity&scope=own&target=shop"
    with freeze_clock(MIDNIGHT) as clock:
        assert statuses(view, 2) == [200, 429]
        clock.advance(5)
        assert "own Banned 0 used" in text_of(operator.get(url))
        agreeing(operator, url, {"reset": "own"})
        assert call(view).status_code == 200


def test_a_name_that_looks_like_a_digest_is_still_a_name(guess, operator):
    name = User.objects.create_user("ChristopherSmith", password="right", is_staff=True).username
    guess(2, name)
    page = operator.get(CLIENT, {"kind": "identity", "scope": "login_account", "target": name})
    assert "login_account 2 used" in text_of(page)
    overrides.block(name, scope="login_account")
    assert guess(1, name, password="right") == [403]
    guess(1, "mallory"), share()
    User.objects.create_user(digest("mallory"))
    overrides.block(digest("mallory"), scope="login_account")
    assert guess(1, "mallory") == [403]


def test_a_store_that_refuses_the_password_is_at_the_top(operator, use_store):
    with servers.Redis(password="right") as redis:
        use_store(setups.store(f"redis://:hunter2@{servers.HOST}:{redis.port}/0"))
        for page in OVERVIEW, HEAVY:
            text = text_of(operator.get(page))
            assert (text.index("/0 is down") < text.index("Overview Limits"), "hunter2" in text) == (True, False)
        assert "user The store is down." in text


def test_a_top_clients_scopes_are_added_up(operator):
    statuses(view_of(UserRateThrottle, throttle(AnonRateThrottle, rate="5/min")), 50, **HERE)
    for scope in "red", "blue":
        call(view_of(throttle(scope=scope, rate="9/min", get_identity=lambda self, request, view: "seven")))
    share()
    text = text_of(operator.get(OVERVIEW))
    assert (text.count("203.0.113.7 anon, user 100 45"), "seven red 1 0" in text) == (2, True)


def test_the_search_finds_a_user_by_email_and_in_any_case(operator):
    for name, email in ("Dana", "dana@example.com"), ("dana2", "both@example.com"), ("DANA2", "both@example.com"):
        User.objects.create_user(name, email)
    for typed, name in ("dana", "Dana"), ("DANA@Example.com", "Dana"), ("DANA2", "DANA2"):
        assert operator.get(CLIENT, {"target": typed}).context["title"] == f"User {name}"
    assert "among them dana2, DANA2" in text_of(operator.get(CLIENT, {"target": "both@example.com"}, follow=True))
    row = overrides.block(User.objects.get(username="Dana"))
    assert list(operator.get(LIST, {"q": "dana@example.com"}).context["cl"].result_list) == [row]


@pytest.mark.parametrize(
    ("address", "around", "other"),
    [
        ("203.0.113.7", ["203.0.113.7", "203.0.0.0/16"], "203.0.114.0/24"),
        ("2001:db8::7", ["2001:db8::7/128", "2001:db8::/64", "2001::/16"], "2001:db8::8/128"),
    ],
)
def test_the_search_finds_every_override_that_applies_to_an_address(operator, address, around, other):
    rows = [overrides.exempt(who) for who in (*around, overrides.EVERYONE)]
    overrides.exempt(other)
    assert set(operator.get(LIST, {"q": address}).context["cl"].result_list) == set(rows)
    assert [row for row, _ in operator.get(CLIENT, {"target": address}).context["overrides"]] == rows


@pytest.mark.parametrize("use_tz", [True, False])
def test_an_end_is_exact_and_names_its_zone(operator, settings, use_tz):
    settings.USE_TZ, settings.TIME_ZONE = use_tz, "Asia/Tokyo"
    with freeze_clock(MIDNIGHT):
        overrides.block("203.0.113.7", expires=timedelta(seconds=90))
        for page in LIST, HEAVY, f"{OVERVIEW}history/":
            assert "2027-01-16 09:01:30 JST" in text_of(operator.get(page))
    assert "In Asia/Tokyo." in text_of(operator.get(f"{LIST}add/"))
