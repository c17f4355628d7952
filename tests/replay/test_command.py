"""Options, clients, notes, and what people see in the terminal and on the page."""

import fcntl
import json
import os
import pty
import struct
import subprocess
import sys
import termios
from contextlib import suppress
from html.parser import HTMLParser

import pytest

from ..servers import ROOT
from .helpers import NOON, PRECISE, A, B, C, line, top

LINES = [line(0), line(1, B), line(2), line(3), line(4), line(70)]


def test_the_json(cli, write):
    done = cli(write([*LINES, "junk"]), "--rate", "2/min", "--rate", "9/s; 4/day", "--suggest", "min", "--json")
    assert json.loads(done.out) == {
        "requests": 6,
        "skipped": 1,
        "clients": 2,
        "rates": [
            {
                "rate": rate,
                "refused": count,
                "clients_refused": 1,
                "top": [{"client": A, "requests": 5, "refused": count}],
            }
            for rate, count in [("2/min", 2), ("9/s; 4/day", 1)]
        ],
        "suggested": {"99": 4, "99.9": 4, "100": 4},
    }


def test_the_table(cli, write):
    done = cli(write(LINES), "--rate", "2/min", "--rate", "5/hour", "--suggest", "min")
    assert done.err == ""
    assert [" ".join(row.split()) for row in done.out.splitlines() if row] == [
        "6 requests from 2 clients, 2026-03-01 12:00:00 to 2026-03-01 12:01:10 UTC",
        "Rate Refused Clients refused",
        "2/min 2 (33.3%) 1 (50.0%)",
        "5/hour 0 (0%) 0 (0%)",
        "Most refused by 2/min",
        "Client Requests Refused Peak/min",
        f"{A} 5 2 4",
        "To spare Smallest limit",
        "99% of clients 4/min",
        "99.9% of clients 4/min",
        "100% of clients 4/min",
    ]


def test_the_most_refused_come_first(replay):
    result = replay([line(client=A)] * 3 + [line(client=B)] * 5 + [line(client=C)] * 4, "--top", "2")
    assert (top(result), result["rates"][0]["clients_refused"]) == ([(B, 5, 3), (C, 4, 2)], 3)


@pytest.mark.parametrize(
    ("arguments", "kept"),
    [
        (["--path", "/api/"], 3),
        (["--path", "api/a", "--path", "/b"], 3),
        (["--path", "/api/é"], 1),
        (["--method", "post"], 2),
        (["--method", "POST,PUT", "--path", "/api"], 2),
        (["--path", "/none"], 0),
    ],
)
def test_narrowing(replay, arguments, kept):
    asked = [("GET", "/api/a"), ("POST", "/%61pi/a?x"), ("PUT", "/api/%C3%A9"), ("POST", "/b?/api/")]
    result = replay([line(method=method, path=path) for method, path in asked], *arguments)
    assert result["requests"] == kept
    assert f"kept {kept} of 4 requests" in result["notes"]


def test_by_user_falls_back_on_the_address(replay):
    lines = [line(client=client, user="ann") for client in (A, B, C)] + [line()] * 4 + [line(user=A)] * 2
    assert top(replay(lines, "--by", "user")) == [(A, 4, 2), ("ann", 3, 1)]
    assert "names no users" in replay(LINES, "--by", "user")["notes"]


@pytest.mark.parametrize(
    ("peers", "client"),
    [
        (["2001:db8::1", "2001:DB8:0:0:ffff::2", "2001:db8::3"], "2001:db8::/64"),
        ([A, f"::ffff:{A}", f"{A}:50412"], A),
        (["Host.example.com", "host.example.com", "HOST.example.com"], "host.example.com"),
    ],
)
def test_spellings_of_one_client(replay, peers, client):
    assert top(replay([line(client=peer) for peer in peers])) == [(client, 3, 1)]


@pytest.mark.parametrize(
    ("forwarded", "proxies", "client"),
    [(f"{A}, {B}", 0, C), (f"{A}, {B}", 1, B), (f"{A}, {B}", 2, A), (f"{A}, {B}", 3, A), ("-", 1, C), ("junk", 1, C)],
)
def test_proxies(replay, forwarded, proxies, client):
    assert top(replay([line(client=C, forwarded=forwarded)] * 3, "--proxies", proxies)) == [(client, 3, 1)]


@pytest.mark.parametrize("forwarded", [B, None])
def test_one_private_address_is_probably_the_proxy(replay, forwarded):
    proxied = [line(client="10.0.0.2", forwarded=forwarded)] * 19
    notes = replay([*proxied, line()])["notes"]
    assert "95.0% of requests come from 10.0.0.2, which is private and probably your proxy" in notes
    assert "--proxies" in notes
    assert replay([*proxied, *[line()] * 19])["notes"] == ""


def test_whole_seconds_are_too_coarse_for_short_periods(replay):
    assert "too coarse for 10/s:" in replay(LINES, "--rate", "10/s", "--rate", "10/min")["notes"]
    assert "too coarse for 600/min burst 5:" in replay(LINES, "--rate", "600/min burst 5")["notes"]
    assert replay([f"{NOON}.250 {A}"], "--format", PRECISE, "--rate", "10/s")["notes"] == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give a rate to try"),
        (["--rate", "often"], "--rate: Invalid rate 'often'"),
        (["--rate", "1/s burst 5", "--algorithm", "fixed_window"], "has a burst"),
        (["--suggest", "60/min"], "--suggest takes one period"),
        (["--suggest", "s; 5/day"], "--suggest takes one period"),
        (["--rate", "1/s", "--proxies", "-1"], "--proxies must be"),
        (["--rate", "1/s", "--top", "-1"], "--top cannot"),
        (["--rate", "1/s", "--zone", "Mars/Base"], "--zone takes"),
        (["missing.log", "--rate", "1/s"], "missing.log does not exist"),
        ([".", "--rate", "1/s"], "is a folder"),
        (["--rate", "1/s", "--html", "missing/page.html"], "a folder that exists"),
    ],
)
def test_options_that_cannot_work(cli, write, arguments, message):
    done = cli(write(LINES), *arguments)
    assert (done.code, done.out) == (1, "")
    assert message in done.err


def test_the_page_never_overwrites_a_log(cli, write):
    first, second = write(LINES), write(LINES)
    assert "would overwrite" in cli("--rate", "1/s", "--html", first, second).err
    assert os.path.getsize(first) == os.path.getsize(second)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_page(cli, write, tmp_path):
    cli(write(LINES), "--rate", "2/min", "--rate", "3/min", "--html", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert {
        "Requests per second",
        "Refused per second by 2/min",
        "2026-03-01 12:01:10: 1 request",
        "1 client with a peak of 1",
        "1 client with a peak of 4",
        A,
    } <= set(page.texts)
    assert page.texts.count("3/min") == 3  # in the summary, as a mark, and above its top clients
    assert not [tag for tag, attributes in page.tags if tag == "script" or {"src", "href"} & set(attributes)]


@pytest.mark.parametrize("rate", ["0/min", "1/calendar year", "1000000000/ms"])
@pytest.mark.parametrize("seconds", [[], [0], [0, 0, 10**9]])
def test_the_page_at_the_extremes(cli, write, tmp_path, rate, seconds):
    done = cli(write(map(line, seconds)), "--rate", rate, "--suggest", "day", "--html", tmp_path / "page.html")
    assert done.out.splitlines()[0] in Page(tmp_path / "page.html").texts


def test_text_from_the_log_stays_text(cli, write, tmp_path):
    name = "<i>\x1b[31m\x9b\u202e{{x}}"
    done = cli(write([line(user=name)] * 2 + [name]), "--by", "user", "--rate", "1/min", "--html", tmp_path / "a.html")
    shown = r"<i>\x1b[31m\x9b\u202e{{x}}"
    assert done.out.count(shown) == 2
    assert done.out.replace("\n", "").isprintable()
    page = Page(tmp_path / "a.html")
    assert shown in page.texts
    assert "i" not in dict(page.tags)


def without_a_project(*arguments, **streams):
    env = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    command = [sys.executable, "-m", "drf_throttles", "replay", *arguments]
    return subprocess.run(command, env=env, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True, **streams)


def test_it_needs_no_project(tmp_path):
    arguments = ["--rate", "2/calendar day in Europe/Paris", "--json", "--html", tmp_path / "page.html"]
    done = without_a_project(*arguments, input="\n".join(LINES), stderr=subprocess.PIPE)
    assert (top(json.loads(done.stdout)), done.stderr) == ([(A, 5, 3)], "")
    assert A in Page(tmp_path / "page.html").texts


def test_a_terminal_gets_a_progress_bar(write):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    done = without_a_project(write(LINES), "--rate", "2/min", "--json", stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # which is how Linux says that there is no more
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert b"Reading:   0%" in shown
    assert json.loads(done.stdout)["requests"] == 6
