"""Calls to the Lua script, and its replies. `base.lua` and `step.lua` describe the packing."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha1
from importlib.resources import files
from typing import Any

from ...algorithms import Algorithm
from ...decision import HISTORY, Decision, Entry, Mode
from ..base import GRACE_MS

# Makes Redis 7 refuse the script outright on a replica or at maxmemory. Without it a refusal,
# which writes nothing, would succeed there and pass for a healthy store.
SHEBANG = b"#!lua\n"

_CALL = struct.Struct("<Bid")
_ENTRY = struct.Struct("<c7d")
_NOW = struct.Struct("<q")
_ANSWER = struct.Struct("<3q?q")


@lru_cache(maxsize=256)
def script_for(shebang: bool, *algorithms: Algorithm) -> tuple[bytes, bytes]:
    """(SHA-1, source), with only the twins needed: Redis defines them anew on every call."""
    names = ["base", *dict.fromkeys(name for algorithm in algorithms for name in algorithm.twin), "step"]
    folder = files("drf_throttles.algorithms")
    source = SHEBANG * shebang + b"\n".join(folder.joinpath(f"{name}.lua").read_bytes() for name in names)
    return sha1(source, usedforsecurity=False).hexdigest().encode(), source


def command(
    names: Sequence[str], mode: Mode, entries: Sequence[Entry], now: int | None, shebang: bool, by_hash: bool = True
) -> tuple[Any, ...]:
    packed = _CALL.pack(mode, 0, 0) if now is None else _CALL.pack(mode, GRACE_MS, now)
    algorithms = []
    for entry in entries:
        rule = entry.rule
        algorithms.append(rule.algorithm)
        letter = rule.algorithm.letter.encode()
        packed += _ENTRY.pack(
            letter, rule.limit, rule.period, rule.burst, entry.need, entry.cost, entry.stamp, entry.held
        )
    sha, source = script_for(shebang, *algorithms)
    return (b"EVALSHA", sha, len(names), *names, packed) if by_hash else (b"EVAL", source, len(names), *names, packed)


def unpack(reply: bytes, mode: Mode, entries: Sequence[Entry]) -> list[Decision]:
    (now,) = _NOW.unpack_from(reply)
    offset = _NOW.size
    decisions = []
    for entry in entries:
        remaining, reset, retry, charged, stamp = _ANSWER.unpack_from(reply, offset)
        decisions.append(Decision(entry, not retry, remaining, reset, retry, now, stamp if charged else None))
        offset += _ANSWER.size
    if mode is HISTORY:
        decisions[0]._history = [time for (time,) in _NOW.iter_unpack(reply[offset:])]
    return decisions
