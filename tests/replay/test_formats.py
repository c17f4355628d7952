import json
import logging
import re
from zoneinfo import ZoneInfo

import pytest
from uvicorn.logging import AccessFormatter

from drf_throttles.replay.custom import format_of
from drf_throttles.replay.formats import path_of
from drf_throttles.replay.reading import Reader
from drf_throttles.replay.times import Times

from .helpers import NOON, A, B, line, top
from .samples import SAMPLES

START = (NOON + 5) * 10**6
PREFIXES = [
    "",
    "web-1  | ",
    "\x1b[36mshop_web_1  |\x1b[0m ",
    "web-1  | 2026-03-01T13:14:15.123456789Z ",
    "Mar  1 13:14:15 host nginx: ",
    "2026-03-01T13:14:15.123456+00:00 10.0.0.1 nginx[41]: ",
    "<190>1 2026-03-01T13:14:15Z host nginx - - - ",
]


@pytest.fixture
def read(write):
    def requests(text, format=None, zone=None):
        reader = Reader(format and format_of(format), zone, lambda size: None)
        return [request for batch in reader.requests([write(text + "\n")]) for request in batch]

    return requests


@pytest.mark.parametrize("prefix", PREFIXES)
@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_recognised_behind_any_prefix(read, name, prefix):
    ((time, peer, _, user, method, target, status),) = read(prefix + SAMPLES[name].replace("\n", "\n" + prefix))
    assert time == START + (123 if name in ("traefik", "google") else 0)
    assert peer == ("10.0.0.2" if name == "main" else A)
    assert (user.strip("-"), method, path_of(target), status) == ("", "GET", "/api/items/", "200")


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_through_the_command(replay, name):
    result = replay([SAMPLES[name]] * 3, "--proxies", "1", "--path", "/api/", "--method", "get")
    assert (result["requests"], result["skipped"], top(result)) == (3, 0, [(A, 3, 1)])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_line_cut_anywhere_is_skipped_or_read_rightly(replay, name):
    whole = SAMPLES[name].rpartition("\n")[2]
    result = replay([whole] * 50 + [whole[:cut] for cut in range(1, len(whole))], "--rate", "1/min")
    assert result["clients"] == 1
    assert result["requests"] + result["skipped"] == 49 + len(whole)


@pytest.mark.parametrize(
    ("name", "old", "new", "earlier"),
    [
        ("ingress", " 140 0.012 ", " 140 61.900 ", 61_000_000),
        ("cloudfront", "\t140\t0.012\t", "\t140\t3.2\t", 3_000_000),
        ("heroku", "service=12ms", "service=2512ms", 2_500_000),
        ("caddy", '"duration":0.012', '"duration":7.012', 7_000_000),
        ("alb", "12:00:05.000000Z", "12:00:01.000000Z", 4_000_000),
    ],
)
def test_a_slow_request_counts_from_its_start(read, name, old, new, earlier):
    assert read(SAMPLES[name].replace(old, new))[0][0] == START - earlier


@pytest.mark.parametrize(
    ("start", "peer", "user"),
    [
        ("host.example.com - -", "host.example.com", "-"),
        ("api.example.com 2001:db8::1 - ann", "2001:db8::1", "ann"),
        ("192.0.2.1:443 203.0.113.7 - -", A, "-"),
        ("203.0.113.7 - Ann de Vries", A, "Ann de Vries"),
        ("203.0.113.7 - 192.0.2.1 - x", A, "192.0.2.1 - x"),
        ("203.0.113.7 ident ann", A, "ann"),
        ('203.0.113.7 - ""', A, ""),
        ("10.0.0.2 - [203.0.113.7] - ann", A, "ann"),
        (" - -", "", "-"),
    ],
)
def test_what_precedes_the_time(read, start, peer, user):
    (request,) = read(f'{start} [01/Mar/2026:12:00:05 +0000] "GET / HTTP/1.1" 200 -')
    assert (request[1], request[3]) == (peer, user)


@pytest.mark.parametrize("request_line", ["GET /a", "GET /a HTTP/2.0", "GET /a b HTTP/1.1", r"GET /a?\"x\" HTTP/1.1"])
def test_odd_request_lines(read, request_line):
    assert path_of(read(line().replace("GET / HTTP/1.1", request_line))[0][5]) == "/a"


@pytest.mark.parametrize("junk", ["-", "", r"\x16\x03\x01"])
def test_what_was_never_a_request_is_skipped(replay, junk):
    result = replay([line(), line(status=400).replace("GET / HTTP/1.1", junk)])
    assert (result["requests"], result["skipped"]) == (1, 1)


def test_a_user_agent_cannot_pose_as_the_forwarded_header(read):
    assert read(line(forwarded=B).replace("shop-app/2.1", r"x\" \"192.0.2.1"))[0][2] == B


def test_cloudfront_columns_follow_the_header(read):
    log = f"#Fields: c-ip time date cs-uri-stem\n{B}\t12:00:05\t2026-03-01\t/a"
    assert read(log) == [(START, B, None, "", "", "/a", "")]


def test_one_request_logged_by_two_servers_counts_once(replay):
    result = replay([SAMPLES["uwsgi"], SAMPLES["combined"], SAMPLES["combined"]])
    assert (result["requests"], result["skipped"]) == (2, 1)


def test_caddys_other_lines_are_skipped(replay):
    error = SAMPLES["caddy"].replace("http.log.access.log0", "http.log.error")
    result = replay(['{"level":"info","ts":1772366400.1,"msg":"serving"}', error, SAMPLES["caddy"]])
    assert (result["requests"], result["skipped"]) == (1, 2)


@pytest.mark.parametrize("value", [None, [], {}, True, -1, 1e308, float("nan"), "x", "2026-02-30T00:00:00Z", 10**30])
def test_json_values_of_the_wrong_kind(replay, value):
    record = json.loads(SAMPLES["caddy"])
    odd = [json.dumps({**record, key: value}) for key in ("ts", "request", "duration", "status", "user_id")]
    result = replay([SAMPLES["caddy"], '{"a":' * 5000, *odd])
    assert (result["requests"], result["skipped"]) == (4, 3)


@pytest.mark.parametrize(
    ("value", "micros"),
    [
        ("01/Mar/2026:13:30:05 +0130", 0),
        ("01/Mar/2026:07:00:05.25 -0500", 250_000),
        ("2026-03-01T13:00:05+01:00", 0),
        ("2026-03-01 12:00:05,012", 12_000),
        ("2026-03-01T12:00:05.000123999Z", 123),
        ("Sun Mar  1 12:00:05 2026", 0),
        (1772366405, 0),
        (1772366405.012, 12_000),
        ("1772366405.5", 500_000),
        (1772366405012, 12_000),
        (1772366405012345, 12_345),
        (1772366405012345678, 12_345),
    ],
)
def test_times(value, micros):
    assert Times().of_value(value) == START + micros


def test_times_without_a_zone(read, replay):
    assert read(SAMPLES["uwsgi"], zone=ZoneInfo("Europe/Paris"))[0][0] == START - 3600 * 10**6
    assert read(SAMPLES["common"], zone=ZoneInfo("Europe/Paris"))[0][0] == START
    assert "taken as UTC" in replay([SAMPLES["uwsgi"]])["notes"]
    assert replay([SAMPLES["uwsgi"]], "--zone", "Europe/Paris")["notes"] == ""


@pytest.mark.parametrize("prefix", PREFIXES)
@pytest.mark.parametrize(
    ("format", "text"),
    [
        ("$msec|$remote_addr|$request_method|$uri|$status|$request_time", f"1772366407.500|{A}|GET|/a|200|2.500"),
        (
            "$time_iso8601 $remote_addr $request $status $http_user_agent $request_time",
            f"2026-03-01T12:00:05+00:00 {A} GET /a HTTP/1.1 200 Agent (a; b) 0.012",
        ),
        (
            "log_format mine escape=default '${remote_addr}:$remote_port [$time_local] '\n '\"$request\" $status';",
            f'{A}:50412 [01/Mar/2026:12:00:05 +0000] "GET /a HTTP/1.1" 200',
        ),
        (
            r"$http_x_forwarded_for $msec\t$request_method $uri$is_args$args $status",
            f"{B}, {A} 1772366405.000\tGET /a?b 200",
        ),
        (
            '{"t":"$msec","ip":"$remote_addr","ua":"$http_user_agent","r":"$request","s":$status}',
            f'{{"t":"1772366405.000","ip":"{A}","ua":"a\\"b","r":"GET /a HTTP/1.1","s":200}}',
        ),
        (
            "time=@timestamp, client=http.peer.ip, request=http.line, status=code",
            json.dumps({"@timestamp": 1772366405000, "http": {"peer": {"ip": A}}, "http.line": "GET /a", "code": 200}),
        ),
    ],
)
def test_formats_of_ones_own(read, format, text, prefix):
    ((time, peer, _, _, method, target, status),) = read(prefix + text, format)
    assert (time, peer, method, path_of(target), status) == (START, A, "GET", "/a", "200")


@pytest.mark.parametrize(
    ("format", "message"),
    [
        ("$remote_addr $status", "has no time"),
        ("$msec $status", "has no client address"),
        ("$msec $remote_addr$status", "nothing between $remote_addr and $status"),
        ("when=ts,client=ip", "cannot use 'when=ts'"),
        ("%h %l %u %t", "Give an nginx log_format"),
        ("client=ip", "must name the keys of the time and the client"),
        ("$msec $remote_addr", "has no line that fits --format. Line 1 is: 203.0.113.7 - -"),
    ],
)
def test_a_format_that_cannot_work(cli, write, format, message):
    done = cli(write([line()]), "--rate", "1/s", "--format", format)
    assert (done.code, done.out) == (1, "")
    assert message in done.err


@pytest.mark.parametrize(
    ("text", "messages"),
    [
        (f'INFO:     {A}:50412 - "GET /api/ HTTP/1.1" 200 OK', ["has no times", "--log-config"]),
        ('[01/Mar/2026 12:00:05] "GET /api/ HTTP/1.1" 200 512', ["has no client addresses", "gunicorn"]),
        ('{"when": 1, "who": 2}', ["no known format", "--format", "Line 1 is: Starting"]),
        (line(client=""), ["no client addresses", "X-Forwarded-For"]),
        (line(client="unix:"), ["no client addresses", "X-Forwarded-For"]),
    ],
)
def test_a_log_that_cannot_answer(cli, write, text, messages):
    done = cli(write(["Starting", text]), "--rate", "1/s")
    assert (done.code, done.out) == (1, "")
    assert [message for message in messages if message not in done.err] == []


def test_the_format_advised_for_uvicorn_is_read(cli, write, replay):
    advice = cli(write([f'INFO:     {A}:50412 - "GET / HTTP/1.1" 200 OK']), "--rate", "1/s").err
    formatter = AccessFormatter(re.search(r"'(%.*s)'", advice)[1], use_colors=False)
    record = logging.makeLogRecord({"msg": "%s" * 5, "args": (f"{A}:50412", "GET", "/", "1.1", 200)})
    assert top(replay([formatter.format(record)] * 3)) == [(A, 3, 1)]
