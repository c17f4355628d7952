"""The log formats that are recognised without a flag. Each makes a parser for the lines of one file."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias
from urllib.parse import unquote

from .memo import Memo
from .times import Times, is_whole, start_of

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
_PEER = re.compile(rf'(?:^|[ \t,"]){_ADDRESS}"?(?= - )')
_REAL_ADDRESS = re.compile(rf"\[((?:[^\]]*, ?)?{_ADDRESS})\] - ")  # early ingress-nginx puts it before the user
_IDENT_AND_USER = re.compile(r" [\w.-]+ ([^ ]*)$")
_COMMA = re.compile(r" ?, ?")


def common(times: Times) -> Parser:
    """Common and combined, with all that is built on them: a virtual host, nginx's `main`, ingress-nginx."""
    search, time_of, who = _COMMON.search, times.of_text, Memo(_who_asked, 1 << 23)

    def parse(line: str) -> Request | None:
        found = search(line)
        if found is None:
            return None
        when, method, target, status = found.groups()
        time = time_of(when)
        asker = who[line[: found.start()]]
        if time is None or asker is None:
            return None
        peer, forwarded, user = asker
        if line[-1] != '"' or line.count('"') != 6:  # it is not plain combined
            if rest := _AFTER_STATUS.match(line, found.end()):
                forwarded = forwarded or rest["forwarded"]
                time = start_of(time, rest["took"], whole=True) if rest["took"] else time
            if line.count('"') % 2 and (line.count('"') - line.count('\\"')) % 2:
                return None  # cut short, perhaps before the field that names the client
        return time, peer, forwarded, user, method, target, status

    return parse


def _who_asked(start: str) -> tuple[str, str | None, str] | None:
    """The peer, its chain and the user, from what precedes the time. Any prefix may come first."""
    if found := _PEER.search(start):
        before, user = start[: found.end()], start[found.end() + len(" - ") :]  # a user's name may hold spaces
        if real := _REAL_ADDRESS.match(user):
            before, user = real[1], user[real.end() :]
    elif found := _IDENT_AND_USER.search(start):
        before, user = start[: found.start()], found[1]
    else:
        return None
    client = _COMMA.sub(",", before).replace("\t", " ").rpartition(" ")[2].strip('"')
    return *_peer_and_chain(client), "" if user == '""' else user


def _peer_and_chain(client: str) -> tuple[str, str | None]:
    """Some servers log X-Forwarded-For in place of their peer. The nearest address in it is the last."""
    _, comma, last = client.rpartition(",")
    return last.strip(), client if comma else None


_UWSGI = re.compile(
    r"\[pid: \d+\|app: [-\d]+\|req: [-\d/]+\] ((?:[^ ]*, ){0,64}[^ ]*) \((.{0,256}?)\) \{\d+ vars in \d+ bytes\} "
    rf"\[([^\]]{{24}})\] ({METHOD}) (\S+) => generated .{{0,80}}?\(\S+ (\d\d\d)\)"
)


def uwsgi(times: Times) -> Parser:
    def parse(line: str) -> Request | None:
        found = _UWSGI.search(line)
        if found is None or (time := times.of_text(found[3])) is None:
            return None
        return time, *_peer_and_chain(found[1]), found[2], found[4], found[5], found[6]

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
        return (
            start_of(time, row.get("time-taken"), whole=True),
            row["c-ip"],
            _unescaped(row.get("x-forwarded-for")),
            "",
            row.get("cs-method", ""),
            row.get("cs-uri-stem", ""),
            row.get("sc-status", ""),
        )

    return parse


def _unescaped(forwarded: str | None) -> str | None:
    """CloudFront escapes the spaces in X-Forwarded-For."""
    return forwarded and forwarded.replace("%20", " ").replace("\\x20", " ")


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


# For each field, the keys that may hold it, best first. A dot goes into an object, and a plus joins two keys.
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


def json_lines(layout: Layout, times: Times, needs_status: bool = False) -> Parser:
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
        if needs_status and row["status"] in (None, ""):
            return None
        whole = "duration" in row and is_whole(row["time"])
        return request_of(time, {field: _text(value) for field, value in row.items() if value is not None}, whole)

    return parse


def _find(record: dict[str, object], keys: list[tuple[str, list[str]]]) -> object:
    empty = None
    for key, steps in keys:
        value = record.get(key)
        if value is None and len(steps) > 1:
            value = record
            for step in steps:
                value = value.get(step) if isinstance(value, dict) else None
        if value is None and "+" in key:
            value = _joined(record, key.split("+"))
        if value == "":
            empty = value
        elif value is not None:
            return value
    return empty


def _joined(record: dict[str, object], keys: list[str]) -> str | None:
    values = [_find(record, [(key, key.split("."))]) for key in keys]
    return None if None in values else " ".join(map(_text, values))


def _text(value: object) -> str:
    if isinstance(value, list):  # a header that was sent several times
        return ",".join(item for item in value if isinstance(item, str))
    return "" if isinstance(value, dict) else str(value)


def request_of(time: int, row: Mapping[str, str], whole: bool = False) -> Request | None:
    """A request from named fields, of which any may be missing so long as one says who asked."""
    forwarded = _unescaped(row.get("forwarded"))
    client = row.get("client", forwarded)
    if client is None and "user" not in row:
        return None
    method, target = row.get("method", ""), row.get("path", "")
    if "request" in row and not target:
        method, _, rest = row["request"].partition(" ")
        target = rest.partition(" ")[0]
        if not target or not method.isalpha():
            return None
    peer, chain = _peer_and_chain(client or "")
    time = start_of(time, row.get("duration"), whole)
    return time, peer, chain or forwarded, row.get("user", ""), method.upper(), target, row.get("status", "")


def path_of(target: str) -> str:
    """The path as Django gets it, from a request's target or a whole URL."""
    path = target.partition("?")[0]
    if not path.startswith("/") and "://" in path:
        path = "/" + path.partition("://")[2].partition("/")[2]
    return unquote(path)


# In the order in which a request passes their servers. The earlier a server, the more truly it sees the client.
FORMATS: dict[str, Format] = {
    "Cloudflare": partial(json_lines, _CLOUDFLARE),
    "CloudFront": cloudfront,
    "AWS load balancer": load_balancer,
    "Google Cloud": partial(json_lines, _GOOGLE_CLOUD),
    "Heroku router": heroku,
    "Traefik": partial(json_lines, _TRAEFIK),
    "Caddy": partial(json_lines, _CADDY),
    "common or combined": common,
    "uWSGI": uwsgi,
}
