"""The admin's pages, through Django's test client."""

import re
from datetime import timedelta
from html import unescape

import pytest
from api.models import Subscription
from django.apps import apps
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission, User
from django.test import Client
from django.urls import path
from django.utils.html import format_html

from drf_throttles import GlobalRateThrottle, UserRateThrottle
from drf_throttles.console import overrides
from drf_throttles.console.admin import register
from drf_throttles.console.models import Override
from drf_throttles.stores.base import digest

from .. import servers, setups
from ..helpers import call, statuses, throttle, view_of
from .helpers import limit_of, share

pytestmark = pytest.mark.django_db

OVERVIEW = "/admin/drf_throttles_console/figures/"
LIMITS, CLIENT, LIST = f"{OVERVIEW}limits/", f"{OVERVIEW}client/", "/admin/drf_throttles_console/override/"
HEAVY = f"{CLIENT}?target=203.0.113.7"
HERE = {"REMOTE_ADDR": "203.0.113.7"}
VIEW = view_of(UserRateThrottle)


def staff(*verbs, **options):
    user = User.objects.create_user("-".join(["staff", *verbs]), is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__in=[f"{verb}_override" for verb in verbs]))
    client = Client(**options)
    client.force_login(user)
    return client


@pytest.fixture
def operator():
    return staff("change")


@pytest.fixture
def routed(serve):
    def use(*classes):
        serve(path("admin/", admin.site.urls), path("api/", view := view_of(*classes)))
        return view

    return use


def text_of(response):
    assert response.status_code == 200
    return " ".join(unescape(re.sub("<[^>]*>", " ", response.content.decode())).split())


def consent_in(response):
    """What the page's "yes" would send; None if it asks nothing."""
    field = re.search(r'<input[^>]* name="confirm" value="([^"]+)"', response.content.decode())
    return field and field[1]


def agreeing(operator, url, data, **options):
    """Post, and say yes to any question."""
    response = operator.post(url, data, **options)
    if consent := consent_in(response):
        return operator.post(url, {**data, "confirm": consent}, **options)
    return response


def links_of(response):
    return [unescape(link) for link in re.findall(r'href="([^"]*/client/[^"]*)"', response.content.decode())]


def test_seeing_needs_the_view_permission_and_acting_the_change_permission(client):
    row = overrides.exempt("203.0.113.7")
    pages = [OVERVIEW, LIMITS, HEAVY, LIST, f"{LIST}{row.pk}/change/", f"{LIST}{row.pk}/history/"]
    nobody, viewer = staff(), staff("view")
    for who, status in (client, 302), (nobody, 403), (viewer, 200):
        assert [who.get(page).status_code for page in pages] == [status] * len(pages)
    assert [OVERVIEW in who.get("/admin/").content.decode() for who in (nobody, viewer)] == [False, True]
    assert not re.search("Block for|Reset|Lift|Set rate", text_of(viewer.get(HEAVY)))
    for page in HEAVY, f"{LIST}add/", f"{LIST}{row.pk}/change/", f"{LIST}{row.pk}/delete/":
        assert viewer.post(page, {"block": "hour", "post": "yes"}).status_code == 403
    viewer.post(LIST, {"action": "delete_selected", "_selected_action": row.pk, "post": "yes"})
    assert list(Override.objects.all()) == [row]


def test_an_action_is_a_post_with_a_token():
    operator = staff("change", enforce_csrf_checks=True)
    assert operator.get(f"{HEAVY}&block=hour").status_code == 200
    assert (operator.post(HEAVY, {"block": "hour"}).status_code, Override.objects.count()) == (403, 0)


def test_an_empty_overview_says_how_figures_get_there(operator, settings):
    assert "adds its figures every 10 seconds" in text_of(operator.get(OVERVIEW))
    settings.DRF_THROTTLES = {"TOP_CLIENTS": False}
    assert "TOP_CLIENTS is off" in text_of(operator.get(OVERVIEW))


def test_the_overview_charts_each_scope_and_names_its_clients(operator, alice, settings):
    (
        statuses(view_of(throttle(rate="2/min")), 5, alice),
        call(VIEW, **HERE),
        call(view_of(throttle(scope="contacts")), **HERE),
    )
    overrides.block("203.0.113.7")
    share()
    for query in "", "?period=day", "?scope=%00&period=never":
        text = text_of(operator.get(OVERVIEW + query))
        assert "user 3 allowed 3 refused" in text
        assert "alice user user 5 3" in text
        assert text.count("203.0.113.7 blocked contacts, user 2 0") == 1
    assert "alice" not in text_of(operator.get(f"{OVERVIEW}?scope=contacts"))
    settings.LANGUAGE_CODE, settings.USE_THOUSAND_SEPARATOR = "de", True
    lengths = re.findall(
        r' (?:x|y|height)="([^"]*)"', operator.get(OVERVIEW).content.decode().partition("limits-columns")[0]
    )
    assert lengths and "," not in "".join(lengths)


def test_the_pages_work_while_the_store_is_down_and_say_so(operator, use_store):
    use_store("redis")
    assert re.search(r"redis://\S+ up Checked in", text_of(operator.get(OVERVIEW)))
    use_store(setups.store(f"redis://:hunter2@{servers.HOST}:{servers.free_port()}/0"), ON_STORE_ERROR="local")
    text = text_of(operator.get(OVERVIEW))
    assert (bool(re.search(r"redis://\S+ down", text)), "hunter2" in text) == (True, False)
    assert "user was not reset. The store is down." in text_of(operator.post(HEAVY, {"reset": "user"}, follow=True))
    operator.post(HEAVY, {"block": "hour"})
    assert call(VIEW, **HERE).status_code == 429


@pytest.mark.parametrize(
    "sent", ['<script>alert("x")</script>', '" onfocus="x', "a&kind=user#", " é ", "\0", "x" * 9000]
)
def test_what_a_client_sends_stays_text_and_can_be_blocked(operator, routed, sent):
    view = routed(
        throttle(scope="app", rate="9/min", get_identity=lambda self, request, view: request.META["HTTP_X_APP"])
    )
    call(view, HTTP_X_APP=sent)
    share()
    (link,) = links_of(operator.get(OVERVIEW))
    pages = [agreeing(operator, link, {"block": "day", "reason": sent.strip("\0")}, follow=True)]
    assert [call(view, HTTP_X_APP=app).status_code for app in (sent, "other")] == [429, 200]
    pages += map(operator.get, [OVERVIEW, LIST, f"{LIST}{Override.objects.get().pk}/history/"])
    pages.append(operator.get(CLIENT, {"target": sent}, follow=True))
    assert [page.status_code for page in pages] == [200] * 5
    assert not any(re.search('<script>alert|" onfocus="', page.content.decode()) for page in pages)


def test_a_digest_can_be_blocked_from_its_page(operator, routed, client):
    routed(throttle(scope="key", rate="9/min", before_auth=True, get_identity=lambda self, request, view: "hunter2"))
    client.get("/api/")
    share()
    (link,) = links_of(operator.get(OVERVIEW))
    text = text_of(operator.post(link, {"block": "hour"}, follow=True))
    assert (f"Block {digest('hunter2')} in key" in text, "A digest does not lead" in text) == (True, True)
    assert client.get("/api/").status_code == 429


def test_the_search_finds_users_and_addresses(operator, alice):
    for typed, title in ("alice", "User alice"), (alice.pk, "User alice"), (" 2001:DB8::1 ", "2001:db8::/64"):
        assert operator.get(CLIENT, {"target": typed}).context["title"] == title
    assert "counted one by one" in text_of(operator.get(CLIENT, {"target": "192.0.2.0/24"}))
    for query in {"target": "nobody"}, {}, {"target": "9" * 30}, {"kind": "identity", "target": "x", "scope": "usr"}:
        assert operator.get(CLIENT, query).url == OVERVIEW


def test_a_user_is_shown_under_their_own_plan_and_reset_in_one_scope(operator, alice, client):
    Subscription.objects.create(user=alice, plan="pro")
    statuses(view_of(throttle(scope="burst"), UserRateThrottle), 3, alice)
    page = f"{CLIENT}?target=alice"
    text = text_of(operator.get(page))
    assert "burst 3 used of 120/min, 117 remaining; more in" in text
    assert not re.search(" anon 0 used| login 0 used", text)
    text = text_of(operator.post(page, {"reset": "burst"}, follow=True))
    assert ("burst 0 used" in text, "user 3 used" in text) == (True, True)
    assert "user 0 used" in text_of(agreeing(operator, page, {"reset": "*"}, follow=True))


def test_a_class_with_its_own_identity_says_whom_it_counts(operator, alice, routed):
    routed(
        team := throttle(scope="team", rate="9/min", get_identity=lambda self, request, view: f"{request.user}s-team"),
        throttle(scope="key", rate="9/min", get_identity=lambda self, request, view: request.META["HTTP_X_KEY"]),
        throttle(GlobalRateThrottle, rate="9/min"),
    )
    call(view_of(team), alice)
    text = text_of(operator.get(f"{CLIENT}?target=alice"))
    assert "team counted as alices-team 1 used" in text
    assert "key Only a real request can tell" in text
    assert "global 0 used" not in text


def test_a_ban_is_shown_and_a_reset_ends_it(operator, client):
    def guess():
        return client.post("/login/", {"username": "a", "password": "b"}, **HERE).status_code

    assert [guess() for _ in range(4)][-1] == 429
    assert "login Banned 3 used of 3/min" in text_of(operator.get(HEAVY))
    operator.post(HEAVY, {"reset": "login"})
    assert guess() == 400


def test_block_set_a_rate_and_lift_with_a_record_of_who_did(operator, throttle_clock):
    around = overrides.exempt("203.0.0.0/16", scope="anon")
    agreeing(operator, HEAVY, {"scope": "user", "rate": "5/min", "span": "month"})
    text = text_of(operator.post(HEAVY, {"block": "day", "reason": "scraping"}, follow=True))
    for part in "Exempt 203.0.0.0/16 in anon", "scraping", "user Blocked 0 used of 5/min":
        assert part in text
    assert call(VIEW, **HERE)["Retry-After"] == "86400"
    for row in Override.objects.get(action="block"), around:
        operator.post(HEAVY, {"lift": row.pk})
    assert (limit_of(call(VIEW, **HERE)), Override.objects.count()) == (5, 2)
    assert re.search(r"Lifted: Block 203.0.113.7 in all scopes. staff-change", text_of(operator.get(OVERVIEW)))
    throttle_clock.advance(timedelta(days=30))
    assert limit_of(call(VIEW, **HERE)) == 10000


@pytest.mark.parametrize("data", [{"scope": "user", "rate": "os.getcwd"}, {}, {"block": "ever"}, {"lift": "9" * 30}])
def test_a_bad_action_is_explained(operator, data):
    assert [message.level_tag for message in operator.post(HEAVY, data).context["messages"]] == ["error"]
    assert not Override.objects.exists()


@pytest.mark.parametrize("target", ["127.0.0.1", "127.0.0.0/8", "staff-change"])
def test_the_page_asks_before_the_operator_blocks_themselves(operator, target):
    page = f"{CLIENT}?target={target}"
    assert ("covers you" in text_of(operator.post(page, {"block": "hour"})), Override.objects.count()) == (True, 0)
    agreeing(operator, page, {"block": "hour"})
    assert Override.objects.count() == 1


@pytest.mark.parametrize("who", [{"kind": "network", "target": "127.0.0.0/8"}, {"kind": "everyone"}])
def test_so_does_the_form(operator, who):
    asked = operator.post(f"{LIST}add/", {**who, "action": "block"})
    assert ('type="checkbox" name="confirm"' in asked.content.decode(), Override.objects.count()) == (True, 0)
    assert agreeing(operator, f"{LIST}add/", {**who, "action": "block"}).status_code == 302


def test_the_form_adds_replaces_edits_and_deletes(operator, alice):
    assert "user: 10000/day" in text_of(operator.get(f"{LIST}add/"))
    data = {"kind": "user", "target": "alice", "action": "rate", "scope": "user", "reason": "a bigger plan"}
    for rate in "5/min", "6 per minute":
        agreeing(operator, f"{LIST}add/", {**data, "rate": rate})
    row = Override.objects.get()
    assert limit_of(call(VIEW, alice)) == 6
    operator.post(f"{LIST}{row.pk}/change/", {**data, "rate": "7/min"})
    assert limit_of(call(VIEW, alice)) == 7
    history = text_of(operator.get(f"{LIST}{row.pk}/history/"))
    assert re.findall(r"staff-change (\d)/min for user alice in user, with no end", history) == ["5", "6", "7"]
    found = ["?q=alice", "?q=bigger", "?state=in_force", "?q=bob", "?state=ended", "?action__exact=block"]
    assert [operator.get(LIST + query).context["cl"].result_count for query in found] == [1, 1, 1, 0, 0, 0]
    operator.post(LIST, {"action": "delete_selected", "_selected_action": row.pk, "post": "yes"})
    assert (limit_of(call(VIEW, alice)), LogEntry.objects.count()) == (10000, 4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"target": "alice"}, "an address or a network"),
        ({"kind": "user"}, "no user named"),
        ({"kind": "identity"}, "needs the scope"),
        ({"kind": "everyone"}, "names no client"),
        ({"scope": "usr"}, "valid choice"),
        ({"rate": "1/min"}, "takes no rate"),
        ({"action": "rate", "rate": "1/min"}, "needs a scope"),
        ({"action": "rate", "rate": "os.getcwd", "scope": "user"}, "Invalid rate"),
        ({"expires_0": "2001-01-01", "expires_1": "00:00"}, "in the past"),
    ],
)
def test_the_form_checks_its_input(operator, data, message):
    response = operator.post(f"{LIST}add/", {"kind": "network", "target": "192.0.2.1", "action": "block", **data})
    assert (message in text_of(response), Override.objects.count()) == (True, 0)


def test_the_limits_page(operator):
    overrides.set_rate(overrides.EVERYONE, "10/min", scope="anon")
    text = text_of(operator.get(LIMITS))
    assert "/search/ GET burst function burst_rate BurstRateThrottle sustained" in text
    for words in "burst_rate a request costs 4", "bandwidth 1 MB/hour", "concurrency 2 at once", "only status 400-401":
        assert words in text
    assert "10/min for everyone in anon" in text


def test_another_admin_site(operator, serve):
    register(site := admin.AdminSite("ops"))
    serve(path("admin/", admin.site.urls), path("ops/", site.urls))
    call(VIEW, **HERE)
    share()
    page = operator.get("/ops/drf_throttles_console/figures/")
    assert (links_of(page)[0][:5], "/admin/drf" in page.content.decode()) == ("/ops/", False)


def test_another_app_adds_a_section_to_a_clients_page(operator, monkeypatch):
    def section(request, kind, text, scope):
        return format_html("<h2>Invoices of {} {}</h2>", kind, text)

    monkeypatch.setattr(apps.get_app_config("api"), "throttles_client_section", section, raising=False)
    assert "<h2>Invoices of network 203.0.113.7</h2>" in operator.get(HEAVY).content.decode()


def test_the_list_and_the_form_have_the_style_that_bare_themes_need(operator):
    assert [operator.get(page).content.count(b"/console.css") for page in (LIST, f"{LIST}add/")] == [1, 1]
