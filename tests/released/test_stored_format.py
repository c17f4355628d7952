"""Format `thr1`: these keys and bytes were taken from what release 1.0 wrote."""

import asyncio
from typing import NamedTuple

import pytest
from django.core.cache import caches

from drf_throttles import AsyncLimiter, CredentialRateThrottle, GlobalRateThrottle, Limiter

from ..helpers import MIDNIGHT, FakeClock, call, statuses, throttle, user, view_of
from .raw import SHARED, raw_store

RATE = "5/90s"
SECONDS = (80, 100, 101)  # after midnight; a window turns at 90
NOW = MIDNIGHT + SECONDS[-1]

USER_7 = "thr1:04OAc7W-FshwMYyX:%s{J4mg}"  # in the scope "released"
ALICE = "thr1:4c7otuJEFHi6xHMJ:%s{4c7o}"  # in the limiter "released"
BASELINE = "f4cbd1483c8000"


class State(NamedTuple):
    in_redis: str | list[str]
    elsewhere: str


class Counter(NamedTuple):
    algorithm: str
    costs: tuple[int, ...]  # charged at SECONDS
    suffix: str
    remaining: int
    retry_after: int  # for one unit more than remains
    state: State


COUNTERS = [
    Counter(
        "sliding_log", (1, 1, 1), "l1m30s", 2, 69,
        State(
            [BASELINE, "06652496977400", "06652497c8a100", "06652497d7e340"],
            "14e263c7" "00" "00803c48d1cbf4ff" "0074979624650600" "00a1c89724650600" "40e3d79724650600",
        ),
    ),
    Counter(
        "sliding_log", (1, 2, 1), "l1m30s", 1, 69,
        State(
            [BASELINE, "06652496977400", "06652497c8a100" "00000001", "06652497d7e340" "00000001"],
            "a6581ef6" "01" "00803c48d1cbf4ff" "0074979624650600" "00a1c89724650600" "40e3d79724650600"
            "0000000000000000" "0000000000000000" "0100000000000000" "0100000000000000",
        ),
    ),
    Counter(
        "sliding_window", (1, 2, 1), "w1m30s", 1, 79,
        State("ce01312f81" "01" "03", "92c524d3" "812f310100000000" "0100000000000000" "0300000000000000"),
    ),
    Counter(
        "fixed_window", (1, 2, 1), "f1m30s", 2, 79,
        State("ce01312f81" "03" "00", "9bea0653" "812f310100000000" "0300000000000000" "0000000000000000"),
    ),
    Counter(
        "token_bucket", (1, 2, 1), "b1m30s", 2, 17,
        State(
            "cf0006652497d7e340" "03" "ce004c4b40",
            "97d6bca4" "40e3d79724650600" "0300000000000000" "404b4c0000000000",
        ),
    ),
]  # fmt: skip
ONE_CALL = State([BASELINE, "06652497d7e340"], "b4625b920000803c48d1cbf4ff40e3d79724650600")
TEN_MINUTE_BAN = State("cf00066524bb9b29400000", "c50b246240299bbb2465060000000000000000000000000000000000")

every_counter = pytest.mark.parametrize("counter", COUNTERS, ids=lambda c: f"{c.algorithm}-{sum(c.costs)}")


@pytest.fixture(params=SHARED)
def raw(request, use_store):
    use_store(request.param)
    with raw_store(request.param, request.getfixturevalue) as store:
        for key in USER_7, ALICE:
            for suffix in {"x", *(counter.suffix for counter in COUNTERS)}:
                store.delete(key % suffix)
        yield store


@pytest.fixture
def store(raw, settings):
    """The same store, as a Limiter is given it."""
    return settings.DRF_THROTTLES.get("STORE") or caches["default"]


def view(now=NOW, rate=RATE, **attributes):
    return view_of(throttle(scope="released", rate=rate, timer=FakeClock(now), **attributes))


def limiter(store, now=NOW, kind=Limiter, name="released", **options):
    return kind(RATE, store, name=name, clock=FakeClock(now), on_store_error="raise", store_timeout=20, **options)


@every_counter
def test_a_throttle_reads_a_released_counter(raw, counter):
    raw.write(USER_7 % counter.suffix, raw.spelling(counter.state))
    refusal = call(view(algorithm=counter.algorithm, cost=counter.remaining + 1), user(7))
    assert (refusal.status_code, refusal["Retry-After"]) == (429, str(counter.retry_after))
    assert statuses(view(algorithm=counter.algorithm), counter.remaining + 1, user(7)) == [200] * counter.remaining + [
        429
    ]


@every_counter
def test_a_throttle_writes_the_released_counter(raw, counter):
    for second, cost in zip(SECONDS, counter.costs, strict=True):
        assert call(view(MIDNIGHT + second, algorithm=counter.algorithm, cost=cost), user(7)).status_code == 200
    assert raw.read(USER_7 % counter.suffix) == raw.spelling(counter.state)


@every_counter
def test_a_limiter_reads_a_released_counter(raw, store, counter):
    raw.write(ALICE % counter.suffix, raw.spelling(counter.state))
    limit = limiter(store, algorithm=counter.algorithm)
    assert limit.peek("alice").remaining == counter.remaining
    assert limit.hit("alice", counter.remaining + 1).retry_after == counter.retry_after
    last = asyncio.run(limiter(store, kind=AsyncLimiter, algorithm=counter.algorithm).hit("alice", counter.remaining))
    assert (last.allowed, last.remaining) == (True, 0)


@every_counter
def test_a_limiter_writes_the_released_counter(raw, store, counter):
    for second, cost in zip(SECONDS, counter.costs, strict=True):
        assert limiter(store, MIDNIGHT + second, algorithm=counter.algorithm).hit("alice", cost)
    assert raw.read(ALICE % counter.suffix) == raw.spelling(counter.state)


def test_a_released_ban_holds_until_its_end(raw):
    raw.write(USER_7 % "x", raw.spelling(TEN_MINUTE_BAN))
    refusal = call(view(NOW + 100, ban_for=600), user(7))
    assert (refusal.status_code, refusal["Retry-After"]) == (429, "500")
    assert call(view(NOW + 600, ban_for=600), user(7)).status_code == 200


def test_a_ban_is_written_as_released(raw):
    assert statuses(view(rate="1/90s", ban_for=600), 2, user(7)) == [200, 429]
    assert raw.read(USER_7 % "l1m30s") == raw.spelling(ONE_CALL)
    assert raw.read(USER_7 % "x") == raw.spelling(TEN_MINUTE_BAN)


def from_address(address):
    return lambda: call(view(), REMOTE_ADDR=address)


def through(*base, auth=None, **attributes):
    return lambda: call(view_of(throttle(*base, rate=RATE, timer=FakeClock(NOW), **attributes)), user(7), auth=auth)


KEYS = [
    ("thr1:7lZG8tw3sQVS445o:l1m30s{1qm0}", from_address("203.0.113.9")),
    ("thr1:7lZG8tw3sQVS445o:l1m30s{1qm0}", from_address("::ffff:203.0.113.9")),
    ("thr1:LyxndLlXpYIZyr5t:l1m30s{F9fz}", from_address("2001:DB8:0:1::9")),
    ("thr1:LyxndLlXpYIZyr5t:l1m30s{F9fz}", from_address("2001:0db8:0000:0001:a:b:c:d")),
    ("thr1:2xV0A7lFcy4YBa4Z:l1m30s{sZAe}", from_address("2001:db8::9")),
    ("thr1:OHRG-I5Ne1ktDpK0:l1m30s{Iiph}", from_address("3fff:0:0:1::5")),
    ("thr1:4xaZ9-78ZSQ4gKuq:l1m30s{bR5a}", from_address("::1")),
    ("thr1:YOj8DSnbDyTZ3Cs1:l1m30s{xT47}", through(GlobalRateThrottle)),
    ("thr1:_EkRM350oinM0HSF:l1m30s{sXMa}", through(CredentialRateThrottle, auth="token")),
    ("thr1:qyd7O9YwmY27qk46:l1m30s{gLoD}", through(get_cache_key=lambda self, request, view: "own é key")),
]


def test_each_kind_of_client_has_its_released_key(raw):
    for key, request in KEYS:
        raw.delete(key)
        assert request().status_code == 200
        assert raw.read(key) == raw.spelling(ONE_CALL), key


def test_a_limiter_with_no_name_and_no_key_has_its_released_key(raw, store):
    key = "thr1:OqRNDor8gx_dpfiR:l1m30s{OqRN}"
    raw.delete(key)
    assert limiter(store, name=None).hit()
    assert raw.read(key) == raw.spelling(ONE_CALL)


def test_classes_side_by_side_write_the_keys_that_each_would_alone(raw):
    classes = [throttle(scope="released", rate=RATE), throttle(GlobalRateThrottle, rate=RATE)]
    keys = [USER_7 % "l1m30s", "thr1:YOj8DSnbDyTZ3Cs1:l1m30s{xT47}"]
    raw.delete(keys[1])
    clock = FakeClock(NOW)
    assert call(view_of(*(throttle(cls, timer=clock) for cls in classes)), user(7)).status_code == 200
    assert [raw.read(key) for key in keys] == [raw.spelling(ONE_CALL)] * 2
