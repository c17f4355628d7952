"""Stores on servers whose addresses are given."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ..base import MakeKey, tagged_name_of
from ..remote import Place, Remote
from .node import RedisNode


class LoneStore(Remote):
    only_node: RedisNode

    def __init__(self, node: RedisNode, make_key: MakeKey) -> None:
        super().__init__(node.breaker.label, make_key)
        self.only_node = node

    def locate(self, name: str) -> Place:
        return self.only_node.place()


class ShardedStore(Remote):
    """Independent servers, chosen by the cache's own hash ring."""

    def __init__(self, nodes: Mapping[str, RedisNode], pick: Callable[[str], str], make_key: MakeKey) -> None:
        super().__init__(", ".join(node.breaker.label for node in nodes.values()), make_key, tagged_name_of)
        self._nodes = nodes
        self._pick = pick

    def locate(self, name: str) -> Place:
        return self._nodes[self._pick(name)].place()
