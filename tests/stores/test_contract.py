"""What every store promises, with every algorithm, on real servers."""

import asyncio

import pytest

from drf_throttles.engine.algorithms import BLOCK
from drf_throttles.engine.decision import answer_of
from drf_throttles.engine.records import CHARGE, PEEK, REFUND, RESET, Entry, Group, Policy, refunds

from ..helpers import ALGORITHMS, MIDNIGHT, aask, ask, entries, in_threads, statuses, throttle, view_of
from ..setups import KINDS, STORES

NOW = MIDNIGHT * 10**6
SECOND = 10**6

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.fixture(params=STORES)
def store(request, use_store):
    return use_store(request.param)


@every_algorithm
def test_charges_refuses_and_recovers(store, name, algorithm):
    def hit(now=NOW, rate="3/min", cost=1, mode=CHARGE, key=name):
        return ask(store, mode, entries(key, rate, algorithm, cost), now)[0]

    assert [hit().remaining, hit(mode=PEEK).remaining, hit(cost=0).remaining] == [2, 2, 2]
    assert (hit(cost=3).allowed, hit(cost=4).retry_after, hit(cost=2).remaining) == (False, None, 0)
    assert hit(key=name + "other")
    refusal = hit()
    assert refusal.retry_after == {"token_bucket": 20, "sliding_window": 80}.get(algorithm, 60)
    assert not hit(NOW + answer_of(refusal).retry - 1)
    assert not hit(NOW - 60 * SECOND)
    assert hit(rate="10/min", mode=PEEK).remaining == 7  # changing the limit keeps what was used
    assert hit(rate="2/min").retry_after >= refusal.retry_after
    assert not hit(rate="0/min", key=name + "zero")
    assert hit(NOW + answer_of(refusal).retry)
    assert hit(mode=RESET).remaining == hit(mode=PEEK).remaining == 3


@every_algorithm
def test_refunds_debts_and_blocks(store, name, algorithm):
    def hit(now=NOW, cost=1, need=None):
        return ask(store, CHARGE, entries(name, "5/min", algorithm, cost, need), now)[0]

    first = hit(cost=4)
    assert ask(store, REFUND, refunds([answer_of(first)], 3), NOW)[0].remaining == 4
    later = NOW + 600 * SECOND
    assert hit(later, cost=5)
    assert ask(store, REFUND, refunds([answer_of(first)]), later)[0].remaining == 0  # its window has passed
    assert hit(later, cost=7, need=0)
    refusal = hit(later)
    assert not hit(later + answer_of(refusal).retry - 1)
    assert hit(later + answer_of(refusal).retry)

    def block(need, ms, now=NOW):
        return ask(store, CHARGE, [Entry(name, name, BLOCK, need, ms)], now)[0].reset_after

    assert [block(1, 0), block(1, 5000), block(1, 9000), block(0, 1000), block(0, 7000)] == [0, 5, 5, 5, 7]
    assert block(1, 0, NOW + 7 * SECOND) == 0


@every_algorithm
def test_several_limits_are_all_or_nothing(store, name, algorithm):
    asked = entries(name, "5/day; 2/min", algorithm) + entries(name + "everyone", "4/hour")
    answers = [ask(store, CHARGE, asked, NOW) for _ in range(5)]
    assert [all(decisions) for decisions in answers] == [True, True, False, False, False]
    assert [decision.remaining for decision in answers[-1]] == [3, 0, 2]
    assert [decision.remaining for decision in ask(store, PEEK, asked, NOW)] == [3, 0, 2]


@every_algorithm
def test_exact_across_threads_on_the_stores_own_clock(store, name, algorithm):
    asked = entries(name, "25/year", algorithm)
    admitted = in_threads(8, lambda _: sum(ask(store, CHARGE, asked, None)[0].allowed for _ in range(8)))
    assert sum(admitted) == 25


def test_async_shares_the_quota(store, name):
    asked = entries(name, "30/day")

    async def burst():
        answers = await asyncio.gather(*(aask(store, CHARGE, asked, None) for _ in range(20)))
        return sum(decision.allowed for (decision,) in answers)

    assert ask(store, CHARGE, asked, None)[0]
    assert [asyncio.run(burst()), asyncio.run(burst())] == [20, 9]


@pytest.mark.parametrize("rate", ["2/250ms", "2/45d", "2/10 years"])
def test_short_and_long_periods(store, name, rate):
    assert [ask(store, CHARGE, entries(name, rate), NOW)[0].allowed for _ in range(3)] == [True, True, False]


@pytest.mark.parametrize("kind", KINDS)
def test_any_key_is_legal_and_distinct(use_store, kind, name):
    store = use_store(kind)
    keys = ["", " ", "a b\r\n", "\0", "é" * 300, "x" * 100_000, "x" * 100_001, "{a}", "\ud800", "A", "a", "'; --%s"]
    for expected in True, False:
        assert {ask(store, CHARGE, entries(name + key, "1/day"), None)[0].allowed for key in keys} == {expected}


@pytest.mark.parametrize("kind", KINDS)
def test_groups_that_share_a_counter_are_charged_in_turn(use_store, kind, name):
    groups = [Group(entries(name, "2/min"), Policy("raise")) for _ in range(3)]
    answers = use_store(kind).apply(CHARGE, groups, NOW)
    assert [(answer.used, not answer.retry) for (answer,) in answers] == [(1, True), (2, True), (2, False)]


@pytest.mark.parametrize("kind", KINDS)
def test_two_classes_on_one_counter_each_charge_and_refuse(use_store, kind, name):
    use_store(kind)
    view = view_of(throttle(rate="100/day", scope=name), throttle(rate="4/day", scope=name))
    assert statuses(view, 4) == [200, 200, 429, 429]
