"""The assembled script: alone or among other algorithms it answers as Python does, and its keys expire."""

import uuid

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drf_throttles.engine.decision import answer_of
from drf_throttles.engine.records import CHARGE, REFUND, Group, Policy, refunds, renewals
from drf_throttles.stores.memory import MemoryStore
from drf_throttles.stores.redis import script
from drf_throttles.stores.redis.urls import store_for_url

from ..helpers import ALGORITHMS, MIDNIGHT, ask, entries

RAISE = Policy("raise")

gaps = st.sampled_from([0, 0, 1, 10**6, 10**6, 2 * 10**6, 5 * 10**6, 9 * 10**6, 10**7, -(10**6)])
claims = st.tuples(
    st.sampled_from("aab"), st.sampled_from([8, 8, 8, 3]), st.sampled_from([1] * 19 + [2]), st.booleans()
)


@given(calls=st.lists(st.tuples(gaps, st.lists(claims, min_size=1, max_size=3)), min_size=15, max_size=40))
@settings(max_examples=80)
def test_a_log_answers_and_stores_the_same_beside_another_algorithm(redis_server, calls):
    lua, python, now = store_for_url(redis_server.url, 20), MemoryStore(clock=lambda: 0), MIDNIGHT * 10**6
    alone, beside = uuid.uuid4().hex, uuid.uuid4().hex

    def charge(store, prefix, asked, *first):
        groups = [Group(entries(prefix + key, f"{n}/10s", cost=cost), RAISE, yields) for key, n, cost, yields in asked]
        answers = store.apply(CHARGE, [*first, *groups], now)[len(first) :]
        return [(answer.used, answer.reset, answer.retry, answer.stamp) for (answer,) in answers]

    another_algorithm = Group(entries(beside, "9/s", "fixed_window", cost=0), RAISE)
    for gap, asked in calls:
        now += gap
        assert charge(lua, alone, asked) == charge(lua, beside, asked, another_algorithm) == charge(python, "", asked)
    for key in "ab":
        names = [lua.name(entries(prefix + key, "1/10s")[0]) for prefix in (alone, beside)]
        assert redis_server("LRANGE", names[0], 0, -1) == redis_server("LRANGE", names[1], 0, -1)
        assert abs(redis_server("PTTL", names[0]) - redis_server("PTTL", names[1])) < 10_000


def test_by_the_servers_clock_a_log_outlives_its_newest_call(own_redis):
    store = store_for_url(own_redis.url, 20)
    for _ in range(3):
        (decision,) = ask(store, CHARGE, entries("k", "9/hour"), None)
        assert 3_595_000 < own_redis("PTTL", *own_redis("KEYS", "*")) <= 3_601_002
    assert decision.used == 3


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_by_the_servers_clock_a_counter_keeps_its_expiry_through_every_write(redis_server, name, algorithm):
    store, asked = store_for_url(redis_server.url, 20), entries(name, "9/3650day", algorithm)

    def write(mode, asked):
        answer = answer_of(ask(store, mode, asked, None)[0])
        assert not answer.used or redis_server("PTTL", asked[0].name) > answer.reset // 1000 - 60_000
        return answer

    assert write(REFUND, refunds([write(CHARGE, asked)])).used == 0
    assert [write(CHARGE, asked).used for _ in range(2)] == [1, 2]
    assert write(REFUND, renewals([write(CHARGE, asked)])).used == 3


def test_a_group_of_every_algorithm_is_charged_all_or_none(redis_server, name):
    asked = [entry for algorithm in ALGORITHMS for entry in entries(name, "9/min; 9/hour", algorithm)]
    asked.insert(3, *entries(name, "2/day"))
    for store in store_for_url(redis_server.url, 20), MemoryStore():
        used = [{decision.used for decision in ask(store, CHARGE, asked, MIDNIGHT * 10**6)} for _ in range(3)]
        assert used == [{1}, {2}, {2}]


def test_calls_of_many_shapes_keep_their_own_limits_in_bounded_memory(redis_server, name, monkeypatch):
    monkeypatch.setattr(script, "MAX_FRAMES", 4)
    store = store_for_url(redis_server.url, 20)
    left = [ask(store, CHARGE, entries(f"{name}{n}", "50/day", cost=n), None)[0].remaining for n in range(10)]
    assert (left, len(script._frames) <= 4) == (list(range(50, 40, -1)), True)
