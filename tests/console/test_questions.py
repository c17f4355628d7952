"""What the forms ask before they save, and what they refuse."""

from datetime import datetime, timedelta, timezone

import pytest
from api.models import Subscription
from api.plans import sustained_rate
from django.contrib.auth.models import User
from django.urls import path

from drf_throttles import GlobalRateThrottle
from drf_throttles.console import history, overrides
from drf_throttles.console.models import Override

from ..helpers import call, statuses, throttle, user, view_of
from .helpers import share
from .test_elsewhere import guess  # noqa: F401
from .test_pages import CLIENT, HEAVY, LIST, OVERVIEW, VIEW, agreeing, consent_in, links_of, staff, text_of

pytestmark = pytest.mark.django_db

ADD, HOUR = f"{LIST}add/", timedelta(hours=1)
ADDRESS = {"kind": "network", "target": "203.0.113.7"}


@pytest.fixture
def operator():
    return staff("change")


@pytest.fixture
def also_routed(serve):
    from config.urls import urlpatterns

    def use(*classes):
        serve(*urlpatterns, path("also/", view := view_of(*classes)))
        return view

    return use


def stored():
    return list(Override.objects.order_by("pk").values())


def asked(operator, url, data):
    """The text of the page that asks. Nothing has changed by then."""
    before = stored()
    response = operator.post(url, data)
    assert (bool(consent_in(response)), stored()) == (True, before)
    return text_of(response)


def edit(operator, row, **changes):
    """The address and the data of an override's form, as a browser would send them."""
    url = f"{LIST}{row.pk}/change/"
    form = operator.get(url).context["adminform"].form
    data = {name: form[name].value() or "" for name in ("action", "scope", "rate", "reason")}
    ends = form["expires"].field.widget.decompress(form["expires"].value())
    return url, {**data, "expires_0": ends[0] or "", "expires_1": ends[1] or "", **changes}


def errors_of(response):
    return {field: " ".join(texts) for field, texts in response.context["adminform"].form.errors.items()}


def test_an_add_that_replaces_names_it_asks_and_records_both(operator):
    overrides.set_rate("203.0.113.7", "5/day", scope="user", reason="contract 17")
    data = {**ADDRESS, "action": "exempt", "scope": "user"}
    assert "replaces: 5/day for 203.0.113.7 in user, with no end. Reason: contract 17" in asked(operator, ADD, data)
    agreeing(operator, ADD, data)
    text = text_of(operator.get(f"{OVERVIEW}history/"))
    assert "Saved: Exempt 203.0.113.7 in user. With no end. staff-change" in text
    assert "Replaced: 5/day for 203.0.113.7 in user. With no end. Reason: contract 17 staff-change" in text


def test_so_does_an_edit_and_a_button(operator):
    overrides.block("203.0.113.7", expires=HOUR, reason="scraping")
    row = overrides.block("203.0.113.7", scope="user")
    assert "Reason: scraping" in asked(operator, *edit(operator, row, scope=""))
    assert "Reason: scraping" in asked(operator, HEAVY, {"block": "day"})
    agreeing(operator, *edit(operator, row, scope=""))
    assert [deed.text.partition(":")[0] for deed in history.newest_first()[:2]] == ["Edited", "Replaced"]
    assert list(Override.objects.values_list("pk", "scope")) == [(row.pk, "")]


def test_so_does_a_block_that_reaches_a_users_other_name(guess, operator):  # noqa: F811
    User.objects.create_user("dana", "dana@example.com")
    overrides.block("dana@example.com", scope="login_account", expires=HOUR, reason="by mail")
    data = {"kind": "user", "target": "dana", "action": "block", "scope": "login_account"}
    assert "Reason: by mail" in asked(operator, ADD, data)


def test_what_loses_nothing_is_not_asked_about(operator):
    overrides.block("203.0.113.7", reason="for good")
    assert operator.post(HEAVY, {"block": "hour"}).status_code == 302
    lasting = overrides.set_rate("203.0.113.7", "5/day", scope="user")
    assert operator.post(HEAVY, {"scope": "user", "rate": "9/day; 2/s", "span": "day"}).status_code == 302
    assert operator.post(*edit(operator, lasting, rate="6/day; 1/s")).status_code == 302
    assert Override.objects.count() == 4


@pytest.mark.parametrize(
    ("typed", "network"),
    [("198.51.100.0/12", "198.48.0.0/12"), ("198.51.100.7/24", "198.51.100.0/24"), ("2001:db8::1", "2001:db8::/64")],
)
def test_a_network_other_than_the_one_typed(operator, typed, network):
    assert f"whole network {network}" in asked(operator, ADD, {"kind": "network", "target": typed, "action": "exempt"})
    action = operator.get(CLIENT, {"target": typed}).context["url"]
    assert f"whole network {network}" in asked(operator, action, {"block": "hour"})


@pytest.mark.parametrize("typed", ["198.51.100.0/24", "198.51.100.7/32", "::ffff:198.51.100.7", "2001:DB8:0::/48"])
def test_another_spelling_of_the_same_network_is_no_question(operator, typed):
    assert operator.post(ADD, {"kind": "network", "target": typed, "action": "exempt"}).status_code == 302


def test_a_quarter_of_the_internet_is_refused(operator):
    response = agreeing(operator, ADD, {"kind": "network", "target": "198.51.100.0/2", "action": "exempt"})
    assert ("192.0.0.0/2" in errors_of(response)["target"], stored()) == (True, [])
    assert "192.0.0.0/2" in text_of(operator.get(CLIENT, {"target": "198.51.100.0/2"}, follow=True))


@pytest.mark.parametrize("what", [{"action": "block"}, {"action": "rate", "rate": "9/day; 0/5min"}])
@pytest.mark.parametrize(
    "who",
    [
        {"kind": "user", "target": "staff-change", "scope": "login_account"},
        {"kind": "identity", "target": "STAFF-Change", "scope": "login_account"},
        {"kind": "network", "target": "127.0.0.1", "scope": "login_address"},
        {"kind": "everyone", "scope": "login_account"},
    ],
)
def test_whatever_covers_the_operators_login(guess, operator, who, what):  # noqa: F811
    assert "covers you" in asked(operator, ADD, {**who, **what})
    other = {"kind": "identity", "target": "alice", "scope": "login_account"}
    assert b"covers you" not in operator.post(ADD, {**other, **what}).content


def test_a_yes_does_not_carry_over_to_changed_values(operator):
    data = {"kind": "network", "target": "127.0.0.1", "action": "block", "scope": "uploads"}
    consent = consent_in(operator.post(ADD, data))
    for change in {"target": "127.0.0.0/8"}, {"scope": ""}, {"confirm": "on"}:
        again = operator.post(ADD, {**data, "confirm": consent, **change})
        assert (bool(consent_in(again)), " checked" in str(again.context["adminform"].form["confirm"])) == (True, False)
    page = f"{CLIENT}?target=127.0.0.1"
    consent = consent_in(operator.post(page, {"block": "hour"}))
    asked(operator, page, {"block": "day", "confirm": consent})
    asked(operator, f"{CLIENT}?target=staff-change", {"block": "hour", "confirm": consent})


def test_raising_a_plan(operator, alice, also_routed):
    Subscription.objects.create(user=alice, plan="free", started_at=datetime(2026, 1, 17, 9, 30, tzinfo=timezone.utc))
    statuses(also_routed(throttle(scope="plan", rate=sustained_rate)), 3, alice)
    page = f"{CLIENT}?target=alice"
    (present,) = (field.value for field in operator.get(page).context["rate_fields"] if field.scope == "plan")
    assert present.startswith("100/calendar month from 2026-01-17T09:30")
    for url, data in (page, {}), (ADD, {"kind": "user", "target": "alice", "action": "rate"}):
        data["scope"] = "plan"
        assert "starts afresh under 500/calendar month" in asked(operator, url, {**data, "rate": "500/calendar month"})
        assert f"The limit {present} is dropped" in asked(operator, url, {**data, "rate": "1000/min"})
    raised = {"scope": "plan", "rate": present.replace("100/", "500/")}
    assert "plan 3 used of 500/calendar month" in text_of(operator.post(page, raised, follow=True))


def test_a_pace_drops_an_overrides_quota_but_not_the_ledgers_own(operator, alice):
    page, pace = f"{CLIENT}?target=alice", {"scope": "sustained", "rate": "1000/min", "span": "day"}
    assert operator.post(page, pace).status_code == 302
    overrides.set_rate(alice, "500/calendar month", scope="sustained")
    assert "500/calendar month is dropped" in asked(operator, page, pace)


def test_a_burst_starts_a_count_afresh_and_an_unknown_rate_is_asked_about(operator):
    assert "starts afresh" in asked(operator, HEAVY, {"scope": "user", "rate": "20000/day burst 50"})
    for_all = {"kind": "everyone", "action": "rate", "scope": "sustained", "rate": "9/min"}
    assert "cannot be told from here" in asked(operator, ADD, for_all)


@pytest.mark.parametrize(
    ("data", "field", "advice"),
    [
        ({"kind": "identity", "target": "alice", "scope": "user"}, "target", "Choose the kind “User”"),
        ({"kind": "identity", "target": "999", "scope": "anon"}, "target", "Choose the kind “Address"),
        ({"kind": "identity", "target": "alice", "scope": "global"}, "target", "“Everyone”"),
        ({"kind": "user", "target": "alice", "scope": "anon"}, "scope", "name an address"),
        ({"kind": "user", "target": "alice", "scope": "login"}, "scope", "name an address"),
        ({"kind": "user", "target": "alice", "scope": "login_address"}, "scope", "name an address"),
    ],
)
def test_one_that_can_match_nobody_is_refused(guess, operator, alice, also_routed, data, field, advice):  # noqa: F811
    also_routed(throttle(GlobalRateThrottle, rate="9/min"))
    response = agreeing(operator, ADD, {**data, "action": "rate", "rate": "5/min"})
    assert (advice in errors_of(response)[field], stored()) == (True, [])


def test_an_edit_and_the_clients_page_check_alike(guess, operator, alice, also_routed):  # noqa: F811
    also_routed(throttle(scope="team", rate="9/min", get_identity=lambda self, request, view: "red"))
    rate, team = overrides.set_rate(alice, "5/5min", scope="user"), overrides.block("red", scope="team")
    assert "nobody who is logged in" in errors_of(agreeing(operator, *edit(operator, rate, scope="anon")))["scope"]
    assert "counts nobody as “red”" in errors_of(agreeing(operator, *edit(operator, team, scope="user")))["scope"]
    text = text_of(agreeing(operator, f"{CLIENT}?target=alice", {"scope": "anon", "rate": "5/day"}))
    assert ("nobody who is logged in" in text, "anon: 100/day" in text) == (True, False)
    agreeing(operator, *edit(operator, rate, scope="login_account", rate="1/5min"))
    assert guess(2) == [200, 429]


def test_a_user_with_no_row_can_be_blocked_once_listed(operator):
    call(VIEW, user("from-a-token")), share()
    operator.post(links_of(operator.get(OVERVIEW))[0], {"block": "hour"})
    assert call(VIEW, user("from-a-token")).status_code == 429


@pytest.mark.parametrize("hours", [None, 1, -1])
def test_editing_the_reason_changes_only_the_reason(operator, hours):
    ends = hours and datetime.now(timezone.utc).replace(microsecond=123456) + hours * HOUR
    row = Override.objects.create(kind="network", target="127.0.0.1", scope="gone", expires=ends)
    before = stored()[0]
    assert operator.post(*edit(operator, row, reason="new")).status_code == 302
    assert {name for name, value in stored()[0].items() if value != before[name]} == {"reason", "updated"}
    assert "scope" in errors_of(operator.post(*edit(operator, row, action="exempt")))


@pytest.mark.parametrize(
    ("data", "field"),
    [
        ({"target": "alice"}, "target"),
        ({"kind": "identity"}, "scope"),
        ({"rate": "1/min"}, "rate"),
        ({"action": "rate", "rate": "1/min"}, "scope"),
        ({"action": "rate", "rate": "fast", "scope": "user"}, "rate"),
        ({"expires_0": "2001-01-01", "expires_1": "00:00"}, "expires"),
    ],
)
def test_an_error_stands_at_its_field(operator, data, field):
    assert list(errors_of(operator.post(ADD, {**ADDRESS, "action": "block", **data}))) == [field]


def test_so_does_a_bad_rate_on_the_clients_page(operator):
    fields = operator.post(HEAVY, {"scope": "user", "rate": "fast"}).context["rate_fields"]
    assert [(each.scope, each.value, each.error[:12]) for each in fields if each.error] == [
        ("user", "fast", "Invalid rate")
    ]


def test_a_shared_counter_says_who_shares_it_and_asks(operator, alice, bob, also_routed):
    team = throttle(scope="team", rate="9/min", get_identity=lambda self, request, view: request.user.pk and "red")
    view, page = also_routed(team, throttle(GlobalRateThrottle, rate="9/min")), f"{CLIENT}?target=alice"
    call(view, bob), share()
    text = text_of(operator.get(page))
    assert ("Shared by everyone who is counted as red." in text, "Shared by everyone." in text) == (True, True)
    for scope, who in ("team", "everyone who is counted as red"), ("global", "everyone,"), ("*", "everyone who"):
        assert f"is shared by {who}" in asked(operator, page, {"reset": scope})
    for link in links_of(operator.get(OVERVIEW)):
        assert "This holds for everyone" in asked(operator, link, {"block": "hour"})
        assert "is shared by everyone" in asked(operator, link, {"reset": "*"})
    assert text_of(operator.get(page)).count("1 used of 9/min") == 2
    text = text_of(agreeing(operator, page, {"reset": "*"}, follow=True))
    assert ("team counted as red 0 used" in text, "global counted as all 1 used" in text) == (True, True)


def test_deletions_are_in_a_history_that_can_be_paged(operator):
    rows = [overrides.block(f"192.0.2.{host}", reason=f"number {host}") for host in range(50)]
    operator.post(f"{LIST}{rows[0].pk}/delete/", {"post": "yes"})
    operator.post(LIST, {"action": "delete_selected", "_selected_action": rows[1].pk, "post": "yes"})
    first, second = (text_of(operator.get(f"{OVERVIEW}history/", {"page": page})) for page in ("x", 2))
    for host in 0, 1:
        assert f"Lifted: Block 192.0.2.{host} in all scopes. With no end. Reason: number {host} staff-change" in first
    assert second.count("(Python)") == 2
