"""What `--format` describes: an nginx `log_format`, or the keys of JSON lines."""

from __future__ import annotations

import re
from functools import partial

from .formats import QUOTED, Format, Parser, Request, json_lines, request_of
from .text import ReplayError, printable
from .times import ANY_TIME, Times, is_whole

_FIELDS = ("time", "client", "forwarded", "user", "method", "path", "request", "status", "duration")

# For each field, the variables that may hold it, best first.
_VARIABLES = {
    "time": ["msec", "time_iso8601", "time_local", "time"],
    "client": ["remote_addr", "proxy_protocol_addr", "http_cf_connecting_ip", "http_x_real_ip", "realip_remote_addr"],
    "forwarded": ["http_x_forwarded_for", "proxy_add_x_forwarded_for"],
    "user": ["remote_user"],
    "method": ["request_method"],
    "path": ["request_uri", "uri", "document_uri"],
    "request": ["request"],
    "status": ["status"],
    "duration": ["request_time"],
}
_SHAPES = {
    **dict.fromkeys(_VARIABLES["time"], ANY_TIME),
    "status": r"\d{3}",
    "request_time": r"\d+\.\d{3}|-",
}
_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_DIRECTIVE = re.compile(r"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|(?='))")
_PIECE = re.compile(rf"'([^']*)'|\"({QUOTED})\"")
# What `docker compose logs` and syslog put before a line.
_PREFIX = re.compile(
    r"(?:\x1b\[[\d;]*m)?[\w.-]+ +\| ?(?:\x1b\[0m ?)?(?:\d{4}-\S+Z )?"
    r"|(?:<\d+>)?(?:\w{3} [ \d]\d [\d:]{8}|\d{4}-\S+) (?:\S+ )?\S+: |\S+\[\d+\]: "
    r"|(?:\d+ )?<\d+>1 (?:\S+ ){5}- "
)


def format_of(text: str) -> Format:
    if "$" in text:
        return partial(_nginx, _pattern(text))
    layout = _layout(text)
    # An application may log several lines for a request, of which only the last has a status.
    return partial(json_lines, layout, needs_status="status" in layout)


def _layout(text: str) -> dict[str, list[str]]:
    layout = {}
    for pair in re.split(r"[,\s]+(?=\w+ *=)", text.strip()):
        field, _, key = (side.strip() for side in pair.partition("="))
        if field not in _FIELDS or not key:
            raise ReplayError(
                f"--format cannot use '{printable(pair)}'. Give an nginx log_format, with its $variables in single "
                f"quotes, or JSON keys such as time=ts,client=request.ip. The fields are {', '.join(_FIELDS)}."
            )
        layout[field] = [key]
    if "time" not in layout or not layout.keys() & {"client", "forwarded", "user"}:
        raise ReplayError("--format must name the keys of the time and the client, such as time=ts,client=request.ip.")
    return layout


def _pattern(text: str) -> re.Pattern[str]:
    if directive := _DIRECTIVE.match(text):  # pasted from nginx.conf, quotes and all
        text = "".join(single or double for single, double in _PIECE.findall(text, directive.end()))
    text = text.replace("\\t", "\t").replace('\\"', '"')
    parts = _VARIABLE.split(text)
    literals, names = parts[::3], [braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True)]
    fields = {}
    for field, variables in _VARIABLES.items():
        if present := [name for name in variables if name in names]:
            fields[names.index(present[0])] = field
    if "time" not in fields.values():
        raise ReplayError("--format has no time. Log $time_local, $time_iso8601 or $msec.")
    if not {"client", "forwarded", "user"} & set(fields.values()):
        raise ReplayError("--format has no client address. Log $remote_addr or $http_x_forwarded_for.")
    pattern = re.escape(literals[0])
    for index, (name, after) in enumerate(zip(names, literals[1:], strict=True)):
        adjoins_next = not after and index + 1 < len(names)
        if adjoins_next and name == "msec":
            shape = r"\d{9,10}\.\d{3}"  # nginx's own spelling, since digits may follow
        elif adjoins_next and name not in _SHAPES:
            if index in fields and fields[index] != "path":
                raise ReplayError(f"--format has nothing between ${name} and ${names[index + 1]} to tell them apart.")
            shape = ""  # the next variable takes the text of both
            if index in fields:
                fields[index + 1] = fields.pop(index)
        else:
            shape = _shape(name, after[:1])
        pattern += (f"(?P<{fields[index]}>{shape})" if index in fields else f"(?:{shape})") + re.escape(after)
    return re.compile(pattern)


def _shape(name: str, stop: str) -> str:
    """What a variable matches. Each ends at the character that follows it, so that no line takes long to fail."""
    if name in _SHAPES:
        return _SHAPES[name]
    if stop == '"':
        return QUOTED
    if not stop:
        return ".*"
    if stop == " " and name == "request":
        return r"\S+ \S+ HTTP/[\d.]+"
    if stop == " " and name == "http_user_agent":
        return ".{0,512}?"
    if stop == " " and (name.endswith(("forwarded_for", "remote_addr")) or name.startswith("upstream_")):
        return r"[^ ]*(?:(?:(?<=,) | : )[^ ]+){0,16}"  # a list
    if stop == ":" and name.endswith("_addr"):
        return r"[\da-fA-F.:]{0,45}"
    return f"[^{re.escape(stop)}]*"


def _nginx(pattern: re.Pattern[str], times: Times) -> Parser:
    def parse(line: str) -> Request | None:
        prefix = _PREFIX.match(line)
        found = (prefix and pattern.match(line, prefix.end())) or pattern.match(line)
        if found is None or (time := times.of_text(found["time"])) is None:
            return None
        return request_of(time, found.groupdict(), is_whole(found["time"]))

    return parse
