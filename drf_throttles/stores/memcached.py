"""memcached, through our own clients: Django's hide outages, and some reconnect per request."""

from __future__ import annotations

import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from operator import methodcaller
from typing import Any, TypeAlias, TypeVar

from ..engine.signatures import signature_of
from .cas import CasNode
from .outages.classify import is_outage, to_raise
from .runtime.pool import Idle

MAX_RELATIVE_TTL = 30 * 86_400  # memcached reads a longer one as a date

T = TypeVar("T")
Client: TypeAlias = Any  # neither driver has types


class MemcachedNode(CasNode):
    _close = methodcaller("disconnect_all")  # both drivers' clients have it

    def __init__(self, server: str, options: Mapping[str, object], timeout: float) -> None:
        super().__init__(f"memcached://{server}", timeout)
        self._clients = Idle(self._factory(server, options), self._close)

    @abstractmethod
    def _factory(self, server: str, options: Mapping[str, object]) -> Callable[[], Client]: ...

    def _swap(self, client: Client, name: str, data: bytes, token: object, ttl: int) -> object:
        return client.cas(name, data, token, ttl)

    def _get(self, client: Client, name: str) -> tuple[object, bytes | int | None]:
        data, token = client.gets(name)
        return data, token

    def read(self, name: str) -> tuple[bytes | None, object]:
        data, token = self._send(lambda client: self._get(client, name), repeatable=True)
        if token is not None and not int(token):
            raise RuntimeError(f"{self.breaker.label} runs with compare-and-swap off. Start it without -C.")
        return data if isinstance(data, bytes) else None, token

    def write(self, name: str, data: bytes, token: object, seconds: int) -> bool:
        ttl = seconds if seconds <= MAX_RELATIVE_TTL else int(time.time()) + seconds
        if ttl >= 2**31:
            ttl = 0  # past the last date that memcached can hold: keep it until it is evicted
        if token is None:
            return bool(self._send(lambda client: client.add(name, data, ttl)))
        return bool(self._send(lambda client: self._swap(client, name, data, token, ttl)))

    def delete(self, name: str) -> None:
        self._send(lambda client: client.delete(name), repeatable=True)

    def _send(self, command: Callable[[Client], T], repeatable: bool = False) -> T:
        client, reused = self._clients.take()
        started = time.monotonic()
        try:
            answer = command(client)
        except Exception as error:
            self._close(client)
            if not is_outage(error):
                raise
            self._clients.drop_all()
            # A quick failure may be a connection that was closed while idle.
            if repeatable and reused and time.monotonic() - started < self._timeout / 2:
                return self._send(command)
            raise to_raise(error) from error
        self._clients.give(client)
        return answer


class PymemcacheNode(MemcachedNode):
    def _factory(self, server: str, options: Mapping[str, object]) -> Callable[[], Client]:
        import pymemcache

        accepted = signature_of(pymemcache.Client).parameters
        settings = {key: value for key, value in options.items() if key in accepted}
        settings.update(serde=None, serializer=None, deserializer=None, ignore_exc=False, default_noreply=False)
        settings.update(connect_timeout=self._timeout, timeout=self._timeout, no_delay=True)
        return lambda: pymemcache.Client(server, **settings)


class PylibmcNode(MemcachedNode):
    def _factory(self, server: str, options: Mapping[str, object]) -> Callable[[], Client]:
        import pylibmc

        self._not_found: type[Exception] = pylibmc.NotFound
        ms = max(round(self._timeout * 1000), 1)
        behaviors = {"cas": True, "tcp_nodelay": True, "connect_timeout": ms, "_poll_timeout": ms}
        settings = {key: options[key] for key in ("binary", "username", "password") if key in options}
        raw = type("RawClient", (pylibmc.Client,), {"deserialize": lambda client, data, flags: data})
        return lambda: raw([server], behaviors=behaviors, **settings)

    def _get(self, client: Client, name: str) -> tuple[object, bytes | int | None]:
        key = name.encode()  # given text, pylibmc 1.6 frees its encoded copy before it sends it
        try:
            data, token = client.gets(key)
            if token is None:
                client.get(key)  # some builds report a lost connection as a miss, and raise only on the next call
            return data, token
        except Exception as error:
            if "decompress" not in str(error):
                raise
        client.delete(name)  # not ours, and not even readable
        return None, None

    def _swap(self, client: Client, name: str, data: bytes, token: object, ttl: int) -> object:
        try:
            return client.cas(name.encode(), data, token, ttl)
        except self._not_found:
            return False
