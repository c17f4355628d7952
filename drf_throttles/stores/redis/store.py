"""Stores on servers whose addresses are given."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ...engine.records import Entry
from ..base import name_of, tagged_name_of
from ..remote import Place, Remote
from .node import RedisNode

MakeKey = Callable[[str], str]


class LoneStore(Remote):
    only_node: RedisNode

    def __init__(self, node: RedisNode, make_key: MakeKey) -> None:
        super().__init__(node.breaker.label)
        self.only_node = node
        self._make_key = make_key

    def name(self, entry: Entry) -> str:
        return self._make_key(name_of(entry))

    def locate(self, name: str) -> Place:
        return self.only_node.place()


class ShardedStore(Remote):
    """Independent servers, chosen by the cache's own hash ring."""

    def __init__(self, nodes: Mapping[str, RedisNode], pick: Callable[[str], str], make_key: MakeKey) -> None:
        super().__init__(", ".join(node.breaker.label for node in nodes.values()))
        self._nodes = nodes
        self._pick = pick
        self._make_key = make_key

    def name(self, entry: Entry) -> str:
        return self._make_key(tagged_name_of(entry))

    def locate(self, name: str) -> Place:
        return self._nodes[self._pick(name)].place()
