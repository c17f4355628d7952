"""The script's short cut for one unit on a log, against the long way and against Python."""

import uuid

from hypothesis import given, settings
from hypothesis import strategies as st

from drf_throttles.engine.records import CHARGE, Group, Policy
from drf_throttles.stores.memory import MemoryStore
from drf_throttles.stores.redis import script
from drf_throttles.stores.redis.urls import store_for_url

from ..helpers import MIDNIGHT, ask, entries

RAISE = Policy("raise")

gaps = st.sampled_from([0, 0, 1, 10**6, 10**6, 2 * 10**6, 5 * 10**6, 9 * 10**6, 10**7, -(10**6)])
claims = st.tuples(
    st.sampled_from("aab"), st.sampled_from([8, 8, 8, 3]), st.sampled_from([1] * 19 + [2]), st.booleans()
)


@given(calls=st.lists(st.tuples(gaps, st.lists(claims, min_size=1, max_size=3)), min_size=15, max_size=40))
@settings(max_examples=80)
def test_the_short_cut_answers_and_stores_what_the_long_way_does(redis_server, calls):
    lua, python, now = store_for_url(redis_server.url, 20), MemoryStore(clock=lambda: 0), MIDNIGHT * 10**6
    short, long = uuid.uuid4().hex, uuid.uuid4().hex

    def charge(store, prefix, asked, *first):
        groups = [Group(entries(prefix + key, f"{n}/10s", cost=cost), RAISE, yields) for key, n, cost, yields in asked]
        answers = store.apply(CHARGE, [*first, *groups], now)[len(first) :]
        return [(answer.used, answer.reset, answer.retry, answer.stamp) for (answer,) in answers]

    another_algorithm = Group(entries(long, "9/s", "fixed_window", cost=0), RAISE)
    for gap, asked in calls:
        now += gap
        assert charge(lua, short, asked) == charge(lua, long, asked, another_algorithm) == charge(python, "", asked)
    for key in "ab":
        names = [lua.name(entries(prefix + key, "1/10s")[0]) for prefix in (short, long)]
        assert redis_server("LRANGE", names[0], 0, -1) == redis_server("LRANGE", names[1], 0, -1)
        assert abs(redis_server("PTTL", names[0]) - redis_server("PTTL", names[1])) < 10_000


def test_by_the_servers_clock_a_log_outlives_its_newest_call(own_redis):
    store = store_for_url(own_redis.url, 20)
    for _ in range(3):
        (decision,) = ask(store, CHARGE, entries("k", "9/hour"), None)
        assert 3_595_000 < own_redis("PTTL", *own_redis("KEYS", "*")) <= 3_601_002
    assert decision.used == 3


def test_calls_of_many_shapes_keep_their_own_limits_in_bounded_memory(redis_server, name, monkeypatch):
    monkeypatch.setattr(script, "MAX_FRAMES", 4)
    store = store_for_url(redis_server.url, 20)
    left = [ask(store, CHARGE, entries(f"{name}{n}", "50/day", cost=n), None)[0].remaining for n in range(10)]
    assert (left, len(script._frames) <= 4) == (list(range(50, 40, -1)), True)
