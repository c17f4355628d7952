import math
import pickle
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drf_throttles import Rate, parse_rates, per_day, per_duration, per_hour, per_min, per_sec, per_week
from drf_throttles.engine.rates import MAX_COUNT, MAX_PERIOD

# text: [(limit, period in ms, burst), ...]
GOOD = {
    "100/day": [(100, 86400000, 100)],
    "60/min": [(60, 60000, 60)],
    "5/s": [(5, 1000, 5)],
    "3/sec": [(3, 1000, 3)],
    "3/secs": [(3, 1000, 3)],
    "1/second": [(1, 1000, 1)],
    "5/m": [(5, 60000, 5)],
    "5/mins": [(5, 60000, 5)],
    "5/minutes": [(5, 60000, 5)],
    "100/h": [(100, 3600000, 100)],
    "10/hr": [(10, 3600000, 10)],
    "10/hrs": [(10, 3600000, 10)],
    "500/hour": [(500, 3600000, 500)],
    "50/d": [(50, 86400000, 50)],
    "2/days": [(2, 86400000, 2)],
    "1/w": [(1, 604800000, 1)],
    "1/wk": [(1, 604800000, 1)],
    "1/wks": [(1, 604800000, 1)],
    "1 per week": [(1, 604800000, 1)],
    "1000/month": [(1000, 2592000000, 1000)],
    "5/year": [(5, 31536000000, 5)],
    "10/hourly": [(10, 3600000, 10)],
    "10/daily": [(10, 86400000, 10)],
    "10/10s": [(10, 10000, 10)],
    "10/5m": [(10, 300000, 10)],
    "10/30 seconds": [(10, 30000, 10)],
    "1000/500ms": [(1000, 500, 1000)],
    "10/ms": [(10, 1, 10)],
    "7/250 milliseconds": [(7, 250, 7)],
    "10/1.5s": [(10, 1500, 10)],
    "100/5m30s": [(100, 330000, 100)],
    "2 per second": [(2, 1000, 2)],
    "5 per 10 minutes": [(5, 600000, 5)],
    "100/s burst 200": [(100, 1000, 200)],
    "100 per second burst 200": [(100, 1000, 200)],
    "60/min burst 5": [(60, 60000, 5)],
    "100/MIN": [(100, 60000, 100)],
    "100 Per Hour": [(100, 3600000, 100)],
    " 100 / min ": [(100, 60000, 100)],
    "1_000/day": [(1000, 86400000, 1000)],
    "1,000/day": [(1000, 86400000, 1000)],
    "50MB/hour": [(50000000, 3600000, 50000000)],
    "1 GiB per day": [(1073741824, 86400000, 1073741824)],
    "0/min": [(0, 60000, 0)],
    "60/min; 1000/day": [(60, 60000, 60), (1000, 86400000, 1000)],
    "60/min, 1,000/day": [(60, 60000, 60), (1000, 86400000, 1000)],
    "1.5kB/s burst 2KiB": [(1500, 1000, 2048)],
    "60/min,1000/day": [(60, 60000, 60), (1000, 86400000, 1000)],
    "1/1h 30m": [(1, 5400000, 1)],
}
BAD = {
    "100": "period is missing",
    "100/": "period is missing",
    "/min": "limit is missing",
    "-5/min": "negative",
    "ten/min": "whole number",
    "10/0s": "period is zero",
    "10/Mango": "'mango' is not a unit",
    "0.5/s": "whole number",
    "1.000/day": "whole number",
    "10/min burst 0": "burst must be between 1",
    "10/min burst": "burst is missing",
    "10/0.1ms": "milliseconds",
    "99999999999999999999/s": "limit must be between",
    "": "limit is missing",
    "1,5/s": "period is missing",
    "10/0": "needs a period",
    "10/min;": "limit is missing",
    "1/s/s": "two periods",
    "1/min s": "needs a number",
    "5 dogs/s": "not a size",
    "0/s burst 5": "cannot have a burst",
    "1/11 years": "longer than 10 years",
    "\u0661/s": "not ASCII",
    "1/-1s": "positive",
}
UNITS = {
    1: "ms msec millisecond milliseconds",
    1000: "s sec secs second seconds",
    60_000: "m min mins minute minutes",
    3_600_000: "h hr hrs hour hours",
    86_400_000: "d day days",
    604_800_000: "w wk wks week weeks",
    2_592_000_000: "mo mos month months",
    31_536_000_000: "y yr yrs year years",
}


@pytest.mark.parametrize("text", GOOD)
def test_grammar(text):
    assert [(rate.limit, rate.expire, rate.burst) for rate in parse_rates(text)] == GOOD[text]


@pytest.mark.parametrize("text", BAD)
def test_bad_text_is_quoted_with_its_cause_and_a_right_spelling(text):
    with pytest.raises(ValueError, match=BAD[text]) as error:
        Rate.parse(text)
    assert repr(text) in str(error.value)
    assert "100/min" in str(error.value)


@pytest.mark.parametrize("ms", UNITS)
def test_every_spelling_of_a_unit(ms):
    for word in UNITS[ms].split():
        assert Rate.parse(f"1/{word}").expire == ms
        assert Rate.parse(f"1 per 2 {word}").expire == 2 * ms


def test_long_text_is_refused_and_not_quoted_whole():
    with pytest.raises(ValueError, match="longer than 200") as error:
        Rate.parse("1/s;" * 10_000)
    assert len(str(error.value)) < 400


def test_parse_takes_one_rate_and_only_text():
    with pytest.raises(ValueError, match="parse_rates"):
        Rate.parse("1/s; 2/min")
    with pytest.raises(TypeError):
        Rate.parse(5)


def test_letter_case_shares_a_cache_entry():
    assert Rate.parse("7/MIN") is Rate.parse("7/min")


def test_unlimited_and_zero():
    assert Rate() == Rate.parse("0/0")
    assert (Rate().unlimited, Rate().rps, Rate().is_subsecond, str(Rate())) == (True, math.inf, False, "0/0")
    assert not per_min(0).unlimited


@pytest.mark.parametrize(
    "arguments",
    [
        {"limit": 5},
        {"seconds": 5},
        {"burst": 5},
        {"limit": 1.5, "seconds": 1},
        {"limit": True, "seconds": 1},
        {"limit": -1, "seconds": 1},
        {"limit": 1, "minutes": 1, "seconds": -1},
        {"limit": 1, "seconds": math.nan},
        {"limit": 1, "seconds": "1"},
        {"limit": 1, "milliseconds": 1e-9},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError):
        Rate(**arguments)


def test_units_add_up_and_convert():
    rate = Rate(limit=660, minutes=5, seconds=30)
    assert (rate.expire, rate.burst, rate.rps, rate.rpm, rate.rph, rate.rpd) == (330_000, 660, 2, 120, 7200, 172_800)
    assert Rate(1, seconds=0.1).is_subsecond
    assert not per_sec(1).is_subsecond


def test_helpers():
    rates = [per_sec(1), per_min(1, burst=2), per_hour(1), per_day(1), per_week(1)]
    assert list(map(str, rates)) == ["1/s", "1/min burst 2", "1/hour", "1/day", "1/7d"]
    assert per_duration(timedelta(minutes=2), limit=120, burst=150) == Rate.parse("120/2m burst 150")


def test_a_rate_is_an_immutable_final_value():
    rate = per_min(5)
    assert {rate: 1}[pickle.loads(pickle.dumps(rate))] == 1
    with pytest.raises(AttributeError):
        rate.limit = 6
    with pytest.raises(TypeError):
        type("Sub", (Rate,), {})


@given(st.integers(1, MAX_COUNT), st.integers(1, MAX_PERIOD), st.none() | st.integers(1, MAX_COUNT))
def test_text_parses_back(limit, ms, burst):
    rate = Rate(limit, milliseconds=ms, burst=burst)
    assert Rate.parse(str(rate)) == rate


@given(st.lists(st.sampled_from([*"0159/;,._- smh", "per", "burst", "MB", "\n", "é"])).map("".join))
def test_any_text_is_a_rate_or_a_value_error(text):
    try:
        assert all(isinstance(rate, Rate) for rate in parse_rates(text))
    except ValueError as error:
        assert str(error).startswith("Invalid rate")
