"""What we use of redis-py and of valkey-py, which have the same shape but share no class."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any, Protocol, TypeAlias

Command: TypeAlias = tuple[str | bytes | int, ...]
Settings: TypeAlias = Mapping[str, Any]  # a connection's keyword arguments


class Connection(Protocol):
    def connect(self) -> None: ...
    def disconnect(self) -> None: ...
    def can_read(self, timeout: float = 0) -> bool: ...
    def send_command(self, *words: object, check_health: bool = True) -> None: ...
    def read_response(self, disable_decoding: bool = False) -> object: ...


class AsyncConnection(Protocol):
    is_connected: bool
    socket_connect_timeout: float | None

    async def disconnect(self, nowait: bool = False) -> None: ...
    async def send_command(self, *words: object) -> None: ...
    async def read_response(self) -> object: ...


class Pool(Protocol):
    connection_class: type
    connection_kwargs: Settings
    max_connections: int

    def get_connection(self, *command_name: str) -> Connection: ...
    def release(self, connection: Connection) -> None: ...


class Client(Protocol):
    connection_pool: Pool

    def execute_command(self, *words: object, **options: object) -> object: ...


class Member(Protocol):
    """One server of a cluster."""

    host: str
    port: int


class ClusterClient(Client, Protocol):
    nodes_manager: Any  # keeps the slot map

    def keyslot(self, key: str) -> int: ...
    def get_node_from_key(self, key: str) -> Member: ...
    def get_nodes(self) -> list[Member]: ...
    def disconnect_connection_pools(self) -> None: ...


def packages_of(cls: type) -> set[str]:
    """The packages that a class and its bases come from."""
    return {base.__module__.partition(".")[0] for base in getattr(cls, "__mro__", ())}


def driver_of(cls: type) -> ModuleType:
    """Either has a `Redis` class."""
    return import_module("valkey" if "valkey" in packages_of(cls) else "redis")


def label_of(settings: Settings) -> str:
    place = settings.get("path") or f"{settings.get('host', 'localhost')}:{settings.get('port', 6379)}"
    return f"redis://{place}/{settings.get('db') or 0}"
