import bz2
import gzip
import io
import json
import lzma
import random
import sys
import tracemalloc

import pytest

from drf_throttles.replay import files, timeline

from .helpers import A, B, line, text_of, top
from .samples import SAMPLES

LINES = [line(0), line(1, B), line(2), line(3), line(59), line(61)]
TEXT = text_of(LINES)
RECORDS = [{**json.loads(SAMPLES["google"]), "timestamp": f"2026-03-01T12:00:0{second}Z"} for second in (3, 2, 1)]


@pytest.fixture(params=[files.CHUNK, 1021], ids=["whole", "in pieces"])
def chunk(request, monkeypatch):
    monkeypatch.setattr(files, "CHUNK", request.param)


SAVED = {
    "gzip": gzip.compress(TEXT.encode()),
    "two gzips joined": gzip.compress(TEXT[:100].encode()) + gzip.compress(TEXT[100:].encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "a mark on every line": "".join(f"\ufeff{each}\n" for each in LINES),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzipped utf-16": gzip.compress(TEXT.encode("utf-16")),
    "latin-1": TEXT.replace("shop", "caf\xe9\x85").encode("latin-1"),
    "separators in a field": TEXT.replace("shop", "a\u2028b\x0c"),
    "blank lines": "\n \n" + TEXT.replace("\n", "\n\n"),
    "no last newline": TEXT.rstrip(),
    "zeros first": "\0" * 5000 + TEXT,
    "newest first": text_of(reversed(LINES)),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved(replay, chunk, name):
    result = replay(SAVED[name])
    assert (result["requests"], result["skipped"], top(result), result["notes"]) == (6, 0, [(A, 5, 2)], "")


def test_a_name_in_latin1_is_the_same_name(replay):
    text = text_of([line(user="zoé")])
    assert top(replay(text.encode() * 2 + text.encode("latin-1"), "--by", "user")) == [("zoé", 3, 1)]


@pytest.mark.parametrize("arguments", [["-"], []])
@pytest.mark.parametrize("name", ["gzip", "utf-16"])
def test_standard_input(cli, monkeypatch, name, arguments):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED[name])))
    assert top(json.loads(cli(*arguments, "--rate", "2/min", "--json").out)) == [(A, 5, 2)]


def test_several_files_in_any_order_each_once(cli, write):
    paths = [write(LINES[4:]), write(""), write(gzip.compress(text_of(LINES[:4:2]).encode())), write(LINES[1:4:2])]
    done = cli(*paths, paths[0], write(["an error log"]), "--rate", "2/min", "--json")
    assert top(json.loads(done.out)) == [(A, 5, 2)]
    assert "access.log.5 is in no known format" in done.err


def test_skipped_lines_are_counted_and_the_first_is_shown(replay, chunk):
    result = replay(text_of([*LINES * 5, "", "GET /a?token=secret failed", *LINES, "Traceback"]) + LINES[0][:-5])
    assert (result["requests"], result["skipped"]) == (36, 3)
    assert "Skipped 3 lines. The first is line 32 of " in result["notes"]
    assert result["notes"].endswith(": GET /a?... failed\n")


def test_a_long_preamble(replay, chunk):
    result = replay(["Starting the server"] * 500 + LINES)
    assert (result["requests"], result["skipped"]) == (6, 500)


def test_a_gzip_cut_short_is_read_as_far_as_it_goes(replay):
    packed = gzip.compress(text_of(map(line, range(5000))).encode())
    result = replay(packed[: len(packed) // 2])
    assert 2000 < result["requests"] < 3000
    assert "cut short or damaged" in result["notes"]


def peak_memory(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [files.MAX_LINE, 20_000_000])
def test_a_long_line_is_skipped_and_never_held(cli, write, size):
    path = write([LINES[0], line(path="/" + "a" * size), LINES[1]])
    done, peak = peak_memory(lambda: cli(path, "--rate", "1/min"))
    assert done.out.startswith("2 requests")
    assert "Skipped 1 line. The first is line 2 of" in done.out
    assert peak < 5_000_000


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps(RECORDS[:1], indent=2) + "\n" + json.dumps(RECORDS[1:]) + "[]",
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
        "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]\n",
    ],
    ids=["one line", "indented", "joined", "as from jq", "one to a line"],
)
def test_json_that_is_not_one_object_to_a_line(replay, chunk, text):
    result = replay(text)
    assert (result["skipped"], top(result)) == (0, [(A, 3, 1)])


@pytest.mark.parametrize("indent", [None, 1])
def test_a_large_array_with_a_title_a_huge_element_and_no_end(replay, chunk, indent):
    records = [*RECORDS * 100, {"text": "a" * 600_000}, *RECORDS * 100]
    result = replay("Requests\n" + json.dumps(records, indent=indent)[:-30])
    assert result["requests"] == 599
    assert "The first is line 1 of" in result["notes"]


def test_an_element_is_numbered_by_its_first_line(replay):
    text = json.dumps([RECORDS[0], {"other": 1}], indent=2)
    number = text.splitlines().index('    "other": 1')
    assert f"The first is line {number} of" in replay(text)["notes"]


def test_printed_json_among_ordinary_lines(replay):
    result = replay(["{", '  "debug": true', "}", *LINES])
    assert (result["skipped"], top(result)) == (1, [(A, 5, 2)])


def test_an_empty_log(replay):
    result = replay("", "--rate", "1/s", "--suggest", "min")
    assert (result["requests"], result["suggested"]["100"], result["notes"]) == (0, 0, "Note: The log is empty.\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"PK\x03\x04", "unzip -p"), (b"\x1f\x8bjunk", "is damaged"), (random.Random(1).randbytes(9999), "no known")],
    ids=["zip", "broken gzip", "noise"],
)
def test_files_that_are_not_logs(cli, write, content, message):
    done = cli(write(content), "--rate", "1/s")
    assert done.code == 1
    assert message in done.err
    assert done.err.rstrip("\n").isprintable()


@pytest.mark.parametrize("order", [1, -1])
def test_late_lines_are_counted_and_still_replayed_in_place(replay, order):
    seconds = [0, 1, 700, 100, 1400, 2, 2100, 2800, 3500, 4200]
    result = replay([line(second) for second in seconds[::order]])
    assert top(result) == [(A, 10, 1)]
    assert f"{'1 line' if order == 1 else '2 lines'} came more than 10 minutes late" in result["notes"]


@pytest.mark.slow
def test_memory_does_not_follow_the_number_of_lines(cli, write, monkeypatch):
    monkeypatch.setattr(files, "CHUNK", 10_000)
    monkeypatch.setattr(timeline, "RUN", 1000)
    monkeypatch.setattr(timeline, "BLOCK", 250)
    lines = [line(second, f"192.0.2.{client}") for second in range(600) for client in range(50)]
    few, many = (
        peak_memory(lambda path=path: cli(path, "--rate", "5/10s"))[1] for path in (write(lines[:5000]), write(lines))
    )
    assert many - few < 8 * 25_000  # less than one machine word for each further line
