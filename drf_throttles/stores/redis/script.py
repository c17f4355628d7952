"""Calls to the Lua script, and its replies. `step.lua` describes the packing."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha1
from importlib.resources import files

from ...engine.algorithms import Algorithm
from ...engine.algorithms.lua import assemble
from ...engine.records import CHARGE, HISTORY, Answer, Group, Mode
from ..base import GRACE_MS, Answers
from .driver import Command
from .wire import pack_words

# Makes Redis 7 refuse the script outright on a replica or at maxmemory. Without it a refusal,
# which writes nothing, would succeed there and pass for a healthy store.
SHEBANG = b"#!lua\n"

_CALL = struct.Struct("<Bid")
_GROUP = struct.Struct("<H?")
_ENTRY = struct.Struct("<B8d")
_ANSWER = struct.Struct("<4q?q")

MAX_FRAMES = 1024
_frames: dict[tuple[object, ...], tuple[bytes, bytes]] = {}  # the bytes before and after a call's keys


@lru_cache(maxsize=256)
def script_for(shebang: bool, *algorithms: Algorithm) -> tuple[bytes, bytes]:
    """(SHA-1, source)"""
    folder = files("drf_throttles.engine.algorithms")
    source = SHEBANG * shebang + assemble(algorithms, lambda name: (folder / f"{name}.lua").read_text("utf-8")).encode()
    return sha1(source, usedforsecurity=False).hexdigest().encode(), source


def command(mode: Mode, groups: Sequence[Group], now: int | None, shebang: bool, by_hash: bool = True) -> Command:
    grace = 0 if now is None else GRACE_MS
    packed = _CALL.pack(mode, grace, now or 0)
    names, algorithms = [], []
    for group in groups:
        packed += _GROUP.pack(len(group.entries), group.yields)
        for entry in group.entries:
            rule = entry.rule
            names.append(entry.name)
            algorithms.append(rule.algorithm)
            numbers = rule.limit, rule.period, rule.burst, rule.start, entry.need, entry.cost, entry.stamp, entry.held
            packed += _ENTRY.pack(ord(rule.algorithm.letter), *numbers)
    sha, source = script_for(shebang, *algorithms)
    return ("EVALSHA", sha, len(names), *names, packed) if by_hash else ("EVAL", source, len(names), *names, packed)


def charge_request(groups: Sequence[Group], shebang: bool) -> bytes:
    """`command` for a charge by the server's clock, packed. Only the keys differ from one client to the next."""
    shape: tuple[object, ...] = (shebang,)
    keys = b""
    for group in groups:
        shape += (group.yields,)
        for entry in group.entries:
            shape += (entry.rule, entry.need, entry.cost)
            name = entry.name.encode()
            keys += b"$%d\r\n%b\r\n" % (len(name), name)
    frame = _frames.get(shape)
    if frame is None:
        if len(_frames) >= MAX_FRAMES:
            _frames.clear()
        words = command(CHARGE, groups, None, shebang)
        frame = _frames[shape] = b"*%d\r\n" % len(words) + pack_words(words[:3]), pack_words(words[-1:])
    return frame[0] + keys + frame[1]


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
