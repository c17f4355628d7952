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
from ..outages.classify import to_raise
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
REFUSED_SECONDS = 60.0  # until a server that refused scripts is asked again

TRIAL_KEYS = 100
TRIAL = "for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'PX', 60000) end"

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
        if fault_of(reply) in (None, Fault.NOT_NOW):
            raise self._error(reply, groups[0].entries[0].name)
        return None

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        name = groups[0].entries[0].name
        yield from self.prepare(name)
        if self.keys_apart and (len(groups) > 1 or len(groups[0].entries) > 1):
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
                self._adapt(reply, name)
                raise Moved

    def prepare(self, name: str) -> Steps[None]:
        """Find out whether keys that a script is given are where other commands look for them.

        A sharding proxy sends a script to the first key's server, and would count the other keys there in silence.
        """
        if self.tried or not self.runs_scripts:
            return
        tokens = [secrets.token_hex(6) for _ in range(TRIAL_KEYS)]
        keys = [name.replace(f"{KEY_FORMAT}:", f"{KEY_FORMAT}:{token}") + token for token in tokens]
        reply = yield from self.send(name, ("EVAL", TRIAL, len(keys), *keys))
        if fault_of(reply) in (Fault.MOVED, Fault.CROSS_SLOT):
            self._apart_until = math.inf
        elif isinstance(reply, Exception):
            self._adapt(reply, name)
            return
        elif (yield from self.send(name, ("DEL", *keys))) != len(keys):
            self._apart_until = math.inf
        self.tried = True

    def send(self, name: str, command: Command) -> Steps[object]:
        reply = yield self.server, Message(name, command)
        if fault_of(reply) in (Fault.READ_ONLY, Fault.MOVED):  # demoted: a new connection may reach its successor
            self.server.distrust()
            reply = yield self.server, Message(name, command)
        return reply

    def ask(self, name: str, command: Command) -> object:
        """Send a command and wait for its reply. An error reply is raised."""
        reply = run(self.send(name, command))
        if isinstance(reply, Exception):
            raise self._error(reply, name)
        return reply

    def _adapt(self, reply: object, name: str) -> None:
        """Take a slower way that this error leaves open, or raise it."""
        fault = fault_of(reply)
        if fault is Fault.CROSS_SLOT:
            until = math.inf
        elif fault is Fault.MOVING:
            until = monotonic() + MOVING_SECONDS
        elif fault in (Fault.NO_COMMAND, Fault.FORBIDDEN, Fault.CRIPPLED):
            if not self._locking_until:
                logger.warning("%s does not run our script, so limits take a slower way.", self.breaker.label)
            # A script that fails for some limits only would count the others in two places at each new try.
            until = self._locking_until = math.inf if fault is Fault.CRIPPLED else monotonic() + REFUSED_SECONDS
        else:
            raise self._error(reply, name)
        self._apart_until = max(self._apart_until, until)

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
