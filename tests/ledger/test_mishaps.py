"""The books stay right when a refusal is overruled, a store is down, or a client is named in two ways."""

import json
import subprocess
import sys
import uuid
from contextlib import ExitStack
from datetime import timedelta

import pytest
from django.contrib.auth.models import Group
from django.db import OperationalError, connections
from django.db.backends.utils import CursorWrapper
from django.http import HttpResponse, StreamingHttpResponse
from django.test import RequestFactory
from django.urls import path
from rest_framework.response import Response

from drf_throttles import StoreUnavailable, UserRateThrottle, peek, reset, throttle_class, throttle_view, usage
from drf_throttles.ledger.export import as_csv
from drf_throttles.ledger.models import Usage
from drf_throttles.ledger.quotas import balance, grant
from drf_throttles.middleware import ThrottleMiddleware
from drf_throttles.stores.outages import breaker
from drf_throttles.views import UsageView

from ..helpers import call, throttle, user, view_of
from ..servers import ROOT, until
from .helpers import ANN, figures, quota, settling, spend, statements
from .test_pipeline import asks_by_itself, check_ids, combined

pytestmark = pytest.mark.usefixtures("time")


def only_looks(self, request, view):
    UserRateThrottle.allow_request(self, request, view)
    return True


def go_on(*args):
    return None


def unlisted(cls):
    return view_of(get_throttles=lambda _: [cls()])


SERVED_ANYWAY = {
    "shadow": lambda rate: view_of(settling(rate, shadow=True)),
    "a shadow member": lambda rate: view_of(combined(throttle(rate="9/min"), settling(rate, shadow=True))),
    "block=False": lambda rate: view_of(throttle_class(settling(rate), block=False)),
    "throttle_failure": lambda rate: view_of(settling(rate, throttle_failure=lambda _: True)),
    "allow_request": lambda rate: view_of(settling(rate, allow_request=only_looks)),
    "allow_request, of a member": lambda rate: view_of(combined(settling(rate, allow_request=only_looks))),
    "allow_request, from get_throttles": lambda rate: unlisted(settling(rate, allow_request=only_looks)),
    "throttled": lambda rate: view_of(settling(rate), throttled=go_on),
    "throttled, under a ban": lambda rate: view_of(settling(rate, ban_for=60), throttled=go_on),
    "throttled, for another class": lambda rate: view_of(throttle(rate="0/min"), settling(rate), throttled=go_on),
    "throttled, for a later member": lambda rate: view_of(
        combined(settling(rate), throttle(rate="0/min", allow_request=asks_by_itself)), throttled=go_on
    ),
}


@pytest.mark.parametrize("rate", ["10/calendar month", "1/min; 10/calendar month"])
@pytest.mark.parametrize("make_view", SERVED_ANYWAY.values(), ids=SERVED_ANYWAY)
def test_a_refused_request_that_is_served_anyway_is_recorded_once(db, make_view, rate):
    view = make_view(rate)
    grant(ANN, 3)
    for estimate, final in (8, 8), (9, 2), (6, 6), (1, 5), (0, 1):
        assert spend(view, estimate, final=final).status_code == 200
    assert (figures(), balance(ANN)) == ([(22, 3, 9, 0)], 0)


def test_a_pace_that_only_looks_does_not_lift_the_quota(db):
    view = view_of(throttle(rate="0/min", allow_request=only_looks), quota("2/calendar month"))
    assert [call(view, ANN).status_code for _ in range(3)] == [200, 200, 429]
    assert figures() == [(2, 0, 0, 0)]


def test_a_refusal_that_stands_is_never_recorded(db):
    def ask_by_hand(self, request):
        return Response(quota("0/calendar month")().allow_request(request, self))

    spent, pace = quota("0/calendar month", shadow=True), throttle(rate="0/min")
    assert spend(view_of(spent, pace)).status_code == 429
    with statements() as seen:
        assert spend(view_of(pace, spent)).status_code == 429
    assert spend(view_of(quota("0/calendar month"), handle_exception=lambda *_: Response("No"))).data == "No"
    assert spend(view_of(get=ask_by_hand)).data is False
    assert (set(seen), figures(used__gt=0)) == ({"SELECT"}, [])


def test_a_plain_view_with_a_key_and_a_stream(books):
    cls = settling(scope="streamed", alert_at=[1.0])
    view = throttle_view(cls, key="header:X-Key", block=False)(lambda request: StreamingHttpResponse(["a", "b"]))
    grant("sk-0123456789", 4, scope="streamed")
    for final in 9, 7:
        request = RequestFactory().get("/", {"cost": 8, "final": final}, HTTP_X_KEY="sk-0123456789")
        assert b"".join(ThrottleMiddleware(view)(request)) == b"ab"
    assert (figures(), balance("sk-0123456789", scope="streamed")) == ([(16, 4, 2, 0)], 0)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_plain_view_with_another_limit_before_its_quota(db, stacked):
    pace, paid = throttle(rate="9/min", allow_request=asks_by_itself), quota("2/calendar month")
    view = throttle_view(*([paid] if stacked else [pace, paid]))(lambda request: HttpResponse())
    view = throttle_view(pace)(view) if stacked else view
    assert [view(RequestFactory().get("/")).status_code for _ in range(3)] == [200, 200, 429]
    assert figures() == [(2, 0, 0, 0)]


@pytest.mark.parametrize("final", [30, 130])
def test_the_row_learns_of_an_upgrade_though_no_request_has_an_estimate(books, final):
    spend(view_of(settling("10/calendar month")), 0, final=3)
    spend(view_of(settling("100/calendar month")), 0, final=final)
    assert Usage.objects.values_list("limit", "used").get() == (100, 3 + final)


@pytest.fixture
def redis(own_redis, use_store, monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.05)
    cache = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": own_redis.url}
    use_store({"CACHES": {"default": cache}}, ON_STORE_ERROR="local", STORE_TIMEOUT=5)
    return own_redis


def test_moving_in_waits_for_a_cache_that_is_down(books, redis, serve):
    bob, old = user(2), view_of(throttle(rate="10/calendar month", cost=6, scope="moved"))
    assert [spend(old, who=who).status_code for who in (ANN, bob)] == [200, 200]
    view = view_of(settling(scope="moved"))
    serve(path("", view))
    redis("SAVE")
    with redis.dead():
        assert [spend(view, 2, who, final=1).status_code for who in (ANN, ANN, bob)] == [200] * 3
    until(lambda: spend(view, 0, final=0)["X-RateLimit-Remaining"] == "2")
    assert peek("moved", ANN).remaining == 2
    assert [spend(view, final=1).status_code for _ in range(3)] == [200, 200, 429]
    reset("moved", bob)
    assert spend(view, 10, bob, final=10).status_code == 200
    assert figures() == [(10, 0, 0, 0), (11, 0, 0, 0)]


@pytest.mark.parametrize("store", ["redis", "pymemcache", "files"])
def test_moving_in_from_each_store(db, use_store, store):
    use_store(store)
    spend(view_of(throttle(rate="10/calendar month", cost=6, scope=f"from-{store}")))
    assert [spend(view_of(quota(scope=f"from-{store}")), 3).status_code for _ in range(2)] == [200, 429]
    assert figures() == [(9, 0, 0, 0)]


@pytest.mark.parametrize(("policy", "estimate"), [("deny", 2), ("raise", 2), ("raise", 10)])
def test_a_final_cost_is_recorded_though_the_cache_is_down(db, redis, policy, estimate):
    with ExitStack() as outage:
        cls = settling("60/min; 10/calendar month", on_store_error=policy)
        view = view_of(cls, get=lambda *_: (outage.enter_context(redis.dead()), Response())[1])
        assert spend(view, estimate, final=9).status_code == 200
    assert figures() == [(9, 0, 0, 0)]


@pytest.mark.parametrize("books", ["postgres"], indirect=True)
def test_the_log_of_an_outage_adds_up_to_the_final_cost(books, caplog):
    with books.dead():
        assert spend(view_of(settling(on_store_error="allow")), 9, final=2).status_code == 200
    connections["books"].close()
    assert [caplog.text.count(f"may not have recorded a {each} for") for each in ("charge of 9", "refund of 7")] == [
        1,
        1,
    ]


def test_a_charge_whose_answer_is_lost_is_logged_and_not_sent_again(books, monkeypatch, caplog):
    view, execute = view_of(quota()), CursorWrapper._execute

    def lose_the_answer(self, sql, *args):
        result = execute(self, sql, *args)
        if sql.startswith("UPDATE"):
            raise OperationalError("the connection is lost")
        return result

    spend(view)
    monkeypatch.setattr(CursorWrapper, "_execute", lose_the_answer)
    assert spend(view, 3).status_code == 503
    assert (caplog.text.count("may have kept a refused charge of 3 for 1 in"), figures()) == (1, [(4, 0, 0, 0)])


@pytest.fixture
def lost_database(books, monkeypatch):
    def fail(*args):
        raise OperationalError("the connection is lost")

    monkeypatch.setattr(CursorWrapper, "_execute", fail)


@pytest.mark.parametrize("policy", [None, "allow"])
def test_no_figure_is_made_up_while_the_database_is_down(lost_database, serve, policy):
    cls = quota("60/min; 10/calendar month", on_store_error=policy)
    serve(path("", view_of(cls)))
    assert spend(UsageView.as_view(throttles=[cls])).status_code == 503
    assert spend(view_of(get=lambda _, request: Response(len(usage(request, [cls]))))).status_code == 503
    assert usage(RequestFactory().get("/"), [quota(shadow=True)]) == []
    for operation in peek, reset:
        with pytest.raises(StoreUnavailable):
            operation("quota", ANN)


def test_a_request_that_is_served_anyway_is_logged_while_the_database_is_down(lost_database, caplog):
    assert spend(view_of(quota("0/min; 10/calendar month", shadow=True)), 7).status_code == 200
    assert caplog.text.count("may not have recorded a charge of 7 for 1") == 1


def test_usage_knows_of_overage_where_peek_cannot(db, serve):
    cls = quota(overage=5)
    serve(path("", view_of(cls)))
    spend(view_of(cls), 10)
    assert spend(view_of(get=lambda _, request: Response(usage(request, [cls])[0].allowed))).data is True
    assert not peek("quota", ANN).allowed


@pytest.mark.parametrize("books", ["postgres"], indirect=True)
def test_each_tenant_has_its_own_books_and_alerts(books, own_redis, name):
    connections["books"].cursor().execute(f"CREATE DATABASE {name}")
    config = json.dumps([{**books.settings, "NAME": name}, own_redis.url])
    command = [sys.executable, "-m", "tests.ledger.tenants_project", config]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "a": {"statuses": [200, 200, 429], "rows": [[13, 3, 0]], "alerts": [0.5, 1.0]},
        "b": {"statuses": [200, 429, 429], "rows": [[6, 0, 0]], "alerts": [0.5, 1.0]},
    }


def test_an_organisation_is_one_client_however_it_is_given(db):
    team = Group.objects.create(name="Acme")
    classes = [quota(scope="teams", get_identity=lambda *_, it=identity: it) for identity in (team, team.pk)]
    grant(team, 5, scope="teams")
    assert [spend(view_of(cls), 7).status_code for cls in classes] == [200, 200]
    assert figures() == [(14, 4, 0, 0)]


def test_credits_reach_their_client_where_a_scope_has_two_keys(db):
    by_user = quota(scope="mixed")
    by_header = throttle_class(by_user, key="header:X-Key")
    spend(view_of(by_header), meta={"HTTP_X_KEY": str(ANN.pk)})
    grant(ANN, 5, scope="mixed")
    grant("sk-0123456789", 7, scope="mixed")
    assert spend(view_of(by_user), 15).status_code == 200
    assert spend(view_of(by_header), 17, meta={"HTTP_X_KEY": "sk-0123456789"}).status_code == 200
    grant(ANN.pk, 1, scope="mixed")
    assert spend(view_of(by_user)).status_code == 200


def test_a_reference_must_name_one_payment(db):
    for reference in object(), ANN, b"a", True, " ":
        with pytest.raises(ValueError, match="reference"):
            grant(ANN, 1, reference=reference)
    payment = uuid.uuid4()
    assert [grant(ANN, 1, reference=each) for each in (7, "7", payment, str(payment))] == [True, False] * 2


def test_two_quotas_in_one_scope_are_a_warning(serve):
    by_key = throttle_class(quota(), key="header:X-Key")
    for classes, is_twice in (
        ([quota(), by_key], True),
        ([combined(quota(), quota("5/calendar day"))], True),
        ([quota(), quota(scope="other")], False),
        ([quota(methods=["GET"]), quota(methods=["POST"])], False),
    ):
        serve(path("", view_of(*classes)))
        assert ("W031" in check_ids()) == is_twice


@pytest.mark.parametrize("start", "=+-@\uff1d\uff0b\uff0d\uff20")
def test_no_formula_reaches_a_spreadsheet(start):
    assert list(as_csv([[f"{start}1"]]))[1] == f'"\'{start}1"'


def test_a_forwarded_header_cannot_name_a_user(db):
    view = view_of(quota())
    grant(ANN, 5)
    assert spend(view, 15, who=None, meta={"HTTP_X_FORWARDED_FOR": "1"}).status_code == 429


def test_a_day_and_a_month_that_begin_together_keep_their_own_rows(db, time):
    time.advance(timedelta(days=16))
    spend(view_of(quota("4/calendar day; 5/calendar week; 9/calendar month")), 3)
    assert figures() == [(3, 0, 0, 0)] * 3
