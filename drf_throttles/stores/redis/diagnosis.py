"""What the servers of a Redis store say of themselves, for checks and reports. Breakers are left alone."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...engine.algorithms import LOG, Rule
from ...engine.errors import StoreUnavailable
from ...engine.records import PEEK, Entry, Group, Policy
from ..base import Store
from ..remote import Moved, Remote
from ..runtime.io import run
from .client import ClientStore
from .cluster import MappedStore
from .node import RedisNode
from .store import LoneStore, ShardedStore

SAMPLES = 256  # keys, by which the servers are found
_RULE = Rule(LOG, limit=1, period_ms=1000, burst=1)


class Findings(NamedTuple):
    label: str
    runs_scripts: bool
    tells_time: bool
    keys_apart: bool
    may_resend: bool
    connects_each_time: bool
    evicts: str | None  # its policy, if it has a memory cap and evicts at that cap
    forgets: bool  # known to have no persistence


def diagnose(store: Store) -> list[Findings]:
    """Of each server that answers. Raises what a request would, outages aside."""
    if not isinstance(store, (LoneStore, ShardedStore, MappedStore)):
        return []
    found = []
    with suppress(StoreUnavailable):
        for node, entry in _nodes(store).items():
            with suppress(StoreUnavailable):
                found.append(_findings(store, node, entry))
    return found


def _nodes(store: Remote) -> dict[RedisNode, Entry]:
    entries = [Entry(f"diagnose{number}", str(number), _RULE, 0, 0) for number in range(SAMPLES)]
    if isinstance(store, MappedStore):
        store.remap(store.name(entries[0]))
    nodes = {}
    for entry in entries:
        entry.name = store.name(entry)
        if isinstance(node := store.locate(entry.name).node, RedisNode):
            nodes[node] = entry
            if isinstance(store, ClientStore) and store.connects_each_time(entry.name):
                break
    return nodes


def _findings(store: Store, node: RedisNode, entry: Entry) -> Findings:
    for _ in range(2):
        with suppress(Moved):
            run(node.apply(PEEK, [Group([entry], Policy("raise"))], None))
            break
    ask = partial(_fields, node, entry.name)
    memory = ask("INFO", "memory")
    policy = memory.get("maxmemory_policy", "noeviction") if memory.get("maxmemory") != "0" else "noeviction"
    return Findings(
        label=node.breaker.label,
        runs_scripts=node.runs_scripts,
        tells_time=node.tells_time,
        keys_apart=node.keys_apart,
        may_resend=isinstance(store, ClientStore) and store.may_resend(entry.name),
        connects_each_time=isinstance(store, ClientStore) and store.connects_each_time(entry.name),
        evicts=None if policy == "noeviction" else policy,
        forgets=ask("INFO", "persistence").get("aof_enabled") == "0" and ask("CONFIG", "GET", "save") == {"save": ""},
    )


def _fields(node: RedisNode, name: str, *command: str) -> dict[str, str]:
    """The reply's names and values, in whichever shape the client gives them. Hosts and proxies may not say."""
    reply = None
    with suppress(StoreUnavailable):
        reply = run(node.send(name, command))
    if isinstance(reply, list):
        reply = dict(zip(reply[::2], reply[1::2], strict=False))
    if isinstance(reply, dict):
        return {_text(key): _text(value) for key, value in reply.items()}
    return dict(re.findall(r"(\w+):(\S*)", _text(reply))) if isinstance(reply, (bytes, str)) else {}


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
