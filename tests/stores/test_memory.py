"""The short cut for a short log in memory gives what the full step gives."""

from hypothesis import given, settings
from hypothesis import strategies as st

from drf_throttles.engine.decision import answer_of
from drf_throttles.engine.records import CHARGE
from drf_throttles.engine.step import step
from drf_throttles.stores.memory import MemoryStore

from ..helpers import MIDNIGHT, ask, entries


@given(
    limit=st.sampled_from([0, 1, 3, 63, 64, 70]),
    calls=st.lists(
        st.tuples(st.sampled_from([0, 0, 0, 1, 30, 60, 61, -5]), st.integers(1, 40), st.booleans()), max_size=8
    ),
)
@settings(max_examples=200)
def test_packed_and_plain_steps_agree(limit, calls):
    store, state, now = MemoryStore(clock=lambda: 0), None, MIDNIGHT * 10**6
    for gap, count, heavy in calls:
        now += gap * 10**6
        for cost in [1] * count + [2] * (heavy and count < 5):
            asked = entries("k", f"{limit}/min", cost=cost)
            after, expires, full = step(state, now, asked[0], CHARGE)
            state = state if expires is None else after
            packed = answer_of(ask(store, CHARGE, asked, now)[0])
            fields = ("used", "reset", "retry", "stamp", "now")
            assert [getattr(packed, name) for name in fields] == [getattr(full, name) for name in fields]


def test_a_busy_client_does_not_stop_the_sweep(clock):
    store = MemoryStore(clock=lambda: clock.now * 10**6)
    for index in range(3000):
        ask(store, CHARGE, entries(str(index), "1/s"), None)
    ask(store, CHARGE, entries("busy", "9/day", "fixed_window"), None)
    clock.now += 2
    for _ in range(200):
        ask(store, CHARGE, entries("busy", "9/day", "fixed_window"), None)
    assert len(store) == 1
