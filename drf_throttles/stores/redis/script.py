"""Calls to the Lua script, and its replies. `base.lua` and `step.lua` describe the packing."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha1
from importlib.resources import files
from operator import attrgetter
from typing import Any

from ...algorithms import Algorithm
from ...decision import HISTORY, Decision, Entry, Mode
from ..base import GRACE_MS

# Makes Redis 7 refuse the script outright on a replica or at maxmemory. Without it a refusal,
# which writes nothing, would succeed there and pass for a healthy store.
SHEBANG = b"#!lua\n"

_CALL = struct.Struct("<Bid")
_ENTRY = struct.Struct("<c7d")
_ANSWER = struct.Struct("<4q?q")
_BY_OWN_CLOCK = {mode: _CALL.pack(mode, 0, 0) for mode in Mode}

_ask = attrgetter("rule", "need", "cost", "stamp", "held")


@lru_cache(maxsize=256)
def script_for(shebang: bool, *algorithms: Algorithm) -> tuple[bytes, bytes]:
    """(SHA-1, source), with only the twins needed: Redis defines them anew on every call."""
    names = ["base", *dict.fromkeys(name for algorithm in algorithms for name in algorithm.twin), "step"]
    folder = files("drf_throttles.algorithms")
    source = SHEBANG * shebang + b"\n".join(folder.joinpath(f"{name}.lua").read_bytes() for name in names)
    return sha1(source, usedforsecurity=False).hexdigest().encode(), source


@lru_cache(maxsize=1024)
def _prepared(shebang: bool, *asks: tuple[Any, ...]) -> tuple[bytes, bytes, bytes, bytes]:
    """All of a call that does not depend on the client or the time."""
    packed = b"".join(
        _ENTRY.pack(rule.algorithm.letter.encode(), rule.limit, rule.period, rule.burst, *rest) for rule, *rest in asks
    )
    return *script_for(shebang, *(rule.algorithm for rule, *_ in asks)), b"%d" % len(asks), packed


def command(
    names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None, shebang: bool, by_hash: bool = True
) -> tuple[Any, ...]:
    sha, source, count, packed = _prepared(shebang, *map(_ask, entries))
    packed = (_BY_OWN_CLOCK[mode] if now is None else _CALL.pack(mode, GRACE_MS, now)) + packed
    return (b"EVALSHA", sha, count, *names, packed) if by_hash else (b"EVAL", source, count, *names, packed)


def unpack(reply: bytes, mode: Mode, entries: Sequence[Entry]) -> list[Decision]:
    offset = 0
    decisions = []
    for entry in entries:
        now, remaining, reset, retry, charged, stamp = _ANSWER.unpack_from(reply, offset)
        decisions.append(Decision(entry, not retry, remaining, reset, retry, now, stamp if charged else None))
        offset += _ANSWER.size
    if mode is HISTORY:
        decisions[0]._history = [time for (time,) in struct.iter_unpack("<q", reply[offset:])]
    return decisions
