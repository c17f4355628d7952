"""The ledger's arithmetic and statements, on each database."""

import itertools
import logging
from collections import Counter
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone

import django
import pytest
from django.core.cache import cache
from django.db import connections, transaction
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rest_framework.exceptions import NotFound
from rest_framework.response import Response

from drf_throttles import reset
from drf_throttles.ledger import spending
from drf_throttles.ledger.models import Grant, Usage
from drf_throttles.ledger.quotas import balance, grant
from drf_throttles.ledger.spending import Receipt, Standing, Terms
from drf_throttles.stores.outages import breaker

from ..helpers import call, in_threads, race, user, view_of
from ..servers import Project, until
from .helpers import ANN, figures, on_servers, quota, settling, spend, statements

pytestmark = pytest.mark.usefixtures("time")
customers = itertools.count(100)


def test_plan_then_credits_then_overage(books):
    view = view_of(quota(overage=4))
    grant(ANN, 2)
    grant(ANN, 3)
    seen = []
    for cost in 4, 4, 4, 8, 6, 1, 1:
        response = spend(view, cost)
        seen.append((response.status_code, int(response["X-RateLimit-Remaining"])))
    assert seen == [(200, 11), (200, 7), (200, 3), (429, 3), (200, 0), (200, 0), (429, 0)]
    assert (figures(), balance(ANN)) == ([(19, 5, 4, 0)], 0)
    assert response["X-RateLimit-Limit"] == "10"
    assert int(response["Retry-After"]) == 16 * 86400
    row = Usage.objects.get()
    assert (row.scope, row.identity, row.limit) == ("quota", "1", 10)
    assert (row.starts, row.ends) == tuple(datetime(2027, month, 1, tzinfo=timezone.utc) for month in (1, 2))


class Model:
    """One customer's books, kept in the plainest way."""

    def __init__(self):
        self.limit, self.credits, self.months = 10, 0, []
        self.turn()

    def turn(self):
        self.plan_used = 0
        self.months.append(Counter())

    def request(self, estimate, final, cap):
        month = self.months[-1]
        if max(estimate, 1) > max(self.limit - self.plan_used, 0) + self.credits + max(cap - month["overage"], 0):
            return 429
        for _ in range(final):
            month["used"] += 1
            if self.plan_used < self.limit:
                self.plan_used += 1
            elif self.credits:
                self.credits -= 1
                month["credits"] += 1
            else:
                month["overage"] += 1
        return 200


small = st.integers(0, 9)
steps = st.one_of(
    *[st.tuples(st.just("request"), small, small)] * 3,
    st.tuples(st.sampled_from(["request", "grant", "limit", "turn", "reset"]), small, small),
)


@settings(max_examples=10, phases=[Phase.generate])  # shrinking would take minutes
@given(script=st.lists(steps, min_size=8, max_size=20), cap=st.sampled_from([0, 6]))
def test_against_a_plain_model(books, time, script, cap):
    model, who = Model(), user(next(customers))
    cls = settling(lambda request, view: f"{model.limit}/calendar day", cap, scope="model")
    view = view_of(cls)
    for action, first, second in script:
        if action == "request":
            assert spend(view, first, who, final=second).status_code == model.request(first, second, cap)
        elif action == "grant":
            grant(who, first + 1, scope="model")
            model.credits += first + 1
        elif action == "limit":
            model.limit = 2 * first
        elif action == "turn":
            time.advance(86400)
            model.turn()
        else:
            reset("model", who, rate="1/calendar day")
            model.plan_used = 0
    expected = [(month["used"], month["credits"], month["overage"], 0) for month in model.months if month["used"]]
    assert figures(identity=who.pk, used__gt=0) == expected
    assert balance(who, scope="model") == model.credits


@given(small, small, st.lists(st.tuples(st.booleans(), small, small), max_size=20))
def test_requests_in_flight_come_to_one_bill_in_any_order(limit, credits, script):
    terms, standing, in_flight, total = Terms(limit, True, 10**6, False), Standing(credits=credits), [], 0
    for ends, which, units in script:
        if ends and in_flight:
            receipt, cost = in_flight.pop(which % len(in_flight))
            standing, total = (
                spending.refunded(standing, terms, receipt, min(units, cost), cost),
                total - min(units, cost),
            )
        else:
            before, standing, total = standing, spending.charged(standing, terms, units), total + units
            in_flight.append((Receipt(before, standing), units))
        assert standing == spending.charged(Standing(credits=credits), terms, total)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.sampled_from("cccrrrglx"), small), max_size=25))
def test_no_unit_is_lost_whatever_changes_while_requests_are_in_flight(script):
    terms, standing, in_flight, granted = Terms(3, True, 10**6, False), Standing(), [], 0
    for action, number in script:
        if action == "c":
            before, standing = standing, spending.charged(standing, terms, number)
            in_flight.append((Receipt(before, standing), number))
        elif action == "r" and in_flight:
            receipt, cost = in_flight.pop(number % len(in_flight))
            standing = spending.refunded(standing, terms, receipt, cost, cost)
        elif action == "g":
            standing, granted = standing._replace(credits=standing.credits + number), granted + number
        elif action == "l":
            terms = terms._replace(limit=number)
        elif action == "x":
            standing = spending.reset(standing)
        assert min(standing) >= 0
        assert standing.from_credits + standing.overage <= standing.used == sum(cost for _, cost in in_flight)
        assert standing.credits + standing.from_credits == granted


def test_threads_with_estimates_leave_exact_books(books):
    view = view_of(settling("30/calendar month; 1000/calendar day", None))
    grant(ANN, 20)
    grant(ANN, 15)
    answers = in_threads(6, lambda _: [spend(view, 7, final=2).status_code for _ in range(7)])
    assert answers == [[200] * 7] * 6
    assert (figures(), balance(ANN)) == ([(84, 35, 19, 0), (84, 0, 0, 0)], 0)


def test_two_periods_cannot_spend_the_same_credits(books):
    views = [view_of(quota(f"0/calendar {unit}")) for unit in ("day", "week", "month")]
    grant(ANN, 20)
    assert sum(in_threads(6, lambda n: sum(spend(views[n % 3]).status_code == 200 for _ in range(6)))) == 20
    assert (sum(row[1] for row in figures()), balance(ANN)) == (20, 0)


@pytest.mark.parametrize("books", ["postgres", "sqlite"], indirect=True)
def test_the_race_on_gunicorn(books):
    grant("127.0.0.1", 40)
    database = {
        key: connections["books"].settings_dict[key] for key in (books.settings if books else ("ENGINE", "NAME"))
    }
    options = {"DEFAULT_THROTTLE_CLASSES": ["tests.ledger.served.Raced"]}
    strict = {"STORE_TIMEOUT": 20}
    with Project(3, 4, DATABASES={"default": database}, REST_FRAMEWORK=options, DRF_THROTTLES=strict) as project:
        responses = race(project, "/status/", connections=12, each=25)
    assert Counter(response.status for response in responses) == {200: 170, 429: 130}
    assert (figures(), balance("127.0.0.1")) == ([(170, 40, 30, 0)], 0)


def test_a_charge_or_a_refund_inside_the_plan_is_one_statement(books):
    view = view_of(settling("60/min; 100/calendar month"))
    spend(view, final=1)
    with statements() as seen:
        assert spend(view, 5, final=5)["X-RateLimit-Remaining"] == "54"
        assert seen == ["UPDATE"]
        spend(view, 5, final=2)
    assert (seen, figures()) == (["UPDATE"] * 3, [(8, 0, 0, 0)])


def test_a_refund_and_a_debt_go_to_the_period_that_was_charged(books, time):
    def get(self, request):
        time.advance(timedelta(days=31))
        return Response()

    view = view_of(settling(overage=2), get=get)
    grant(ANN, 3)
    spend(view, 15, final=11)
    spend(view, 1, final=30)
    assert (figures(), balance(ANN)) == ([(11, 1, 0, 0), (30, 2, 18, 0)], 0)


def test_names_compare_exactly(books):
    names = ["dana", "Dana", "dána", "dana ", "日本", "😀", "a\0b", "x" * 300]
    view = view_of(quota(scope="named", get_identity=lambda _, request, view: names[int(request.GET["n"])]))
    for number, name in enumerate(names):
        assert spend(view, number + 1, n=number).status_code == 200
        assert grant(name, number + 1, scope="named", reference="same")
        assert grant(ANN, 1, reference=name)
        assert not grant(ANN, 5, reference=name)
    assert [row[0] for row in figures()] == [balance(name, scope="named") for name in names] == list(range(1, 9))
    assert balance(ANN) == Grant.objects.filter(scope="quota").count() == 8


def test_one_reference_from_many_workers_counts_once(books):
    assert sum(in_threads(4, lambda _: grant(ANN, 5, reference="invoice-1"))) == 1
    assert balance(ANN) == 5


@on_servers
def test_a_views_rollback_undoes_its_grant_but_no_charge(books):
    view = view_of(quota("1/calendar month"))
    grant(ANN, 1)
    with pytest.raises(NotFound), transaction.atomic("books"):
        grant(ANN, 50, reference="a")
        assert not grant(ANN, 50, reference="a")
        assert balance(ANN) == 51
        assert [spend(view).status_code for _ in range(3)] == [200, 200, 429]  # and none waits for the open grant
        raise NotFound
    assert (figures(), balance(ANN)) == ([(2, 1, 0, 0)], 0)


@on_servers
def test_while_the_database_is_down(books, settings, monkeypatch, caplog):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.05)
    settings.DRF_THROTTLES = {"ON_STORE_ERROR": "allow", "STORE_TIMEOUT": 5}
    strict, lenient = view_of(quota("2/min; 10/calendar month")), view_of(quota(on_store_error="allow"))
    assert spend(strict).status_code == 200
    with books.dead(), caplog.at_level(logging.ERROR):
        refused = [spend(strict) for _ in range(4)]
        assert [(each.status_code, "Retry-After" in each) for each in refused] == [(503, True)] * 4
        assert "X-RateLimit-Limit" not in refused[0]
        assert spend(view_of(quota(on_store_error="local"))).status_code == 503
        assert "may not have recorded" not in caplog.text
        assert spend(lenient, 7).status_code == 200
        assert "a charge of 7 for 1 in scope quota, in the period from 2027-01-01" in caplog.text
    connections["books"].close()
    until(lambda: spend(strict).status_code == 200)  # so the refusals cost no pace either
    assert figures() == [(2, 0, 0, 0)]


@on_servers
@pytest.mark.parametrize(("policy", "status", "used"), [(None, 503, 1), ("allow", 200, 4)])
def test_a_write_that_timed_out_is_not_sent_again(books, settings, policy, status, used):
    spend(view_of(quota()))
    settings.DRF_THROTTLES = {"STORE_TIMEOUT": 0.5}
    view = view_of(quota(on_store_error=policy))
    until(lambda: "X-RateLimit-Limit" in spend(view, 0) and spend(view, 0).status_code == 200)
    with transaction.atomic("books"):
        list(Usage.objects.select_for_update())
        with statements() as seen:
            assert spend(view, 3).status_code == status
        assert seen == ["UPDATE"]
    with statements() as seen:
        until(lambda: policy or seen.count("UPDATE"))  # a request that got the 503 is refunded
        until(lambda: figures() == [(used, 0, 0, 0)])
    assert seen.count("UPDATE") == (0 if policy else 1)


def test_a_flush_or_a_dead_cache_refills_nothing(db, own_redis, use_store):
    use_store(
        {"CACHES": {"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": own_redis.url}}},
        ON_STORE_ERROR="local",
    )
    view = view_of(quota("60/min; 4/calendar month"))
    assert spend(view, 2).status_code == 200
    cache.clear()
    assert spend(view)["X-RateLimit-Remaining"] == "1"
    with own_redis.dead():
        assert [call(view, ANN).status_code for _ in range(2)] == [200, 429]
        assert spend(view, who=user(2)).status_code == 200
    assert figures() == [(4, 0, 0, 0), (1, 0, 0, 0)]


@pytest.mark.skipif(django.VERSION < (5, 1), reason="Django has had a pool since 5.1")
@pytest.mark.parametrize("books", ["postgres"], indirect=True)
def test_a_charge_needs_no_connection_from_the_projects_pool(books):
    connection = connections["books"]
    connection.close()
    connections.settings["books"]["OPTIONS"] = {"pool": {"min_size": 1, "max_size": 1, "timeout": 1}}
    try:
        connection.ensure_connection()
        assert spend(view_of(quota(overage=5)), 12).status_code == 200
        assert (connection.pool.get_stats()["requests_num"], figures()) == (1, [(12, 0, 2, 0)])
    finally:
        connection.close()
        connection.close_pool()


@pytest.mark.parametrize("books", ["postgres"], indirect=True)
def test_a_debt_that_finds_the_database_down_is_logged(books, caplog):
    with ExitStack() as outage:
        view = view_of(settling(), get=lambda *_: (outage.enter_context(books.dead()), Response())[1])
        assert spend(view, 2, final=9).status_code == 200
    connections["books"].close()
    assert ("may not have recorded a charge of 7 for 1" in caplog.text, figures()) == (True, [(2, 0, 0, 0)])
