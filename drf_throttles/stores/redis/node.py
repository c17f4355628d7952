"""The store operation on one server: as one script call, or as near to that as the server allows."""

from __future__ import annotations

import logging
import math
import re
import secrets
from collections.abc import Sequence
from time import monotonic

from ...engine.records import CHARGE, Group, Mode
from ..base import KEY_FORMAT, Answers, wall_clock
from ..outages.classify import is_outage, to_raise
from ..remote import Moved, Node, Place
from ..runtime.io import Steps, run
from .direct import DirectServer
from .driver import Command
from .faults import Fault, fault_of
from .locking import LockingNode
from .script import charge_request, command, unpack
from .server import Message, Server
from .wire import pack

MOVING_SECONDS = 1.0  # for which keys go one at a time, after a call met a slot on the move
FULL_SECONDS = 1.0  # until a new trial, after a server evicted the keys of one
REFUSED_SECONDS = 60.0  # until a server that refused scripts is asked again
REFUSALS = 10  # in a row: a busy host sheds commands at random, and the slower way would count from zero

TRIAL_KEYS = 100
TRIAL = "for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'PX', 60000) end"
LEFT_OVER = "return redis.call('DEL', unpack(KEYS))"
EMPTY_SCRIPT = {"EVAL": "return", "EVALSHA": "0" * 40}

logger = logging.getLogger("drf_throttles")


class RedisNode(Node):
    def __init__(self, server: Server, timeout: float, label: str | None = None) -> None:
        super().__init__(label or server.label)
        self.server = server
        self.tried = False  # whether it is known to be one server, or a front for several
        self.tells_time = True
        self._shebang = True
        self._apart_until = 0.0
        self._locking_until = 0.0
        self._locking = LockingNode(self.breaker.label, self.ask, timeout)

    @property
    def keys_apart(self) -> bool:
        return monotonic() < self._apart_until

    @property
    def runs_scripts(self) -> bool:
        return monotonic() >= self._locking_until

    def place(self, slot: int | None = None) -> Place:
        return Place(self, object() if self.keys_apart else slot)

    def charge(self, groups: Sequence[Group], now: int | None) -> Answers | None:
        server = self.server
        if type(server) is not DirectServer or not self.tried or not self.tells_time or monotonic() < self._apart_until:
            return None
        shebang = self._shebang
        reply = server.execute(
            charge_request(groups, shebang) if now is None else pack(command(CHARGE, groups, now, shebang))
        )
        if type(reply) is bytes:
            return unpack(reply, CHARGE, groups)
        if fault_of(reply) in (None, Fault.NOT_NOW):  # the script may have run, so it must not be sent again
            run(self._adapt(reply, groups[0].entries[0].name, "EVALSHA"))
        return None

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        name = groups[0].entries[0].name
        yield from self.prepare(name)
        if (self.keys_apart or not self.tried) and (len(groups) > 1 or len(groups[0].entries) > 1):
            raise Moved
        if not self.runs_scripts:
            return (yield from self._locking.apply(mode, groups, now))
        by_hash = True
        while True:  # the script is sent again only after a reply that says that it charged nothing
            clock = wall_clock() if now is None and not self.tells_time else now
            shebang = self._shebang
            reply = yield from self.send(name, command(mode, groups, clock, shebang, by_hash))
            if type(reply) is bytes:
                return unpack(reply, mode, groups)
            fault = fault_of(reply)
            if fault is Fault.NOT_LOADED and by_hash:
                by_hash = False
            elif fault is Fault.NO_SHEBANG and shebang:
                self._shebang = False
            elif fault is Fault.NO_CLOCK and clock is None:
                self.tells_time = False
            else:
                yield from self._adapt(reply, name, "EVALSHA" if by_hash else "EVAL")
                raise Moved

    def prepare(self, name: str) -> Steps[None]:
        """Find out whether keys that a script is given are where other commands look for them.

        A sharding proxy sends a script to the first key's server, and would count the other keys there in silence.
        """
        if self.tried or self.keys_apart:
            return
        tokens = [secrets.token_hex(6) for _ in range(TRIAL_KEYS)]
        keys = [name.replace(f"{KEY_FORMAT}:", f"{KEY_FORMAT}:{token}") + token for token in tokens]
        reply = yield from self.send(name, ("EVAL", TRIAL, len(keys), *keys))
        if isinstance(reply, Exception) and fault_of(reply) not in (Fault.MOVED, Fault.CROSS_SLOT):
            yield from self._adapt(reply, name, "EVAL")
            return
        found = reply if isinstance(reply, Exception) else (yield from self.send(name, ("DEL", *keys)))
        # Keys that DEL missed are still where the script put them, unless a full server has evicted them.
        left = (yield from self.send(name, ("EVAL", LEFT_OVER, len(keys), *keys))) if found in range(len(keys)) else 0
        for reply in found, left:
            if isinstance(reply, Exception) and is_outage(reply):
                raise self._error(reply, name)
        if left != 0 or not isinstance(found, int):
            self._apart_until = math.inf
        elif found < len(keys) // 2:  # too few to tell
            self._apart_until = max(self._apart_until, monotonic() + FULL_SECONDS)
            return
        self.tried = True

    def send(self, name: str, command: Command) -> Steps[object]:
        reply = yield self.server, Message(name, command)
        if fault_of(reply) in (Fault.READ_ONLY, Fault.MOVED):  # demoted: a new connection may reach its successor
            self.server.retire_connections()
            reply = yield self.server, Message(name, command)
        return reply

    def ask(self, name: str, command: Command) -> object:
        """Send a command and wait for its reply. An error reply is raised."""
        reply = run(self.send(name, command))
        if isinstance(reply, Exception):
            raise self._error(reply, name)
        return reply

    def _adapt(self, reply: object, name: str, verb: str) -> Steps[None]:
        """Take a slower way that this error leaves open, or raise it."""
        fault = fault_of(reply)
        if fault is Fault.CROSS_SLOT:
            until = math.inf
        elif fault is Fault.MOVING:
            until = monotonic() + MOVING_SECONDS
        elif fault in (Fault.NO_COMMAND, Fault.CRIPPLED) or (yield from self._only_scripts_fail(reply, name, verb)):
            if not self._locking_until:
                logger.warning("%s does not run our script, so limits take a slower way.", self.breaker.label)
            # A script that fails for some limits only would count the others in two places at each new try.
            until = self._locking_until = math.inf if fault is Fault.CRIPPLED else monotonic() + REFUSED_SECONDS
        else:
            raise self._error(reply, name)
        self._apart_until = max(self._apart_until, until)

    def _only_scripts_fail(self, reply: object, name: str, verb: str) -> Steps[bool]:
        """Hosts word a refusal of scripts as they like, so ask: does a write work, and an empty script still fail?"""
        fault = fault_of(reply)
        if fault is not Fault.FORBIDDEN and (fault or not isinstance(reply, Exception) or not is_outage(reply)):
            return False
        for _ in range(REFUSALS):
            if isinstance((yield from self.send(name, ("SET", f"{name}:trial", "", "PX", 1000))), Exception):
                return False
            if fault is Fault.FORBIDDEN:
                break
            reply = yield from self.send(name, (verb, EMPTY_SCRIPT[verb], 1, name))
            if not isinstance(reply, Exception) or fault_of(reply):
                return False
        return True

    def _error(self, reply: object, name: str) -> Exception:
        if not isinstance(reply, Exception):
            return TypeError(f"{self.breaker.label} answered our script with a {type(reply).__name__}.")
        fault = fault_of(reply)
        if fault is Fault.NO_KEYS:
            return type(reply)(f"The user of {self.breaker.label} may not touch our keys. Grant it {_pattern(name)}")
        if fault is Fault.MOVED:
            return RuntimeError(f"{self.breaker.label} is one node of a cluster. Use a redis+cluster:// store URL.")
        return to_raise(reply, redis_words=True)


def _pattern(name: str) -> str:
    """The ACL rule that covers our keys. A key function may have left no part of them to go by."""
    prefix, found, _ = name.partition(f"{KEY_FORMAT}:")
    return "~" + re.sub(r"([][*?\\])", r"\\\1", prefix + found if found else "") + "*"
