"""A QuotaThrottle among the rest of the package."""

import io
import pickle
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.core.checks import run_checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.db import connection
from django.urls import path
from rest_framework.response import Response

from drf_throttles import CombinedThrottle, UserRateThrottle, charge, decisions, peek, reset
from drf_throttles.console import overrides
from drf_throttles.ledger.models import Grant, Usage
from drf_throttles.ledger.quotas import QuotaThrottle, balance, grant
from drf_throttles.signals import threshold_reached
from drf_throttles.stores.base import digest
from drf_throttles.views import UsageView

from ..helpers import throttle, user, view_of
from .helpers import ANN, figures, quota, settling, spend, statements

pytestmark = pytest.mark.usefixtures("db", "time")


def pace(**attributes):
    return throttle(rate="2/min", **attributes)


def asks_by_itself(self, request, view):
    return UserRateThrottle.allow_request(self, request, view)


def combined(*classes):
    return throttle(CombinedThrottle, throttles=classes)


PACED = {
    "in the same rate": lambda: [quota("2/min; 10/calendar month")],
    "in a later member": lambda: [combined(quota(), pace())],
    "in an earlier member": lambda: [combined(pace(), quota())],
    "in a later class": lambda: [quota(), pace()],
    "in an earlier class": lambda: [pace(), quota()],
    "in an earlier combination": lambda: [combined(pace()), quota()],
    "in a class that is asked by itself": lambda: [pace(allow_request=asks_by_itself), quota()],
    "in another quota": lambda: [quota(), quota("2/min; 9/calendar month", scope="other", on_store_error="allow")],
    "beside a shadow quota": lambda: [quota(shadow=True), pace()],
    "a ban": lambda: [quota("2/min; 10/calendar month", ban_for=600)],
}


@pytest.mark.parametrize("classes", PACED.values(), ids=PACED)
def test_a_flood_that_the_pace_refuses_never_writes(classes):
    view = view_of(*classes())
    assert [spend(view).status_code for _ in range(2)] == [200, 200]
    with statements() as seen:
        assert [spend(view).status_code for _ in range(3)] == [429] * 3
    assert (set(seen), figures(scope="quota")) == ({"SELECT"}, [(2, 0, 0, 0)])


def test_a_request_that_is_served_despite_the_pace_is_billed():
    def get(self, request):
        assert not throttle(rate="0/min")().allow_request(request, self)
        assert quota()().allow_request(request, self)
        return Response()

    assert spend(view_of(get=get)).status_code == 200
    assert spend(view_of(throttle(rate="0/min", shadow=True), quota())).status_code == 200
    assert figures() == [(2, 0, 0, 0)]


def test_a_refusal_by_one_quota_costs_no_pace_and_no_other_quota():
    view = view_of(combined(quota("9/min; 99/calendar month"), quota("3/calendar month", scope="team")))
    assert [spend(view, 2).status_code for _ in range(3)] == [200, 429, 429]
    assert figures() == [(2, 0, 0, 0)] * 2
    assert spend(view_of(quota("9/min; 99/calendar month")))["X-RateLimit-Remaining"] == "6"


def test_a_later_class_that_refuses_gives_the_charge_back():
    grant(ANN, 5)
    view = view_of(quota(), throttle(rate="0/min", allow_request=asks_by_itself))
    assert spend(view, 12).status_code == 429
    assert (figures(), balance(ANN)) == ([(0, 0, 0, 0)], 5)


def test_credits_and_overage_belong_to_the_longest_limit(time):
    view = view_of(settling("4/calendar day; 5/calendar month", 100))
    grant(ANN, 2)
    assert [spend(view, 3, final=3).status_code for _ in range(2)] == [200, 429]
    time.advance(86400)
    spend(view, 1, final=9)
    assert figures() == [(12, 2, 5, 0), (3, 0, 0, 0), (9, 0, 0, 0)]


def test_credits_outlive_the_month_and_each_month_keeps_its_row(time):
    view = view_of(quota("0/calendar month"))
    assert spend(view).status_code == 429
    grant(ANN, 5)
    spend(view, 2)
    time.advance(timedelta(days=400))
    assert [spend(view, 3).status_code for _ in range(2)] == [200, 429]
    assert figures() == [(2, 2, 0, 0), (3, 3, 0, 0)]


def test_an_upgrade_keeps_the_row_and_earlier_overage():
    spend(view_of(quota(overage=5)), 14)
    assert spend(view_of(settling("100/calendar month")), 8, final=3)["X-RateLimit-Remaining"] == "87"
    assert (figures(), Usage.objects.get().limit) == ([(17, 0, 4, 0)], 100)


def test_no_cost_overflows_a_column():
    view = view_of(quota(overage=None))
    assert [spend(view, 10**30).status_code for _ in range(3)] == [200, 200, 429]


@pytest.mark.parametrize("overage", [-1, 1.5, "5", True])
def test_a_bad_overage_is_a_clear_error(overage):
    with pytest.raises(ImproperlyConfigured, match="get_overage"):
        spend(view_of(quota(overage=overage)))


def test_peek_and_reset(serve):
    view = view_of(quota("60/min; 10/calendar month", 9))
    serve(path("", view))
    grant(ANN, 2)
    spend(view, 15)
    month = peek("quota", ANN).limits[1]
    assert (month.used, month.remaining, month.credits, month.overage) == (15, 0, 0, 3)
    reset("quota", ANN)
    assert [limit.remaining for limit in peek("quota", ANN).limits] == [60, 10]
    assert figures() == [(15, 2, 3, 0)]
    spend(view, 10)
    assert figures() == [(25, 2, 3, 0)]
    reset("quota", user(2))
    assert (peek("quota", user(2)).remaining, Usage.objects.count()) == (10, 1)


def test_decisions_and_the_usage_view_give_credits_and_overage():
    cls, seen = quota("60/min; 10/calendar month"), []
    grant(ANN, 70)
    spend(view_of(cls, get=lambda _, request: seen.extend(decisions(request)) or Response()), 12)
    assert [(each.credits, each.overage) for each in seen] == [(None, None), (68, 0)]
    copy = pickle.loads(data := pickle.dumps(seen[1]))
    assert (copy.remaining, copy.credits, b"throttle_quota" in data) == (68, 68, False)
    minute, month = spend(UsageView.as_view(throttles=[cls])).data["limits"]
    assert not {"credits", "overage"} & set(minute)
    assert [month[name] for name in ("limit", "used", "remaining", "credits", "overage")] == [10, 12, 68, 68, 0]
    assert figures() == [(12, 2, 0, 0)]


def test_alerts(use_store):
    use_store("redis")
    view, shares = view_of(quota(overage=1, alert_at=[0.5, 1.0])), []

    def note(event, **kwargs):
        shares.append((event.threshold, event.decision.used))

    threshold_reached.connect(note)
    assert [spend(view, cost).status_code for cost in (4, 2, 4, 1, 1)] == [200] * 4 + [429]
    assert shares == [(0.5, 6), (1.0, 10)]


def test_counted_statuses_with_a_ban_keep_their_own_counters_out_of_the_ledger():
    view = view_of(quota(counted_statuses=[200], ban_for=60), get=lambda _, r: Response(status=int(r.GET["status"])))
    spend(view, 3, status=200)
    spend(view, 3, status=404)
    assert figures() == [(3, 0, 0, 0)]


def test_moving_in_starts_from_the_caches_count(serve, time):
    for who in ANN, user(2):
        spend(view_of(throttle(rate="10/calendar month", cost=7)), who=who)
    view = view_of(quota(scope="user"))
    serve(path("", view))
    assert (peek("user", ANN).remaining, figures()) == (3, [])
    assert [spend(view, 2).status_code for _ in range(2)] == [200, 429]
    reset("user", user(2))
    assert peek("user", user(2)).remaining == 10
    time.advance(timedelta(days=20))
    spend(view)
    assert figures() == [(9, 0, 0, 0), (1, 0, 0, 0)]


def test_use_from_an_exempt_network_is_waived(settings):
    settings.DRF_THROTTLES = {"EXEMPT_NETWORKS": ["127.0.0.0/8"]}
    view = view_of(settling("1/min; 10/calendar month", methods=["GET"], ban_for=60))
    grant(ANN, 5)
    responses = [spend(view, 50, final=final) for final in (20, 50, 60)]
    assert [(each.status_code, "X-RateLimit-Limit" in each) for each in responses] == [(200, False)] * 3
    spend(view_of(quota(methods=["POST"])))
    assert (figures(), balance(ANN)) == ([(130, 0, 0, 130)], 5)
    assert spend(view, meta={"REMOTE_ADDR": "192.0.2.1"}, final=1).status_code == 200
    assert figures() == [(131, 0, 0, 130)]


def monthly(request, view):
    return "1/min; 4/calendar month"


@pytest.mark.parametrize("rate", ["1/min; 4/calendar month", monthly])
def test_overrides(with_console, serve, rate):
    ann, view = User.objects.create_user("ann"), view_of(quota(rate))
    serve(path("", view))
    overrides.exempt(ann)
    assert [spend(view, 9, ann).status_code for _ in range(2)] == [200, 200]
    overrides.lift(ann)
    overrides.set_rate(ann, "100/min", scope="quota")
    assert [spend(view, 2, ann).status_code for _ in range(3)] == [200, 200, 429]
    assert [limit.remaining for limit in peek("quota", ann, rate=monthly(None, None)).limits] == [96, 0]
    overrides.set_rate(ann, "6/calendar month", scope="quota")
    assert [spend(view, 2, ann).status_code for _ in range(2)] == [200, 429]
    overrides.block(ann)
    assert spend(view, 1, ann).status_code == 403
    assert figures() == [(24, 0, 0, 18)]


def test_a_secret_identity_is_stored_only_as_a_digest():
    secret = "sk-0123456789abcdef"
    view = view_of(quota(scope="keys", get_identity=lambda _, request, view: request.headers["X-Api-Key"]))
    grant(secret, 5, scope="keys")
    spend(view, 12, meta={"HTTP_X_API_KEY": secret})
    assert (figures(identity=digest(secret)), balance(secret, scope="keys")) == ([(12, 2, 0, 0)], 3)
    assert secret not in str([*Usage.objects.values(), *Grant.objects.values()])


def test_rows_do_not_depend_on_the_caches_keys(settings):
    view = view_of(quota())
    spend(view)
    settings.CACHES = {"default": {**settings.CACHES["default"], "KEY_PREFIX": "new", "VERSION": 2}}
    spend(view, meta={"REMOTE_ADDR": "192.0.2.1"})
    assert figures() == [(2, 0, 0, 0)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(({"amount": amount}, "amount must be a whole number") for amount in (0, -1, 1.5, "5", True, 10**15)),
        ({"scope": "qouta"}, "No QuotaThrottle has the scope 'qouta'"),
        ({"scope": "anon"}, "No QuotaThrottle has the scope"),
        ({"identity": user(None)}, "a saved user"),
        ({"reference": ""}, "reference is empty"),
    ],
)
def test_a_bad_grant_is_a_clear_error(arguments, words):
    with pytest.raises(ValueError, match=words):
        grant(**{"identity": ANN, "amount": 5, **arguments})
    assert not Grant.objects.exists()


def check_ids(**options):
    return [message.id[-4:] for message in run_checks(tags=["drf_throttles"], **options)]


def test_checks(serve, settings, monkeypatch):
    for rate, expected in ("1000/day", ["E030"]), ("5/min; 9/calendar day", []), (monthly, []):
        serve(path("", view_of(combined(quota(rate)))))
        assert check_ids() == expected
        assert ("W015" in check_ids(include_deployment_checks=True)) == bool(expected)
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    assert check_ids() == ["W030"]
    settings.INSTALLED_APPS = [app for app in settings.INSTALLED_APPS if app != "drf_throttles.ledger"]
    assert "E004" in check_ids()


def test_a_replay_leaves_the_ledger_alone(serve, tmp_path):
    serve(path("", view_of(throttle(QuotaThrottle, rate="2/calendar month"))))
    (log := tmp_path / "access.log").write_text(
        '192.0.2.1 - - [15/Jan/2027:10:00:00 +0000] "GET / HTTP/1.1" 200 5\n' * 5
    )
    with statements() as seen:
        call_command(
            "throttles", "replay", str(log), "--json", stdout=(out := io.StringIO()), stderr=(notes := io.StringIO())
        )
    assert "no credits or overage" in notes.getvalue()
    assert (seen, '"refused": 3' in out.getvalue()) == ([], True)


def test_a_quota_in_one_line():
    def get(self, request):
        return Response(bool(charge(request, cls, cost=6)))

    cls = throttle(QuotaThrottle, rate="10/calendar month")
    assert [spend(view_of(get=get)).data for _ in range(2)] == [True, False]
    assert figures() == [(6, 0, 0, 0)]
