"""The command against two witnesses: a naive model, and a real Limiter."""

import math
from collections import Counter
from contextlib import closing
from fractions import Fraction
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drf_throttles import Limiter
from drf_throttles.replay import timeline

from ..helpers import ALGORITHMS, FakeClock
from .helpers import NOON, PRECISE, A, B, C, line, top

# (milliseconds after noon, client), in no order, and often exactly a period apart.
traffic = st.lists(
    st.tuples(st.integers(0, 24).map(lambda step: step * 250) | st.integers(0, 6000), st.sampled_from([A, B, C])),
    min_size=1,
    max_size=60,
)


def log_of(requests):
    return [f"{NOON + ms // 1000}.{ms % 1000:03} {client}" for ms, client in requests]


def refused_in(result):
    return {client: refused for client, _, refused in top(result)}


def has_room(algorithm, admitted, now, limit, period):
    """From the manual's words, with every admitted request kept. Noon is a whole number of each period."""
    if algorithm == "sliding_log":
        return sum(now - then < period for then in admitted) < limit
    windows = Counter(then // period for then in admitted)
    if algorithm == "fixed_window":
        return windows[now // period] < limit
    if algorithm == "sliding_window":
        return windows[now // period] + windows[now // period - 1] * (1 - Fraction(now % period, period)) + 1 <= limit
    return all(
        len(admitted) - index + 1 <= limit + Fraction((now - then) * limit, period)
        for index, then in enumerate(admitted)
    )


def model(requests, algorithm, limits):
    admitted, refused = {A: [], B: [], C: []}, Counter()
    for now, client in sorted(requests):
        if all(limit and has_room(algorithm, admitted[client], now, limit, period) for limit, period in limits):
            admitted[client].append(now)
        else:
            refused[client] += 1
    return refused


@pytest.fixture(autouse=True)
def _tiny_blocks():
    with patch.multiple(timeline, RUN=7, BLOCK=3):
        yield


@given(st.lists(st.lists(st.integers(1, 40), max_size=12), max_size=12))
def test_the_timeline_sorts_and_loses_nothing(batches):
    with closing(timeline.Timeline()) as events:
        for index, times in enumerate(batches):
            events.add(times, [index] * len(times))
        for _ in range(2):
            read = [pair for stretch in events for pair in zip(*stretch, strict=True)]
            assert sorted(read) == sorted((time, index) for index, times in enumerate(batches) for time in times)
            assert [time for time, _ in read] == sorted(time for time, _ in read)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@settings(max_examples=50)
@given(requests=traffic, limits=st.dictionaries(st.sampled_from([500, 1000, 3000]), st.integers(0, 5), min_size=1))
def test_refusals_are_the_models(replay, algorithm, requests, limits):
    rate = "; ".join(f"{limit}/{period}ms" for period, limit in limits.items())
    result = replay(log_of(requests), "--format", PRECISE, "--rate", rate, "--algorithm", algorithm)
    expected = model(requests, algorithm, [(limit, period) for period, limit in limits.items()])
    assert refused_in(result) == expected
    assert (result["rates"][0]["refused"], result["rates"][0]["clients_refused"]) == (expected.total(), len(expected))


@pytest.mark.parametrize(
    "rate",
    ["3/2s", "2/s burst 4", "2/s; 5/calendar day from 2026-01-01T12:00:03", "4/calendar day from 2026-01-01T12:00:02"],
)
@settings(max_examples=30)
@given(requests=traffic)
def test_refusals_are_a_limiters(replay, rate, requests):
    clock, refused = FakeClock(), Counter()
    limiter = Limiter(rate, clock=clock)
    for ms, client in sorted(requests):
        clock.now = NOON + ms / 1000
        refused[client] += not limiter.hit(client)
    assert refused_in(replay(log_of(requests), "--format", PRECISE, "--rate", rate)) == +refused


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@settings(max_examples=40)
@given(requests=traffic)
def test_the_suggestion_is_the_smallest_limit_that_refuses_nobody(replay, algorithm, requests):
    result = replay(log_of(requests), "--format", PRECISE, "--suggest", "2s", "--algorithm", algorithm)
    smallest = next(limit for limit in range(1, 99) if not model(requests, algorithm, [(limit, 2000)]))
    assert result["suggested"] == {"99": smallest, "99.9": smallest, "100": smallest}


@pytest.mark.parametrize("clients", [99, 100, 999, 1000, 1001])
def test_shares_of_clients(replay, clients):
    peaks = [1] * (clients - 12) + list(range(2, 14))
    lines = [line(client=f"2001:db8:{index:x}::1") for index, peak in enumerate(peaks) for _ in range(peak)]
    expected = {share: peaks[math.ceil(clients * Fraction(share) / 100) - 1] for share in ("99", "99.9", "100")}
    assert replay(lines, "--suggest", "min")["suggested"] == expected


def test_a_calendar_turns_at_its_own_midnight(replay):
    lines = [line(hours * 3600) for hours in (9, 10, 11, 11.5)]  # Paris reaches midnight after 11 hours
    result = replay(lines, "--rate", "2/calendar day", "--rate", "2/calendar day in Europe/Paris")
    assert [rate["refused"] for rate in result["rates"]] == [2, 0]
    assert replay(lines, "--suggest", "calendar day in Europe/Paris")["suggested"]["100"] == 2
