"""Finding the networks around an address with one binary search, however many there are."""

from __future__ import annotations

from bisect import bisect_right
from socket import AF_INET, AF_INET6, inet_pton

from ..features.overrides import Override

Layers = tuple[tuple[int, Override], ...]  # with the prefix length of each one's network, the longest first


def _packed(address: str) -> bytes:
    """The first byte keeps the two IP versions apart."""
    return b"6" + inet_pton(AF_INET6, address) if ":" in address else b"4" + inet_pton(AF_INET, address)


class Networks:
    """All addresses, cut into stretches within which the same networks apply. Readers see a `put` after `publish`."""

    def __init__(self) -> None:
        self._starts: list[bytes] = [b""]
        self._layers: list[Layers] = [()]
        self._pending: dict[tuple[bytes, int], list[Override]] = {}
        self.publish()

    def around(self, address: str) -> list[Override]:
        starts, layers = self._published
        found = layers[bisect_right(starts, _packed(address)) - 1]
        return [override for _, override in found] if found else []

    def put(self, address: str, prefix: int, overrides: list[Override]) -> None:
        """Replace this network's."""
        first = _packed(address)
        if not 0 <= prefix <= (len(first) - 1) * 8:
            raise ValueError(f"/{prefix} is not a prefix length")
        self._pending[first, prefix] = overrides

    def publish(self) -> None:
        pending, self._pending = self._pending, {}
        for first, prefix in sorted(pending):  # so that a full load adds to the ends of the lists, which is quick
            self._replace(first, prefix, pending[first, prefix])
        self._published = self._starts.copy(), self._layers.copy()

    def _replace(self, first: bytes, prefix: int, overrides: list[Override]) -> None:
        free = (len(first) - 1) * 8 - prefix
        last = (int.from_bytes(first, "big") | (1 << free) - 1).to_bytes(len(first), "big")
        start, end = self._cut(first), self._cut(last + b"\0")
        for index in range(start, end):
            others = [layer for layer in self._layers[index] if layer[0] != prefix]
            own = [(prefix, override) for override in overrides]
            self._layers[index] = tuple(sorted(others + own, key=lambda layer: -layer[0]))
        for index in () if overrides else (end, start):  # or lifted networks would leave their cuts for ever
            if not self._layers[index] and not self._layers[index - 1]:
                del self._starts[index], self._layers[index]

    def _cut(self, start: bytes) -> int:
        index = bisect_right(self._starts, start)
        if self._starts[index - 1] == start:
            return index - 1
        self._starts.insert(index, start)
        self._layers.insert(index, self._layers[index - 1])
        return index
