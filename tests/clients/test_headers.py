"""Reading a wait from a response's headers."""

import random
import time
from email.utils import formatdate

import pytest

from drf_throttles.clients.headers import Headers

DATE = "Sun, 06 Nov 1994 08:49:07 GMT"
NOW = 784111747
EMPTY = "X-RateLimit-Remaining: 0\n"


def read(text):
    return Headers(line.split(": ", 1) for line in f"{text}\nDate: {DATE}".split("\n"))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        (" 120 ", 120),
        ("1.5", 1.5),
        pytest.param("9" * 5000, float("inf"), id="huge"),
        ("7, 7", 7),
        ("7\nretry-after: 7", 7),
        ("3,7, soon", 7),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 30),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 30),
        ("Sun Nov  6 08:49:37 1994", 30),
        ("Sun, 06 Nov 1994 08:49:37 GMT, Sun, 06 Nov 1994 08:49:37 GMT", 30),
        ("5, Sun, 06 Nov 1994 08:49:37 GMT", 30),
        ("Sun, 06 Nov 1990 08:49:37 GMT", 0),
        *((junk, 0) for junk in ("", "-5", "nan", "inf", "soon", "\u00b2", "Sun, 99 Nov 99999999999 08:49:37 GMT")),
    ],
)
def test_retry_after(text, seconds):
    assert read(f"Retry-After: {text}").retry_after() == seconds


SEVEN_SECONDS = [
    *(
        f"{EMPTY}X-RateLimit-Reset: {reset}"
        for reset in (
            "7",
            "7.0",
            NOW + 7,
            f"{NOW + 7}.000",
            f"{NOW + 7}000",
            "1994-11-06T08:49:14Z",
            "1994-11-06T08:49:14.0000000Z",
            "1994-11-06 08:49:14",
            "1994-11-06T10:19:14+01:30",
            "1994-11-06T03:49:14-0500",
            "Sun, 06 Nov 1994 08:49:14 GMT",
        )
    ),
    f"{EMPTY}X-RateLimit-Reset-After: 7",
    f"{EMPTY}X-RateLimit-Reset-After: 7\nX-RateLimit-Reset: {NOW + 8}",
    f"{EMPTY}X-RateLimit-Reset-After: junk\nX-RateLimit-Reset: 7",
    f"{EMPTY}X-RateLimit-Reset: 10\nAge: 3",
    f"{EMPTY}{EMPTY}X-RateLimit-Reset: 7\nX-RateLimit-Reset: 7\nDate: {DATE}",
    "X-RateLimit-Remaining: 0.0\nX-RateLimit-Reset: 7",
    "X-RateLimit-Remaining: 0, 900\nX-RateLimit-Reset: 7, 86400",
    "x-rate-limit-remaining: 0\nx-rate-limit-reset: 7",
    "RateLimit-Remaining: 0\nRateLimit-Reset: 7",
    "RateLimit: limit=20, remaining=0, reset=7",
    "RateLimit: reset=7,remaining=0",
    'RateLimit: "api";r=0;t=7',
    'RateLimit: "day";r=5;t=900, "api"; t=7; r=0;pk=:YQ==:, "second";r=0;t=1',
    'RateLimit: "day";r=5;t=900\nRateLimit: "api";r=0;t=7',
    'RateLimit: "a,\\";r=0;t=99";r=1;t=50, "api";r=0;t=7',
    'RateLimit: "api";a=0;w=7',
    "RateLimit: day;a=5;w=900, api;w=7;a=0;c=2",
    "anthropic-ratelimit-requests-remaining: 0\nanthropic-ratelimit-requests-reset: 1994-11-06T08:49:14Z",
    "anthropic-ratelimit-input-tokens-remaining: 0\nanthropic-ratelimit-input-tokens-reset: 7\n"
    "anthropic-ratelimit-tokens-remaining: 9\nanthropic-ratelimit-tokens-reset: 3600",
    "X-Acme-Rate-Limit-Remaining: 0\nX-Acme-Rate-Limit-Reset: 7",
    "X-RateLimit-Requests-Remaining: 0\nX-RateLimit-Requests-Reset: 7",
    "x-ratelimit-remaining-requests: 0\nx-ratelimit-reset-requests: 7s",
    "x-ratelimit-remaining-tokens: 0\nx-ratelimit-reset-tokens: 7000ms\n"
    "x-ratelimit-remaining-requests: 9\nx-ratelimit-reset-requests: 1h",
]


@pytest.mark.parametrize("text", SEVEN_SECONDS)
def test_nothing_is_left_for_seven_seconds(text):
    assert read(text).exhausted_for() == 7


@pytest.mark.parametrize(
    ("reset", "seconds"),
    [
        ("2m3.5s", 123.5),
        ("1h0m0s", 3600),
        ("20ms", 0.02),
        ("0.25", 0.25),
        (f"{NOW}.25", 0.25),
        (f"{NOW}250", 0.25),
        ("1994-11-06T08:49:07.25Z", 0.25),
        ("2592000", 2592000),
    ],
)
def test_fractions_and_durations(reset, seconds):
    assert read(f"{EMPTY}X-RateLimit-Reset: {reset}").exhausted_for() == pytest.approx(seconds)


@pytest.mark.parametrize(
    "text",
    [
        EMPTY.strip(),
        "X-RateLimit-Reset: 7",
        *(f"X-RateLimit-Remaining: {left}\nX-RateLimit-Reset: 7" for left in ("1", "10", "0.5", "-1", "", "none")),
        *(
            f"{EMPTY}X-RateLimit-Reset: {reset}"
            for reset in ("", "-7", "nan", "inf", "1e3", "7 s", "7d", "9" * 400, NOW - 7, "1994-13-06T08:49:14Z")
        ),
        f"{EMPTY}RateLimit-Reset: 7",
        f"{EMPTY}X-RateLimit-Reset: 7\nAge: 60",
        "RateLimit: limit=20, remaining=3, reset=7",
        'RateLimit: "api";r=0, "day";r=5;t=7',
        'RateLimit: "api;r=0;t=7',
        'RateLimit-Policy: "api";q=0;w=7',
        'RateLimit: "api";a=1;w=7',
        "acme-ratelimit-requests-remaining: 0\nacme-ratelimit-tokens-reset: 7",
        "X-Trial-Days-Remaining: 0\nX-Trial-Days-Reset: 7",
    ],
)
def test_quota_that_is_left_or_junk_is_no_wait(text):
    assert read(text).exhausted_for() == 0


@pytest.mark.parametrize("date", [[], [("Date", "junk")]])
def test_a_moment_without_the_servers_clock_is_read_against_ours(date):
    later = time.time() + 100
    quota = [("X-RateLimit-Remaining", "0"), ("X-RateLimit-Reset", str(later))]
    headers = Headers([*date, *quota, ("Retry-After", formatdate(later, usegmt=True))])
    assert 90 < headers.retry_after() <= headers.exhausted_for() <= 100


def test_mangled_headers_never_raise():
    rng = random.Random(1)
    pieces = [*'0019-+.,;:="\\ \tTZsmh\0\u00b2\u0663\u017f\udcff', "9" * 30, "9" * 5000, "GMT", "Nov", "nan", "+9999"]

    def mangle(value):
        for _ in range(rng.randrange(4)):
            at = rng.randrange(len(value) + 1)
            value = value[:at] + rng.choice(["", *pieces]) + value[at + rng.choice([0, 1, 1, 5]) :]
        return value

    waits = []
    for _ in range(10_000):
        text = f"{rng.choice(SEVEN_SECONDS)}\nDate: {DATE}\nRetry-After: {rng.choice([7, DATE])}"
        headers = Headers((name, mangle(value)) for name, value in (line.split(": ", 1) for line in text.split("\n")))
        waits.append(headers.exhausted_for())
        assert headers.retry_after() >= 0
    assert all(0 <= wait < float("inf") for wait in waits)
    assert {0, 7} < set(waits)
