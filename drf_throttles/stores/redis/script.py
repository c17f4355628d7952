"""Calls to the Lua script, and its replies. `base.lua` and `step.lua` describe the packing."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha1
from importlib.resources import files

from ...engine.algorithms import Algorithm
from ...engine.records import HISTORY, Answer, Group, Mode
from ..base import GRACE_MS, Answers
from .driver import Command

# Makes Redis 7 refuse the script outright on a replica or at maxmemory. Without it a refusal,
# which writes nothing, would succeed there and pass for a healthy store.
SHEBANG = b"#!lua\n"

_CALL = struct.Struct("<Bid")
_GROUP = struct.Struct("<H?")
_ENTRY = struct.Struct("<B8d")
_ANSWER = struct.Struct("<4q?q")
_BY_OWN_CLOCK = {mode: _CALL.pack(mode, 0, 0) for mode in Mode}


@lru_cache(maxsize=256)
def script_for(shebang: bool, *algorithms: Algorithm) -> tuple[bytes, bytes]:
    """(SHA-1, source), with only the twins needed: Redis defines them anew on every call."""
    names = ["base", *dict.fromkeys(name for algorithm in algorithms for name in algorithm.twin), "step"]
    folder = files("drf_throttles.engine.algorithms")
    source = SHEBANG * shebang + b"\n".join(folder.joinpath(f"{name}.lua").read_bytes() for name in names)
    return sha1(source, usedforsecurity=False).hexdigest().encode(), source


def command(mode: Mode, groups: Sequence[Group], now: int | None, shebang: bool, by_hash: bool = True) -> Command:
    packed = _BY_OWN_CLOCK[mode] if now is None else _CALL.pack(mode, GRACE_MS, now)
    names, algorithms = [], []
    for group in groups:
        packed += _GROUP.pack(len(group.entries), group.yields)
        for entry in group.entries:
            rule = entry.rule
            names.append(entry.name)
            algorithms.append(rule.algorithm)
            packed += _ENTRY.pack(
                ord(rule.algorithm.letter),
                *(rule.limit, rule.period, rule.burst, rule.start, entry.need, entry.cost, entry.stamp, entry.held),
            )
    sha, source = script_for(shebang, *algorithms)
    return ("EVALSHA", sha, len(names), *names, packed) if by_hash else ("EVAL", source, len(names), *names, packed)


def unpack(reply: bytes, mode: Mode, groups: Sequence[Group]) -> Answers:
    offset = 0
    answers: Answers = []
    for group in groups:
        found = []
        for entry in group.entries:
            now, used, reset, retry, charged, stamp = _ANSWER.unpack_from(reply, offset)
            found.append(Answer(entry, used, reset, retry, now, stamp if charged else None))
            offset += _ANSWER.size
        answers.append(found)
    if mode is HISTORY:
        answers[0][0].history = [time for (time,) in struct.iter_unpack("<q", reply[offset:])]
    return answers
