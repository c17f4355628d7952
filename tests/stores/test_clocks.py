"""Clocks that step back, or that disagree."""

import asyncio

import pytest
from django.core.cache import cache

from drf_throttles import AsyncLimiter, Limiter
from drf_throttles.engine.records import CHARGE, Group, Policy
from drf_throttles.stores.clock_skew import MAX_DEPTH

from ..helpers import ALGORITHMS, MIDNIGHT, FakeClock, ask, entries, statuses, throttle, view_of
from ..setups import KINDS

HOUR = 3600

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.fixture(params=["locmem", "redis", "pymemcache"])
def limiter(request, use_store, name):
    use_store(request.param)

    def make(rate, clock, algorithm=None, kind=Limiter):
        return kind(rate, cache, name=name, algorithm=algorithm, clock=clock, store_timeout=20, on_store_error="raise")

    return make


def admitted(limiter, count=12):
    return sum(limiter.hit().allowed for _ in range(count))


@every_algorithm
@pytest.mark.parametrize("kind", KINDS)
def test_an_hour_back_refuses_nobody_who_keeps_to_the_limit(use_store, kind, algorithm, clock, name):
    use_store(kind)
    view = view_of(throttle(rate="4/min", algorithm=algorithm, timer=clock, scope=name))
    seen = statuses(view, 1)
    clock.now -= HOUR
    for _ in range(12):
        clock.now += 30
        seen += statuses(view, 1)
    assert seen == [200] * 13
    assert statuses(view, 6)[-2:] == [429, 429]


@every_algorithm
def test_in_a_limiters_own_memory_until_the_clock_has_caught_up(algorithm, clock):
    limiter = Limiter("4/min", algorithm=algorithm, clock=clock)
    limiter.hit()
    clock.now -= HOUR
    refused = 0
    for _ in range(140):
        clock.now += 30
        refused += not limiter.hit()
    assert refused <= 2


@every_algorithm
@pytest.mark.parametrize(("back", "more"), [(0.5, 0), (59, 0), (60, 0), (61, 4), (HOUR, 4), (10**7, 4)])
def test_only_a_step_of_more_than_a_period_gives_one_more_allowance(limiter, algorithm, clock, back, more):
    limited = limiter("4/min", clock, algorithm)
    assert admitted(limited) == 4
    clock.now -= back
    assert admitted(limited) == more
    assert limited.hit().retry_after <= 135


@every_algorithm
def test_two_workers_an_hour_apart_admit_one_limit_each(limiter, algorithm):
    clocks = [FakeClock(), FakeClock(MIDNIGHT - HOUR)]
    workers = [limiter("4/min", clock, algorithm) for clock in clocks]
    alone = Limiter("4/min", algorithm=algorithm, clock=clocks[0])
    for _ in range(100):
        assert [worker.hit().allowed for worker in workers] == [alone.hit().allowed] * 2
        for clock in clocks:
            clock.now += 3


@every_algorithm
def test_a_clock_that_keeps_stepping_back_runs_out_of_allowances(limiter, algorithm, clock):
    limited, counts = limiter("4/min", clock, algorithm), []
    for _ in range(MAX_DEPTH + 3):
        counts.append(admitted(limited))
        clock.now -= HOUR
    assert counts == [4] * (MAX_DEPTH + 1) + [0, 0]
    assert (limited.hit().retry_after, limited.peek().remaining) == (60, 0)


def test_a_stale_reading_is_no_step_however_short_the_period(limiter, clock):
    limited = limiter("4/10ms", clock)
    assert admitted(limited) == 4
    clock.now -= 0.9
    assert admitted(limited) == 0


@pytest.mark.parametrize("rate", ["2/min; 5/day", "5/day; 2/min"])
def test_several_limits_are_still_all_or_nothing_and_refunded_once(limiter, clock, rate):
    limited = limiter(rate, clock)

    def used():
        return sorted(limit.used for limit in limited.peek().limits)

    assert admitted(limited) == 2
    clock.now -= HOUR
    first = limited.hit()
    assert (admitted(limited), used()) == (1, [2, 4])
    limited.refund(first)
    assert used() == [1, 3]
    assert asyncio.run(limiter(rate, clock, kind=AsyncLimiter).hit())
    assert used() == [2, 4]


@pytest.mark.parametrize("kind", ["locmem", "redis", "url-cluster", "pymemcache"])
def test_groups_beside_a_counter_that_is_ahead_are_charged_once(use_store, kind, name):
    store, now = use_store(kind), MIDNIGHT * 10**6
    ask(store, CHARGE, entries(name, "1/min"), now)
    policy = Policy("raise")
    groups = [
        Group(entries(name + "before", "9/day"), policy),
        Group(entries(name, "1/min"), policy),
        Group(entries(name + "after", "9/day"), policy),
        Group(entries(name + "yielding", "9/day"), policy, yields=True),
    ]
    used = [[answer.used for (answer,) in store.apply(CHARGE, groups, now - HOUR * 10**6)] for _ in range(2)]
    assert used == [[1, 1, 1, 1], [2, 1, 2, 1]]


def test_a_long_log_in_memory(clock):
    limiter = Limiter("200/min", clock=clock)
    assert admitted(limiter, 210) == 200
    clock.now -= HOUR
    assert admitted(limiter, 210) == 200


def test_redis_whose_own_clock_is_an_hour_behind_its_counters(redis_server, name):
    def limiter(**options):
        return Limiter("4/min", redis_server.url, name=name, store_timeout=20, **options)

    ahead = int(redis_server("TIME")[0]) + HOUR
    assert [admitted(limiter(clock=lambda: ahead)), admitted(limiter())] == [4, 4]


def test_calendar_periods_never_rewind(limiter, clock):
    limited = limiter("4/calendar day", clock)
    assert admitted(limited) == 4
    for back in HOUR, 3 * 86_400:
        clock.now -= back
        assert admitted(limited) == 0
