"""Logs as deployments write them: mixed, chained, doubled, or from servers that need --format."""

import json
import re

import pytest

from drf_throttles.replay import files

from ..servers import ROOT
from .helpers import A, B, C, line, top
from .samples import DESCRIBED, SAMPLES
from .test_files import peak_memory
from .test_formats import PREFIXES, START, read  # noqa: F401

# ruff: noqa: F811
IN_THE_MANUAL = dict(re.findall(r"^\| (.+) \| `'(.+)'` \|$", (ROOT / "docs/log-formats.md").read_text(), re.MULTILINE))
ROUTER = [SAMPLES["heroku"]] * 60
GUNICORN = [f"2026-03-01T12:00:05.011000+00:00 app[web.1]: {line(5, f'10.1.{n}.9')}" for n in range(60)]


@pytest.mark.parametrize(
    "lines",
    [
        [each for pair in zip(GUNICORN, ROUTER, strict=True) for each in pair],
        [each for pair in zip(ROUTER, GUNICORN, strict=True) for each in pair],
        GUNICORN * 2 + ROUTER,
    ],
)
def test_herokus_router_is_read_in_whichever_order(replay, lines):
    result = replay(lines)
    assert top(result) == [(A, 60, 58)]
    assert "Its Heroku router lines were used, not its common or combined lines: that server is near" in result["notes"]


@pytest.mark.parametrize(("proxy", "backend"), [("caddy", "main"), ("traefik", "uwsgi"), ("combined", "uwsgi")])
def test_any_proxy_is_preferred_to_its_backend(replay, proxy, backend):
    assert top(replay([SAMPLES[backend].replace(A, "10.0.0.2"), SAMPLES[proxy]] * 3)) == [(A, 3, 1)]


def test_a_proxys_lines_that_are_stray_or_begin_late_are_named(replay, monkeypatch):
    advice = "few or no Heroku router lines. To replay those, give them a file of their own"
    result = replay([ROUTER[0], *GUNICORN])
    assert (result["requests"], advice in result["notes"]) == (60, True)
    monkeypatch.setattr(files, "CHUNK", 1000)
    assert advice in replay(GUNICORN + ROUTER)["notes"]


def test_a_user_agent_cannot_choose_the_format(replay):
    agent = SAMPLES["heroku"].replace('"', "").replace(A, B) + " "
    result = replay([line().replace("shop-app/2.1", agent)] * 3)
    assert (top(result), result["notes"]) == ([(A, 3, 1)], "")


def test_many_private_addresses_may_all_be_proxies(replay):
    assert "Every client has a private address" in replay(GUNICORN)["notes"]


@pytest.mark.parametrize("chain", [f"{A}, {C}", f"{A},{C}", f"unknown, {B}, {A}, {C}", f"{A}:50412 , {C}"])
@pytest.mark.parametrize("name", ["common", "combined", "vhost", "ingress", "traefik", "heroku", "google"])
def test_a_chain_in_place_of_the_peer(replay, name, chain):
    lines = ["web-1  | " + SAMPLES[name].replace(A, chain)] * 3
    behind_two, unasked = replay(lines, "--proxies", "2"), replay(lines)
    assert (top(behind_two), behind_two["notes"]) == ([(A, 3, 1)], "")
    assert top(unasked) == top(replay(lines, "--proxies", "1")) == [(C, 3, 1)]
    assert "100% of requests have a chain of addresses" in unasked["notes"]


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (SAMPLES["uwsgi"].replace(A, f"{A}, {C}"), []),
        (line(client=f'"{A}, {C}"'), []),
        (line(client=f"{'2001:db8::1, ' * 200}{A}, {C}"), []),
        (line(client=f"{A}, {C}:443"), []),
        (line(client=f"10.0.0.2 - [{A}, {C}]"), []),
        (line(client=f"{A}, {C}"), ["--format", "$remote_addr - $remote_user [$time_local]"]),
    ],
    ids=["uwsgi", "quoted", "long", "port", "early ingress", "own format"],
)
def test_other_places_for_a_chain(replay, text, arguments):
    assert top(replay([text] * 3, "--proxies", "2", *arguments)) == [(A, 3, 1)]


@pytest.mark.parametrize("missing", [{}, {"code": None}, {"code": ""}])
def test_a_line_without_the_named_status_is_no_request(replay, missing):
    finished = json.loads(DESCRIBED["django-structlog's JSON"])
    started = {key: value for key, value in finished.items() if key != "code"} | {"event": "request_started", **missing}
    lines = [json.dumps(started), json.dumps(finished)] * 3
    result = replay(lines, "--format", IN_THE_MANUAL["django-structlog's JSON"])
    assert (top(result), result["skipped"], "both were counted" in result["notes"]) == ([(A, 3, 1)], 3, False)
    assert "both were counted" in replay(lines, "--format", "time=timestamp,client=ip")["notes"]


@pytest.mark.parametrize("via", ["sendfile()", "route()", "offload()"])
def test_uwsgi_says_how_it_sent_a_response(read, via):
    assert read(SAMPLES["uwsgi"].replace("msecs", f"msecs via {via}")) == read(SAMPLES["uwsgi"])


@pytest.mark.parametrize("prefix", [*PREFIXES, "haproxy[41]: ", "<134>Mar  1 13:14:15 haproxy[41]: "])
@pytest.mark.parametrize("name", DESCRIBED)
def test_each_format_line_in_the_manual(read, name, prefix):
    ((time, peer, _, _, method, target, status),) = read(prefix + DESCRIBED[name], IN_THE_MANUAL[name])
    assert time == START + (250_000 if ".250" in DESCRIBED[name] else 0)
    assert (peer, method, target.partition("?")[0], status) == (A, "GET", "/api/items/", "200")


@pytest.mark.parametrize("prefix", PREFIXES)
@pytest.mark.parametrize("name", DESCRIBED)
def test_none_of_them_passes_for_another_format(cli, write, name, prefix):
    assert cli(write([prefix + DESCRIBED[name]]), "--rate", "1/s").code == 1


@pytest.mark.parametrize("variable", ["$time", "$time_local", "$time_iso8601", "$msec"])
@pytest.mark.parametrize(
    ("text", "micros"),
    [
        ("2026-03-01 13:00:05 +0100", 0),
        ("01/Mar/2026:12:00:05.250", 250_000),
        ("2026-03-01T12:00:05.250Z", 250_000),
        ("2026-03-01\t12:00:05,250", 250_000),
        ("Sun Mar  1 12:00:05 2026", 0),
        ("1772366405250", 250_000),
        ("1772366405.250001", 250_001),
    ],
)
def test_a_time_variable_takes_any_spelling(read, variable, text, micros):
    assert read(f"{text} {A}", f"{variable} $remote_addr")[0][:2] == (START + micros, A)
    assert read(f"{A} {text}", f"$remote_addr {variable}")[0][:2] == (START + micros, A)


def test_a_duration_does_not_make_whole_seconds_look_exact(replay):
    format = "time=date+time,client=c-ip,duration=time-taken"
    assert "too coarse" in replay([DESCRIBED["CloudFront's JSON"]], "--format", format, "--rate", "1/s")["notes"]


def test_long_names_that_differ_at_the_end_are_different_users(replay):
    assert replay([line(user="a" * 8000 + end) for end in "xyx"], "--by", "user")["clients"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (lambda text: line(user=text), []),
        (lambda text: line(user=text), ["--by", "user"]),
        (lambda text: line(client=text), ["--by", "user"]),
        (lambda text: line(forwarded=f"{text}, {B}"), ["--proxies", "1"]),
        (lambda text: SAMPLES["google"].replace("2026-03-01T12:00:05.000123Z", text), []),
    ],
    ids=["user", "by user", "host", "forwarded", "time"],
)
def test_memory_does_not_follow_the_text_of_the_lines(cli, write, make, arguments):
    path = write([make("-"), line(), SAMPLES["google"], *(make(f"{number}{'x' * 16_000}") for number in range(3000))])
    done, peak = peak_memory(lambda: cli(path, "--rate", "5/min", *arguments))
    assert (done.code, peak < 32_000_000) == (0, True)  # the text is 48 MB
