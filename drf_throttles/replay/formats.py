"""The log formats that are recognised without a flag. Each makes a parser for the lines of one file."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import TypeAlias
from urllib.parse import unquote

from .times import Times, start_of

# Time, peer, X-Forwarded-For (None if it is not logged), user, method, target, status.
# A plain tuple, because a named one would add a tenth to the whole run.
Request: TypeAlias = tuple[int, str, str | None, str, str, str, str]
Parser: TypeAlias = Callable[[str], Request | None]
Format: TypeAlias = Callable[[Times], Parser]

QUOTED = r'[^"\\]*(?:\\.[^"\\]*)*'
METHOD = r"[A-Z][A-Z_-]{1,19}"

_COMMON = re.compile(rf' \[(\d[^\]]{{18,34}})\] "({METHOD}) ([^ ]*)(?: HTTP/[\d.]+|(?<!\\)| {QUOTED})" (\d\d\d) ')
_AFTER_STATUS = re.compile(rf'\S+ "{QUOTED}" "{QUOTED}"(?: \d+ (?P<took>[\d.]+) \[| "(?P<forwarded>{QUOTED})")?')
_ADDRESS = r"(?:\d+\.\d+\.\d+\.\d+|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*)"
_PEER_AND_USER = re.compile(rf"(?:^|[ \t])({_ADDRESS}) - (?:\[(?:[^\]]*, ?)?({_ADDRESS})\] - )?(.*)")


def common(times: Times) -> Parser:
    """Common and combined, with all that is built on them: a virtual host, nginx's `main`, ingress-nginx."""
    search, time_of, who = _COMMON.search, times.of_text, lru_cache(maxsize=1 << 16)(_peer_and_user)

    def parse(line: str) -> Request | None:
        found = search(line)
        if found is None:
            return None
        when, method, target, status = found.groups()
        time = time_of(when)
        if time is None:
            return None
        peer, user = who(line[: found.start()])
        forwarded = None
        if line[-1] != '"' or line.count('"') != 6:  # it is not plain combined
            if rest := _AFTER_STATUS.match(line, found.end()):
                forwarded = rest["forwarded"]
                time = start_of(time, rest["took"], whole=True) if rest["took"] else time
            if line.count('"') % 2 and (line.count('"') - line.count('\\"')) % 2:
                return None  # cut short, perhaps before the field that names the client
        return time, peer, forwarded, user, method, target, status

    return parse


def _peer_and_user(start: str) -> tuple[str, str]:
    """From what precedes the time, where any prefix may come first and a user's name may hold spaces."""
    if found := _PEER_AND_USER.search(start[:1024]):
        peer, user = found[2] or found[1], found[3]
    else:
        peer, _, user = ["", "", *start.rsplit(" ", 3)][-3:]
    return peer, "" if user == '""' else user


_UWSGI = re.compile(
    r"\[pid: \d+\|app: [-\d]+\|req: [-\d/]+\] (\S*) \((.{0,256}?)\) \{\d+ vars in \d+ bytes\} "
    rf"\[([^\]]{{24}})\] ({METHOD}) (\S+) => generated [^(]{{0,80}}\(\S+ (\d\d\d)\)"
)


def uwsgi(times: Times) -> Parser:
    def parse(line: str) -> Request | None:
        found = _UWSGI.search(line)
        if found is None or (time := times.of_text(found[3])) is None:
            return None
        return time, found[1], None, found[2], found[4], found[5], found[6]

    return parse


_ISO = r"\d{4}-\d\d-\d\dT[\d:.]{8,18}(?:Z|[+-]\d\d:?\d\d)"
_ALB = re.compile(
    rf'({_ISO}) \S+ (\S+):\d+ \S+ \S+ \S+ \S+ (\d+|-) \S+ \d+ \d+ "({METHOD}) (\S+) [^"]*"'
    rf'(?: "{QUOTED}" \S+ \S+ \S+ "{QUOTED}" "{QUOTED}" "{QUOTED}" \S+ ({_ISO}))?'
)


def load_balancer(times: Times) -> Parser:
    def parse(line: str) -> Request | None:
        found = _ALB.search(line)
        if found is None or (time := times.of_text(found[6] or found[1])) is None:
            return None
        return time, found[2], None, "", found[4], found[5], found[3]

    return parse


# Where CloudFront puts the columns that are read, for a file that has lost its header.
_COLUMNS = {"date": 0, "time": 1, "c-ip": 4, "cs-method": 5, "cs-uri-stem": 7, "sc-status": 8}
_COLUMNS |= {"time-taken": 18, "x-forwarded-for": 19}


def cloudfront(times: Times) -> Parser:
    columns = dict(_COLUMNS)

    def parse(line: str) -> Request | None:
        if line.startswith("#Fields:"):
            columns.clear()
            columns.update((name, index) for index, name in enumerate(line.split()[1:]) if name in _COLUMNS)
            return None
        values = line.split("\t")
        if not columns.keys() >= {"date", "time", "c-ip"} or len(values) <= max(columns.values()):
            return None
        row = {name: values[index] for name, index in columns.items()}
        time = times.of_text(f"{row['date'][-10:]}T{row['time']}Z")
        if time is None:
            return None
        forwarded = row.get("x-forwarded-for")
        return (
            start_of(time, row.get("time-taken"), whole=True),
            row["c-ip"],
            forwarded and forwarded.replace("%20", " ").replace("\\x20", " "),
            "",
            row.get("cs-method", ""),
            row.get("cs-uri-stem", ""),
            row.get("sc-status", ""),
        )

    return parse


_HEROKU = re.compile(
    rf"({_ISO}) (?:(?!\d{{4}}-)\S+ )?heroku(?:\[router\]:| router(?: -)*|/router:?) +(?=(?:sock=\w+ )?at=)"
)
_PAIR = re.compile(rf' (\w+)=(?:"({QUOTED})"|(\S*))')


def heroku(times: Times) -> Parser:
    def parse(line: str) -> Request | None:
        found = _HEROKU.search(line)
        if found is None or (time := times.of_text(found[1])) is None:
            return None
        row = {name: quoted or bare for name, quoted, bare in _PAIR.findall(line, found.end() - 1)}
        if not row.keys() >= {"method", "path", "fwd", "status"}:
            return None
        service = row.get("service", "").removesuffix("ms")
        peer = row["fwd"].rpartition(",")[2].strip()  # the router appends its own peer
        return start_of(time, f"{service}e-3"), peer, row["fwd"], "", row["method"], row["path"], row["status"]

    return parse


# For each field, the keys that may hold it, best first. A dot goes into an object.
Layout: TypeAlias = Mapping[str, Sequence[str]]

_CADDY = {
    "time": ["ts"],
    "duration": ["duration"],
    "client": ["request.client_ip", "request.remote_ip", "request.remote_addr"],
    "forwarded": ["request.headers.X-Forwarded-For"],
    "user": ["user_id"],
    "method": ["request.method"],
    "path": ["request.uri"],
    "status": ["status"],
}
_TRAEFIK = {
    "time": ["StartUTC", "StartLocal", "time"],
    "client": ["ClientHost", "ClientAddr"],
    "forwarded": ["request_X-Forwarded-For"],
    "user": ["ClientUsername"],
    "method": ["RequestMethod"],
    "path": ["RequestPath"],
    "status": ["DownstreamStatus"],
}
_GOOGLE_CLOUD = {
    "time": ["timestamp"],
    "client": ["httpRequest.remoteIp"],
    "method": ["httpRequest.requestMethod"],
    "path": ["httpRequest.requestUrl"],
    "status": ["httpRequest.status"],
}
_CLOUDFLARE = {
    "time": ["EdgeStartTimestamp", "EdgeEndTimestamp"],
    "client": ["ClientIP"],
    "method": ["ClientRequestMethod"],
    "path": ["ClientRequestURI", "ClientRequestPath"],
    "status": ["EdgeResponseStatus"],
}


def json_lines(layout: Layout, times: Times) -> Parser:
    decode = json.JSONDecoder(strict=False).raw_decode
    paths = {field: [(key, key.split(".")) for key in keys] for field, keys in layout.items()}

    def parse(line: str) -> Request | None:
        try:
            record = decode(line, line.index("{"))[0]
        except (ValueError, RecursionError):
            return None
        row = {field: _find(record, keys) for field, keys in paths.items()}
        time = times.of_value(row["time"])
        # Caddy's error lines name the request too, which also has a line of its own.
        if time is None or str(record.get("logger")).startswith(("http.log.error", "http.handlers")):
            return None
        if "client" in row and row["client"] is None and row.get("forwarded") is None:
            return None
        return request_of(time, {field: _text(value) for field, value in row.items() if value is not None})

    return parse


def _find(record: dict[str, object], keys: list[tuple[str, list[str]]]) -> object:
    empty = None
    for key, steps in keys:
        value = record.get(key)
        if value is None and len(steps) > 1:
            value = record
            for step in steps:
                value = value.get(step) if isinstance(value, dict) else None
        if value == "":
            empty = value
        elif value is not None:
            return value
    return empty


def _text(value: object) -> str:
    if isinstance(value, list):  # a header that was sent several times
        return ",".join(item for item in value if isinstance(item, str))
    return "" if isinstance(value, dict) else str(value)


def request_of(time: int, row: Mapping[str, str], whole: bool = False) -> Request | None:
    """A request from named fields, of which any may be missing so long as one says who asked."""
    forwarded = row.get("forwarded")
    peer = row.get("client", forwarded)
    if peer is None and "user" not in row:
        return None
    method, target = row.get("method", ""), row.get("path", "")
    if "request" in row and not target:
        method, _, rest = row["request"].partition(" ")
        target = rest.partition(" ")[0]
        if not target or not method.isalpha():
            return None
    peer = (peer or "").rpartition(",")[2].strip()  # some proxies log the whole chain as the client
    time = start_of(time, row.get("duration"), whole)
    return time, peer, forwarded, row.get("user", ""), method.upper(), target, row.get("status", "")


def path_of(target: str) -> str:
    """The path as Django gets it, from a request's target or a whole URL."""
    path = target.partition("?")[0]
    if not path.startswith("/") and "://" in path:
        path = "/" + path.partition("://")[2].partition("/")[2]
    return unquote(path)


FORMATS: list[Format] = [
    common,
    uwsgi,
    load_balancer,
    cloudfront,
    heroku,
    *(partial(json_lines, layout) for layout in (_CADDY, _TRAEFIK, _GOOGLE_CLOUD, _CLOUDFLARE)),
]
