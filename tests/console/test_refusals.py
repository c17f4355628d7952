"""The record of refusals, and `throttles why`."""

import json
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.http import HttpResponse
from django.urls import include, path, re_path
from rest_framework.authentication import SessionAuthentication

from drf_throttles import ConcurrencyThrottle, CredentialRateThrottle, signals, throttle_class, throttle_view
from drf_throttles.console import overrides, refusals
from drf_throttles.console.live import console
from drf_throttles.console.models import Refusal
from drf_throttles.testing import freeze_clock

from ..helpers import MIDNIGHT, call, statuses, throttle, view_of
from ..inspection.test_operating import command
from .helpers import share
from .test_elsewhere import guess  # noqa: F401
from .test_pages import CLIENT, HEAVY, HERE, operator, routed, text_of  # noqa: F401

pytestmark = pytest.mark.django_db

NOBODY = view_of(throttle(rate="0/min"))


@pytest.fixture(autouse=True)
def frozen(settings):
    settings.TIME_ZONE = "UTC"
    with freeze_clock(MIDNIGHT) as clock:
        yield clock


def why(*words):
    share()
    found = json.loads(command("why", *words, "--json"))["refusals"]
    return [(line["scope"], line["cause"], line["refused"], line["limit"]) for line in found]


def test_each_cause_with_its_limit(alice, frozen):
    statuses(view_of(throttle(rate="9/s; 2/hour")), 5, alice)
    statuses(view_of(throttle(scope="banning", rate="1/min", ban_for=60)), 3, alice)
    statuses(view_of(throttle(scope="trial", rate="1/day", shadow=True)), 2, alice)
    statuses(view_of(throttle_class("1/day", scope="flag", block=False)), 2, alice)
    frozen.advance(60)
    overrides.block(alice)
    statuses(NOBODY, 4, alice)
    assert why("--user", "alice") == [
        ("user", "block", 4, ""),
        ("user", "limit", 3, "2/hour"),
        ("banning", "ban", 2, "1/min"),
        ("trial", "shadow", 1, "1/day"),
        ("flag", "shadow", 1, "1/day"),
    ]
    assert why("--user", "alice", "--scope", "user") == why(str(alice.pk), "--scope", "user")
    assert len(why("--user", "alice", "--scope", "user")) == 2


def test_the_route_is_a_pattern_and_never_the_url(client, serve, alice):
    view = view_of(throttle(ConcurrencyThrottle, max_in_flight=0), authentication_classes=[SessionAuthentication])
    plain = throttle_view("0/min", scope="page")(lambda request, code: HttpResponse())
    serve(path("reset/<token>/", view), path("old/", include([re_path(r"^(?P<code>\w+)$", plain)])))
    client.force_login(alice)
    assert [client.get(url).status_code for url in ("/reset/hunter2/?key=hunter2", "/old/hunter2")] == [429, 429]
    share()
    assert command("why", "--user", "alice").splitlines() == [
        "Minute                Scope        Cause  Refused  Limit      Route",
        "2027-01-16 00:00 UTC  concurrency  limit  1        0 at once  /reset/<token>/",
        r"2027-01-16 00:00 UTC  page         limit  1        0/min      /old/(?P<code>\w+)",
    ]
    assert "hunter2" not in str(list(Refusal.objects.values()))


def test_a_client_is_named_as_for_a_block(alice, bob):
    by_key = view_of(throttle(CredentialRateThrottle, rate="0/min"))
    call(by_key, alice, auth="hunter2-first", **HERE), call(by_key, alice, auth="hunter2-second", REMOTE_ADDR="::1")
    call(NOBODY, bob, **HERE), call(NOBODY, REMOTE_ADDR="203.0.113.8"), call(NOBODY, REMOTE_ADDR="2001:db8::1")
    clients = "--user alice", "--user bob", "203.0.113.7", "203.0.113.0/24", "2001:db8::2", "192.0.2.1", "everyone"
    assert [sum(line[2] for line in why(*who.split())) for who in clients] == [2, 1, 2, 3, 1, 0, 5]
    assert why("--user", "alice") == [("credential", "limit", 2, "0/min")]
    assert "hunter2" not in str(list(Refusal.objects.values()))


def test_an_identity_that_is_kept_as_a_digest_is_found_by_itself(serve):
    by_key = throttle(scope="key", rate="0/min", get_identity=lambda self, request, view: request.META["HTTP_X_KEY"])
    serve(path("", view := view_of(by_key)))
    call(view, HTTP_X_KEY="hunter2-hunter2")
    assert why("hunter2-hunter2", "--scope", "key") == [("key", "limit", 1, "0/min")]
    assert "hunter2" not in str(list(Refusal.objects.values()))


def test_a_locked_login_is_found_by_its_user(guess, alice):  # noqa: F811
    assert guess(7, "ALICE")[-2:] == [429, 429]
    assert why("--user", "alice") == why("álice", "--scope", "login_account") == [("login_account", "limit", 2, "5/5m")]


def test_a_users_record_says_what_it_cannot_know(operator, alice, client, serve, capsys):  # noqa: F811
    from config.urls import urlpatterns

    serve(*urlpatterns, path("early/", view_of(throttle(scope="early", rate="0/min", before_auth=True))))
    client.force_login(alice)
    assert client.get("/early/", **HERE).status_code == 429
    assert (why("203.0.113.7"), capsys.readouterr().err) == ([("early", "limit", 1, "0/min")], "")
    assert why("--user", "alice") == []
    for text in capsys.readouterr().err, text_of(operator.get(CLIENT, {"target": "alice"})):
        assert "before authentication" in text and "Look up their address too" in text
    assert "their address" not in text_of(operator.get(HEAVY))


def test_they_are_kept_for_seven_days(frozen):
    call(NOBODY, **HERE), share(), call(NOBODY, **HERE)
    frozen.advance(timedelta(days=7))
    share(), refusals.delete_old()
    assert (why("203.0.113.7"), why("203.0.113.7", "--for", "6d")) == ([("user", "limit", 2, "0/min")], [])
    frozen.advance(60)
    refusals.delete_old()
    assert (Refusal.objects.count(), command("why", "203.0.113.7")) == (0, "No refusal is recorded in that time.\n")
    with pytest.raises(CommandError, match="7 days"):
        command("why", "203.0.113.7", "--for", "8d")


def test_a_flood_fills_neither_memory_nor_the_table_and_is_owned_up_to(operator, alice, frozen, monkeypatch):  # noqa: F811
    monkeypatch.setattr(refusals, "NOTES", 50)
    monkeypatch.setattr(refusals, "ROWS_A_MINUTE", 20)
    for round_ in range(2):
        for number in range(150):
            call(NOBODY, alice if number == 40 else None, REMOTE_ADDR=f"10.0.{round_ * (number != 40)}.{number}")
        notes = console.notebook.take()
        assert len(notes) == 51
        refusals.save(notes)
    assert (Refusal.objects.count(), sum(Refusal.objects.values_list("count", flat=True))) == (21, 300)
    assert why("--user", "alice") == [("user", "limit", 2, "0/min")]
    assert json.loads(command("why", "203.0.113.7", "--json"))["omitted"] == 279
    for text in command("why", "203.0.113.7"), text_of(operator.get(HEAVY)):
        assert "rows a minute was hit in this time, and 279 refusals were not recorded" in text
    frozen.advance(3600)
    assert "cap" not in command("why", "203.0.113.7", "--for", "30m")


def test_a_refusal_makes_no_query_and_authenticates_nobody(django_assert_num_queries):
    by_address = throttle(rate="0/min", get_cache_key=lambda self, request, view: "anyone")
    failing = type("Failing", (), {"authenticate": lambda self, request: 1 / 0})
    view = view_of(by_address, authentication_classes=[failing], perform_authentication=lambda self, request: None)
    call(NOBODY)  # finds that an earlier test's overrides were rolled back
    with django_assert_num_queries(0):
        assert call(view).status_code == 429


def test_the_clients_page_lists_them_in_pages(operator, alice, frozen):  # noqa: F811
    for _ in range(51):
        statuses(NOBODY, 2, alice)
        frozen.advance(60)
    share()
    first, second = (text_of(operator.get(CLIENT, {"target": "alice", "page": page})) for page in (1, 2))
    assert ("2027-01-16 00:50 UTC limit user 0/min 2" in first, "00:00 UTC" in first) == (True, False)
    assert "2027-01-16 00:00 UTC limit user 0/min 2 Newer Page 2 of 2" in second


def test_a_setting_turns_it_off(operator, settings):  # noqa: F811
    settings.DRF_THROTTLES = {"TOP_CLIENTS": False}
    call(NOBODY, **HERE), share()
    assert (Refusal.objects.count(), "TOP_CLIENTS is off" in text_of(operator.get(HEAVY))) == (0, True)
    with pytest.raises(CommandError, match="TOP_CLIENTS"):
        command("why", "203.0.113.7")


@pytest.mark.parametrize(("expires", "wait"), [(None, None), (timedelta(hours=1), 3600)])
def test_a_block_is_signalled_once_with_a_decision(alice, monkeypatch, expires, wait):
    events = []
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda event, **kwargs: events.append(event), weak=False)
    overrides.block(alice, expires=expires)
    call(view_of(throttle(methods=["POST"]), throttle(scope="contacts")), alice)
    (event,) = events
    assert (event.outcome, event.scope, event.identity, event.request.user) == ("blocked", "user", str(alice.pk), alice)
    assert (event.decision.allowed, event.decision.remaining, event.decision.retry_after) == (False, 0, wait)
    assert event.store.startswith("LocMemCache")
