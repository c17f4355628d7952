"""The Python and Lua twins, against each other and against naive models."""

import math
import uuid
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drf_throttles.engine.algorithms import BLOCK
from drf_throttles.engine.algorithms.base import FOREVER
from drf_throttles.engine.decision import answer_of
from drf_throttles.engine.rates import MAX_COUNT, MAX_PERIOD
from drf_throttles.engine.records import CHARGE, HISTORY, NEVER, PEEK, REFUND, RESET, Entry, refunds
from drf_throttles.engine.step import step
from drf_throttles.stores.memory import MemoryStore
from drf_throttles.stores.redis.urls import store_for_url

from ..helpers import ALGORITHMS, MIDNIGHT, ask, entries

START = MIDNIGHT * 10**6
SECOND = 10**6

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


def fields(decision):
    answer = answer_of(decision)
    return (
        decision.allowed,
        answer.remaining,
        answer.reset,
        answer.retry,
        answer.stamp,
        [*getattr(answer, "history", ())],
    )


class Twins:
    """Applies everything to both, and insists on one answer."""

    def __init__(self, redis_server):
        self.key = uuid.uuid4().hex
        self.python = MemoryStore(clock=lambda: 0)
        self.lua = store_for_url(redis_server.url, 20)

    def apply(self, mode, asked, now):
        ours, theirs = ask(self.python, mode, asked, now), ask(self.lua, mode, asked, now)
        assert list(map(fields, ours)) == list(map(fields, theirs))
        return ours[0]


class Model:
    """Keeps every admitted call, and works each answer out from the definition."""

    def __init__(self, algorithm, limit, period, burst):
        self.algorithm, self.limit, self.period, self.burst, self.calls = algorithm, limit, period, burst, []

    def used(self, now):
        period = self.period
        if self.algorithm == "sliding_log":
            return sum(cost for when, cost in self.calls if when > now - period)
        if self.algorithm == "token_bucket":
            level, last = Fraction(0), None
            for when, cost in [*self.calls, (now, 0)]:
                level = max(level - Fraction((when - (last or when)) * self.limit, period), 0) + cost
                last = when
            return level
        current = sum(cost for when, cost in self.calls if when // period == now // period)
        previous = sum(cost for when, cost in self.calls if when // period == now // period - 1)
        return current + (previous * (1 - Fraction(now % period, period)) if self.algorithm == "sliding_window" else 0)

    def wait(self, now, level):
        low, high = 0, FOREVER
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self.used(now + middle) <= level else (middle + 1, high)
        return low

    def hit(self, now, cost):
        allowed = self.used(now) + cost <= self.burst
        retry = 0 if allowed else NEVER if cost > self.burst else self.wait(now, self.burst - cost)
        if allowed:
            self.calls.append((now, cost))
        used = math.ceil(self.used(now))
        return allowed, self.burst - used, self.wait(now, used - 1) if used else 0, retry


rates = st.sampled_from([(7, 3000), (1, 1), (3, 10), (2**30, 1000), (5, 31_536_000_000), (10**12 + 1, 2_592_000_000)])
rates |= st.tuples(
    st.integers(1, 20) | st.integers(1, MAX_COUNT), st.integers(1, 5000) | st.integers(1, MAX_PERIOD // 4)
)
shares = st.sampled_from([0, 0, 0, 1, Fraction(1, 2), Fraction(1, 7)]) | st.fractions(
    0, Fraction(3, 2), max_denominator=999
)


def rate_text(algorithm, limit, ms, stretch=1):
    burst = min(max(int(limit * stretch), 1), MAX_COUNT) if algorithm == "token_bucket" else limit
    return f"{limit}/{ms}ms burst {burst}", burst


@given(
    rate=rates, stretch=st.sampled_from([1, 2, 0.3]), calls=st.lists(st.tuples(shares, shares), min_size=3, max_size=15)
)
@settings(max_examples=60)
def test_twins_agree_with_the_model(redis_server, algorithm, rate, stretch, calls):
    (limit, ms), twins, now = rate, Twins(redis_server), START
    text, burst = rate_text(algorithm, limit, ms, stretch)
    model = Model(algorithm, limit, ms * 1000, burst)
    for gap, share in calls:
        now += int(gap * ms * 1000)
        cost = min(max(int(share * burst), 1), MAX_COUNT + 1)
        decision = twins.apply(CHARGE, entries(twins.key, text, algorithm, cost), now)
        assert fields(decision)[:4] == model.hit(now, cost)
        assert model.used(now) <= burst


actions = st.sampled_from(["hit"] * 5 + ["refund"] * 3 + ["debt", "back", "leap", "limit", "history", "reset", "block"])


@given(
    rate=rates,
    start=st.sampled_from([0, START]),
    calls=st.lists(st.tuples(actions, shares, shares), min_size=8, max_size=40),
)
@settings(max_examples=120)
def test_twins_agree_in_every_mode(redis_server, algorithm, rate, start, calls):
    (limit, ms), twins, now, charges = rate, Twins(redis_server), start, []
    for action, gap, share in calls:
        now += int(gap * ms * 300) * (-1 if action == "back" else 1)
        if action == "leap" and now > -(10**15):
            now -= int(gap * ms * 2000) + SECOND
        cost = min(max(int(share * limit / 2), 1), MAX_COUNT)
        asked = entries(twins.key, f"{limit}/{ms}ms", algorithm, cost, need=0 if action == "debt" else None)
        if action == "limit":
            limit = cost
        elif action == "refund" and charges:
            if owed := refunds([answer_of(charges[int(share * 97) % len(charges)])], cost):
                twins.apply(REFUND, owed, now)
        elif action == "block":
            twins.apply(CHARGE, [Entry(twins.key, "", BLOCK, cost % 2, ms), *asked], now)
        else:
            charges.append(twins.apply({"history": HISTORY, "reset": RESET}.get(action, CHARGE), asked, now))
    assert twins.apply(PEEK, entries(twins.key, f"{limit}/{ms}ms", algorithm), now).remaining >= 0


@pytest.mark.slow
@given(rate=rates, calls=st.lists(st.tuples(shares, shares), min_size=3, max_size=15))
@settings(max_examples=60)
def test_retry_after_is_exact_and_state_outlives_its_use(algorithm, rate, calls):
    (limit, ms), state, now = rate, None, START
    for gap, share in calls:
        now += int(gap * ms * 300)
        (entry,) = entries("k", f"{limit}/{ms}ms", algorithm, min(max(int(share * limit), 1), limit))
        after, expires, answer = step(state, now, entry, CHARGE)
        if not answer.retry:
            state = after
            assert step(state, expires, entry, PEEK)[2].remaining == limit
        else:
            assert expires is None  # a refusal saves nothing
            assert step(state, now + answer.retry - 1, entry, PEEK)[2].retry
            assert not step(state, now + answer.retry, entry, PEEK)[2].retry


@given(gaps=st.lists(st.integers(-SECOND, SECOND), min_size=10, max_size=60))
@settings(max_examples=40)
def test_a_clock_that_steps_back_less_than_a_period_gives_no_extra_quota(redis_server, algorithm, gaps):
    twins, now = Twins(redis_server), START
    model, latest = Model(algorithm, 3, SECOND, 3), START
    for gap in gaps:
        now = latest + gap
        if twins.apply(CHARGE, entries(twins.key, "3/s", algorithm), now):
            latest = max(now, latest) if model.calls else now
            model.calls.append((latest, 1))
            assert model.used(latest) <= 3


def test_no_drift_at_an_uneven_rate(redis_server, algorithm):
    twins, now, admitted = Twins(redis_server), START, 0
    asked = entries(twins.key, "7/3s", algorithm)
    while now < START + 900 * SECOND:
        decision = twins.apply(CHARGE, asked, now)
        admitted += decision.allowed
        now += answer_of(decision).retry
    # The bucket starts with a burst in hand. Two weighted counters keep one unit per window back.
    assert admitted == {"token_bucket": 2106, "sliding_window": 1801}.get(algorithm, 2100)


def test_running_totals_wrap_and_debt_saturates(redis_server, algorithm):
    twins = Twins(redis_server)
    for second in range(0, 40, 3):
        now = START + second * SECOND
        assert twins.apply(CHARGE, entries(twins.key, f"{MAX_COUNT}/s", algorithm, MAX_COUNT - 5), now).remaining == 5
    for _ in range(6):
        twins.apply(CHARGE, entries(twins.key, "1/year", algorithm, MAX_COUNT, need=0), now)
    assert 0 < answer_of(twins.apply(PEEK, entries(twins.key, "1/year", algorithm), now)).retry <= FOREVER


def test_a_long_weighted_log(redis_server, algorithm):
    twins = Twins(redis_server)
    charges = [
        twins.apply(CHARGE, entries(twins.key, "9000/min", algorithm, 1 + i % 5), START + i) for i in range(2500)
    ]
    assert twins.apply(REFUND, refunds([answer_of(charges[3])]), START + 2500).remaining == 1504
    for cost in 1505, 4000, 9000:
        assert not twins.apply(CHARGE, entries(twins.key, "9000/min", algorithm, cost), START + 2500)
    assert twins.apply(CHARGE, entries(twins.key, "9000/min", algorithm), START + 60 * SECOND + 1700)


@pytest.mark.slow
@given(calls=st.lists(st.tuples(st.booleans(), st.integers(0, 4), st.integers(1, 6)), min_size=10, max_size=50))
@settings(max_examples=150)
def test_refunds_never_let_the_kept_charges_exceed_the_guarantee(algorithm, calls):
    store, now, charges = MemoryStore(clock=lambda: 0), START, []
    for refund, gap, cost in [*calls, *[(False, 0, 1)] * 10]:
        now += gap * gap * SECOND // 2
        if refund and charges:
            if owed := refunds([answer_of(charges[(gap + cost) % len(charges)])], cost):
                ask(store, REFUND, owed, now)
        else:
            charges += filter(None, ask(store, CHARGE, entries("k", "10/10s", algorithm, cost), now))
    model = Model(algorithm, 10, 10 * SECOND, 10)
    for charge in charges:
        model.calls.append((answer_of(charge).now, answer_of(charge).entry.cost - answer_of(charge).refunded))
        assert model.used(answer_of(charge).now) <= 10
