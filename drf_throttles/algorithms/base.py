"""What every algorithm provides. Its Lua twin has the same four functions."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..decision import Rule

# Both keep every sum below 2**53, where Lua's numbers stop being exact.
MAX_USED = 2 * 10**15
FOREVER = 100 * 365 * 86_400 * 10**6

Triple = tuple[int, int, int]
_TRIPLE = struct.Struct("<3q")


class Algorithm(ABC):
    """Arithmetic on a state, with no I/O and no clock."""

    twin: tuple[str, ...]  # its Lua files
    letter: str  # in stored keys

    @abstractmethod
    def advance(self, state: Any, now: int, rule: Rule) -> tuple[Any, int]:
        """The state as of `now`, and the units in use, rounded up. None is a new client."""

    @abstractmethod
    def add(self, state: Any, now: int, rule: Rule, cost: int) -> tuple[Any, int, int]:
        """The state with `cost` charged, a stamp by which to refund it, and when the state is spent."""

    @abstractmethod
    def refund(self, state: Any, rule: Rule, cost: int, stamp: int, held: int) -> Any:
        """The stored state, less up to `cost` of what still counts of a charge that holds `held`."""

    @abstractmethod
    def falls_to(self, state: Any, rule: Rule, level: int) -> int:
        """When the units in use, now above `level`, will be down to it."""

    def history(self, state: Any) -> list[int]:
        """The times of the calls that still count, where the algorithm keeps them."""
        return []

    def dump(self, state: Any, rule: Rule) -> bytes:
        return _TRIPLE.pack(*state)

    def load(self, data: bytes) -> Any:
        return _TRIPLE.unpack(data)
