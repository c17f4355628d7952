"""The overrides in a process's memory, and which of them holds for a request."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from socket import AF_INET, AF_INET6, inet_pton
from typing import Any

from ..stores.base import digest
from ..throttling.addresses import counted_as, hops, parse_address
from ..throttling.claim import identity_in
from ..throttling.conf import get_settings
from ..throttling.identity import client
from ..throttling.overrides import Action, ByName, Override, override_clock
from ..throttling.parents import Throttle
from .models import Kind
from .scopes import counts_users, is_stricter, misfit

Found = tuple[Override, ...]

_DIGEST_LENGTH = len(digest(""))
_CARRIES_IPV4 = ("64:ff9b:", "2001:0:", "2001::")


class Family:
    """The networks of one IP version, by their leading bits. A lookup tries only the sizes that occur nearby."""

    def __init__(self, family: int, bits: int, block_bits: int) -> None:
        self._family = family
        self._bits = bits
        self._block = bits - block_bits
        self._found: dict[int, Found] = {}
        # Of each network, how many bits are free; the fewest first.
        self._in_block: dict[int, tuple[int, ...]] = {}
        self._wide: tuple[int, ...] = ()

    def put(self, address: str, prefix: str, found: Found) -> None:
        # The leading 1 keeps prefixes of different lengths apart.
        number = int.from_bytes(b"\1" + inet_pton(self._family, address), "big")
        free = self._bits - int(prefix or self._bits)
        if not 0 <= free <= self._bits:
            raise ValueError(f"/{prefix} is not a prefix length")
        _put(self._found, number >> free, found)
        if free > self._block:
            self._wide = tuple(sorted({free, *self._wide}))
        elif free not in (sizes := self._in_block.get(number >> self._block, ())):
            self._in_block[number >> self._block] = tuple(sorted((free, *sizes)))

    def around(self, address: str) -> Found:
        """The narrowest first."""
        number = int.from_bytes(b"\1" + inet_pton(self._family, address), "big")
        networks = self._found
        found: Found = ()
        for free in self._in_block.get(number >> self._block, ()) + self._wide:
            if number >> free in networks:
                found += networks.get(number >> free, ())
        return found


class Index:
    """One thread writes while others read, so each change is a single assignment."""

    def __init__(self) -> None:
        self.is_empty = True
        self._users: dict[str, Found] = {}
        self._identities: dict[str, Found] = {}
        self._everyone: Found = ()
        self._ipv4, self._ipv6 = Family(AF_INET, 32, 16), Family(AF_INET6, 128, 40)
        # What is worth working out for a request.
        self._has_networks = False
        self._identity_scopes: set[str] = set()
        self._digest_scopes: set[str] = set()

    def put(self, kind: str, target: str, overrides: Iterable[Override]) -> None:
        """Replace all of a target's."""
        found = tuple(sorted(overrides, key=lambda override: not override.scope))
        if kind == Kind.USER:
            _put(self._users, target, found)
        elif kind == Kind.NETWORK:
            address, _, prefix = target.partition("/")
            (self._ipv6 if ":" in address else self._ipv4).put(address, prefix, found)
            self._has_networks = True
        elif kind == Kind.IDENTITY:
            _put(self._identities, target, found)
            self._identity_scopes.update(override.scope for override in found)
            if len(target) == _DIGEST_LENGTH:
                self._digest_scopes.update(override.scope for override in found)
        elif kind == Kind.EVERYONE:
            self._everyone = found
        self.is_empty = False

    def override_for(self, throttle: Throttle, request: Any, key: object) -> Override | None:
        found: Found = ()  # the most specific first
        if key is not None and throttle.scope in self._identity_scopes:
            identity = identity_in(key, throttle)
            found += self._identities.get(identity, ())
            if throttle.scope in self._digest_scopes:
                found += self._identities.get(digest(identity), ())
        if type(request) is ByName:
            found += self._by_name(throttle, request.who, identity_in(key, throttle))
        else:
            if self._users and (pk := getattr(getattr(request, "user", None), "pk", None)) is not None:
                found += self._users.get(str(pk), ())
            if self._has_networks:
                found += self._by_address(throttle, getattr(request, "_request", request).META, key)
        found += self._everyone
        return _winner(found, throttle) if found else None

    def around(self, address: str) -> Found:
        return (self._ipv6 if ":" in address else self._ipv4).around(address)

    def _by_name(self, throttle: Throttle, who: Any, identity: str) -> Found:
        if hasattr(who, "is_authenticated"):
            return self._users.get(str(who.pk), ())
        if address := parse_address(who) or parse_address(identity.partition("/")[0]):
            return self.around(address)
        return self._users.get(identity, ()) if counts_users(throttle) else ()

    def _by_address(self, throttle: Throttle, meta: Mapping[str, object], key: object) -> Found:
        address, vouched = client(meta, get_settings())
        found = self.around(address) if address and vouched else ()
        if vouched and not (address and address.startswith(_CARRIES_IPV4)) and not _has_own_ident(throttle):
            return found
        # An address that the client may have made up can count against it, but never for it.
        for claimed in [*claimed_addresses(meta), parse_address(identity_in(key, throttle))]:
            if claimed:
                found += tuple(override for override in self.around(claimed) if _restricts(override, throttle))
        return found


def claimed_addresses(meta: Mapping[str, object]) -> list[str]:
    """Every address under which a block would find this request."""
    settings = get_settings()
    address, vouched = client(meta, settings)
    texts: list[object] = [address]
    if not vouched:
        header = settings.CLIENT_IP_HEADER
        texts += [*hops(str(meta[header]), header), meta.get("REMOTE_ADDR")]
    addresses = list(filter(None, map(parse_address, texts)))
    return list(dict.fromkeys([*addresses, *(counted_as(each, 128) for each in addresses)]))


def _has_own_ident(throttle: Throttle) -> bool:
    """Such a class may read the address from a header of its choosing."""
    return not type(throttle).get_ident.__module__.startswith("drf_throttles.")


def _restricts(override: Override, throttle: Throttle) -> bool:
    return override.action is Action.BLOCK or (override.action is Action.RATE and is_stricter(override.rate, throttle))


def _winner(found: Found, throttle: Throttle) -> Override | None:
    """The block that lasts longest, or else the first that applies."""
    scope, now = throttle.scope, override_clock()
    block = first = None
    for override in found:
        if (override.scope and override.scope != scope) or (override.until is not None and override.until <= now):
            continue
        if override.action is Action.BLOCK:
            if block is None or (override.until or math.inf) > (block.until or math.inf):
                block = override
        elif first is None and (override.scope or not throttle.drf_throttles_meter.guards_login):
            # The class may have changed since the rate was set.
            first = None if override.action is Action.RATE and misfit(override.rate, throttle) else override
    return block._replace(rate=first.rate) if block and first else block or first


def _put(table: dict[Any, Found], key: object, found: Found) -> None:
    if found:
        table[key] = found
    else:
        table.pop(key, None)
