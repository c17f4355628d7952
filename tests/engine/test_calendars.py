"""Calendar rates: their text, and where their periods begin and end."""

import pickle
from datetime import date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo, available_timezones

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drf_throttles import Limiter, Rate, parse_rates, per_calendar
from drf_throttles.engine.decision import answer_of
from drf_throttles.engine.rates import MAX_COUNT
from drf_throttles.engine.records import CHARGE, MICROS, PEEK, REFUND, RESET, Entry, refunds
from drf_throttles.engine.rules import rules_of

from ..helpers import MIDNIGHT
from .test_algorithms import Twins

# The period, a moment, and the start and end of the period that holds it, in UTC.
BOUNDARIES = [
    ("month", "2027-02-10T08:00:00", "2027-02-01T00:00", "2027-03-01T00:00"),
    ("month", "2028-02-29T23:59:59", "2028-02-01T00:00", "2028-03-01T00:00"),
    ("month", "2027-03-01T00:00:00", "2027-03-01T00:00", "2027-04-01T00:00"),
    ("day", "2027-01-15T13:00:00", "2027-01-15T00:00", "2027-01-16T00:00"),
    ("week", "2027-01-03T23:00:00", "2026-12-28T00:00", "2027-01-04T00:00"),
    ("year", "2027-07-01T00:00:00", "2027-01-01T00:00", "2028-01-01T00:00"),
    ("day in Asia/Kolkata", "2027-01-15T19:00:00", "2027-01-15T18:30", "2027-01-16T18:30"),
    ("day in Europe/Paris", "2027-03-28T12:00:00", "2027-03-27T23:00", "2027-03-28T22:00"),
    ("day in Europe/Paris", "2026-10-25T12:00:00", "2026-10-24T22:00", "2026-10-25T23:00"),
    ("day in America/Santiago", "2026-09-06T12:00:00", "2026-09-06T04:00", "2026-09-07T03:00"),
    ("day in America/Havana", "2026-11-01T05:30:00", "2026-11-01T04:00", "2026-11-02T05:00"),
    ("month in Pacific/Auckland", "2026-12-31T11:30:00", "2026-12-31T11:00", "2027-01-31T11:00"),
    ("month from 2026-01-31", "2027-02-28T00:00:00", "2027-02-28T00:00", "2027-03-31T00:00"),
    ("month from 2026-01-31", "2027-03-30T00:00:00", "2027-02-28T00:00", "2027-03-31T00:00"),
    ("month from 2026-01-31T09:30", "2027-01-31T09:29:59", "2026-12-31T09:30", "2027-01-31T09:30"),
    ("month from 2026-06-15T09:30 in America/New_York", "2026-11-01T00:00:00", "2026-10-15T13:30", "2026-11-15T14:30"),
    ("month from 2026-06-15T09:30:00+02:00", "2027-01-20T00:00:00", "2027-01-15T07:30", "2027-02-15T07:30"),
    ("year from 2024-02-29", "2027-06-01T00:00:00", "2027-02-28T00:00", "2028-02-29T00:00"),
    ("week from 2026-12-20", "2027-01-02T10:00:00", "2026-12-27T00:00", "2027-01-03T00:00"),
    ("month from 2027-05-20", "2027-03-01T00:00:00", "2027-02-20T00:00", "2027-03-20T00:00"),
]


def seconds(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=timezone.utc).timestamp())


@pytest.mark.parametrize(("period", "now", "start", "end"), BOUNDARIES)
def test_boundaries(clock, period, now, start, end):
    rate = Rate.parse(f"5/calendar {period}")
    assert rate.calendar.period_at(seconds(now))[:2] == (seconds(start), seconds(end))
    assert Rate.parse(str(rate)) == pickle.loads(pickle.dumps(rate)) == rate
    limiter, clock.now = Limiter(rate, clock=clock), seconds(start) - 1
    assert limiter.hit(cost=5)
    clock.now += 1
    assert limiter.hit(cost=5)
    clock.now = seconds(now)
    assert limiter.hit().retry_after == seconds(end) - seconds(now)
    clock.now = seconds(end)
    assert limiter.hit().remaining == 4


units = st.sampled_from(["day", "week", "month", "year"])
ZONES = sorted(available_timezones() - {"localtime"})


def test_days_tile_a_year_in_every_kind_of_zone():
    # One of each set of zones that agree in every month.
    kinds = {
        tuple(ZoneInfo(name).utcoffset(datetime(2027, month, 21)) for month in range(1, 13)): name for name in ZONES
    }
    for name in kinds.values():
        calendar, zone = per_calendar("day", 1, zone=name).calendar, ZoneInfo(name)
        end = calendar.period_at(seconds("2027-01-01")).start
        for _ in range(366):
            start, later, _ = calendar.period_at(end)
            first, last = (datetime.fromtimestamp(moment, zone).date() for moment in (start, later - 1))
            assert start == end and first == last != datetime.fromtimestamp(later, zone).date(), name
            end = later


@given(
    unit=units,
    zone=st.sampled_from(ZONES),
    start=st.datetimes(datetime(1995, 1, 1), datetime(2040, 1, 1)),
    now=st.integers(seconds("1995-01-01"), seconds("2040-01-01")),
)
@settings(max_examples=500)
def test_periods_tile_time_and_keep_the_starts_wall_time(unit, zone, start, now):
    calendar = per_calendar(unit, 1, start=start, zone=zone).calendar
    period = calendar.period_at(now)
    assert period.start <= now < period.end
    assert calendar.period_at(period.start) == calendar.period_at(period.end - 1) == period
    assert (calendar.period_at(period.end).start, calendar.period_at(period.start - 1).end) == period[1::-1]
    wall, before = (datetime.fromtimestamp(period.start - back, ZoneInfo(zone)) for back in (0, 1))
    if wall.utcoffset() == before.utcoffset():  # else the clocks have just jumped past it
        assert wall.time() == start.time().replace(microsecond=0)
        assert unit != "week" or wall.weekday() == start.weekday()
        assert unit != "year" or wall.month == start.month
        last_day = (wall + timedelta(1)).day == 1
        assert unit in ("day", "week") or wall.day == start.day or (last_day and wall.day < start.day)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5/calendar month in Mars/Olympus", "Mars/Olympus.*time zone"),
        ("5/calendar month in ../../etc/passwd", "time zone"),
        ("5/calendar month in Europe", "time zone"),
        ("5/calendar month from 2026-02-30", "impossible date"),
        ("5/calendar month from 2026-01-31T25:00", "impossible date"),
        ("5/calendar month from tomorrow", "not a date"),
        ("5/calendar month burst 9", "burst"),
        ("5/calendar month in UTC burst 9", "burst"),
        ("5/calendar hour", "day, week, month or year"),
        ("5/calendar", "day, week, month or year"),
    ],
)
def test_bad_text_names_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_rates(text)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"unit": "hour"}, "hour"), ({"limit": -1}, "limit"), ({"zone": "Nowhere"}, "Nowhere"), ({"start": 5}, "start")],
)
def test_bad_arguments_name_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        per_calendar(**{"unit": "month", "limit": 5, **arguments})


def test_the_object_and_the_text_agree():
    paris, start = "Europe/Paris", datetime(2026, 1, 31, 8, 30, 0, 123, timezone.utc)
    text = "10,000 per Calendar Month from 2026-01-31T09:30 in Europe/Paris"
    assert per_calendar("month", 10_000, start=start, zone=ZoneInfo(paris)) == Rate.parse(text)
    assert per_calendar("week", 1, start=date(2026, 12, 20)) == Rate.parse("1/calendar week from 2026-12-20")
    assert parse_rates("60/min; 9/calendar day in Europe/Paris")[1] == per_calendar("day", 9, zone=paris)
    assert per_calendar("month", 5) != Rate.parse("5/month")


steps = st.tuples(
    st.sampled_from(["hit"] * 5 + ["refund"] * 3 + ["debt", "peek", "reset", "limit", "turn", "turn"]),
    st.sampled_from([0, 0, 1, MICROS, 3600 * MICROS]),  # how far the time moves on
    st.sampled_from([0, 0, 0, -MICROS, MICROS]),  # the caller's clock against the store's
    st.integers(0, 6),
)


@given(
    period=st.sampled_from(sorted({period for period, *_ in BOUNDARIES})),
    unit=st.sampled_from([1, MAX_COUNT // 6]),
    calls=st.lists(steps, min_size=10, max_size=40),
)
@settings(max_examples=150)
def test_the_twins_agree_with_each_other_and_with_a_count_per_period(redis_server, period, unit, calls):
    twins, now, limit, charges = Twins(redis_server), MIDNIGHT * MICROS, 5, []
    counts = {}  # by the counter's name: the latest period that was charged, and its count
    for action, gap, skew, size in calls:
        now += gap
        limit = size if action == "limit" else limit
        (rule,) = rules_of(parse_rates(f"{limit * unit}/calendar {period}"), None)
        if action == "turn":  # to just before the end, so that the next clocks disagree about the period
            now = max(rule.at(now).start + rule.at(now).period - MICROS // 2, now)
        rule, cost = rule.at(now + skew), size * unit
        if action == "refund" and charges:
            charge = charges[size % len(charges)]
            for owed in refunds([charge], cost):
                twins.apply(REFUND, [owed], now)
                start, used = counts.get(owed.rule.tag, (0, 0))
                counts[owed.rule.tag] = start, max(used - owed.cost, 0) if start == charge.stamp * MICROS else used
                if not counts[owed.rule.tag][1]:  # an empty counter is dropped, on Redis a moment later
                    twins.apply(RESET, [owed], now)
                    del counts[owed.rule.tag]
            continue
        mode = {"peek": PEEK, "reset": RESET}.get(action, CHARGE)
        if mode is RESET:
            counts.pop(rule.tag, None)
        start, used = max(counts.get(rule.tag, (0, 0)), (rule.start, 0))
        need = 0 if action == "debt" and used + cost <= MAX_COUNT else cost
        answer = answer_of(twins.apply(mode, [Entry(twins.key, "", rule, need, cost)], now))
        fits = limit > 0 and (not need or used + need <= rule.limit)
        if fits and mode is CHARGE and cost:
            used += cost
            counts[rule.tag] = start, used
            charges.append(answer)
        assert (not answer.retry, answer.used) == (fits, used if limit else 0)
