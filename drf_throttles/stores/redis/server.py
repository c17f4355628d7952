"""The way that a command takes to one server."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

from ..runtime.io import Channel
from .driver import Command


class Message(NamedTuple):
    name: str  # the key by which a project's client would choose the server
    command: Command


class Server(Channel):
    """Sends a command once, and answers with its reply. An error reply is returned, not raised."""

    label: str

    @abstractmethod
    def call(self, argument: Message) -> object: ...

    @abstractmethod
    def retire_connections(self) -> None:
        """Use none of the present connections again: what ails one may ail them all."""
