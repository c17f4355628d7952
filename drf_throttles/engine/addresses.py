"""The client's address, from the socket and a forwarded header. Addresses are text, in one spelling."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Iterable
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

X_FORWARDED_FOR, FORWARDED = "HTTP_X_FORWARDED_FOR", "HTTP_FORWARDED"

# Proxies append, so only the end of a header is read, however long a client makes it.
MAX_HEADER = 2048
MAX_HOPS = 16
MAX_ADDRESS = 80

_MAPPED = bytes(10) + b"\xff\xff"
_NAT64 = (b"\x00\x64\xff\x9b" + bytes(8), b"\x00\x64\xff\x9b\x00\x01" + bytes(6))  # well-known, and for local use
_TEREDO = b"\x20\x01\x00\x00"

_PORT = r"(?::(?:\d{1,5}|_[\w.-]+))"
_WITH_PORT = re.compile(rf"\[(.+)\]{_PORT}?|([\d.]+){_PORT}?|(.+){_PORT}", re.ASCII)
# Matched against the reversed header, so that a client's open quote cannot swallow a proxy's entry.
_REVERSED_ELEMENT = re.compile(r'((?:"(?:"\\|[^"])*"|[^,"])*)(?:,|$)')
_PAIR = re.compile(r'\s*([^=;\s]*)\s*=?\s*("(?:\\.|[^"\\])*"|[^;]*)\s*;?')


def parse_address(text: object) -> str | None:
    """The address in any spelling of it, without its port or zone; None for junk."""
    if not isinstance(text, str):
        return None
    text = text.strip()
    if len(text) > MAX_ADDRESS:
        return None
    if ":" in text:
        return _respelt(text)
    try:
        inet_pton(AF_INET, text)
    except (OSError, ValueError):
        return _respelt(text)
    return text


@lru_cache(maxsize=256)  # each class of a view asks again, and so does the console
def _respelt(text: str) -> str | None:
    match = _WITH_PORT.fullmatch(text)
    return _bare(text) or (_bare(match[1] or match[2] or match[3]) if match else None)


def _bare(text: str) -> str | None:
    try:
        return _spell(_pack(text.partition("%")[0]))
    except (OSError, ValueError):
        return None


def _pack(address: str) -> bytes:
    return inet_pton(AF_INET6 if ":" in address else AF_INET, address)


def _spell(packed: bytes) -> str:
    if len(packed) == 4 or packed.startswith(_MAPPED):
        return inet_ntop(AF_INET, packed[-4:])
    text = inet_ntop(AF_INET6, packed)
    return str(ipaddress.IPv6Address(packed)) if "." in text else text


def counted_as(address: str, ipv6_prefix: int) -> str:
    """One text per client, or per chain of them. An IPv6 client is its network, since it can pick any address in it."""
    if ":" not in address:
        return address
    if "," in address:
        return ",".join([counted_as(hop, ipv6_prefix) for hop in address.split(",")])
    packed = _pack(address)
    if packed.startswith(_NAT64):
        return _spell(packed[12:])
    if packed.startswith(_TEREDO):
        return _spell(bytes(255 - byte for byte in packed[12:]))
    if ipv6_prefix == 128:
        return address
    spare = 128 - ipv6_prefix
    return f"{_spell((int.from_bytes(packed, 'big') >> spare << spare).to_bytes(16, 'big'))}/{ipv6_prefix}"


class Networks:
    """A set of networks. "unix" stands for a peer with no address."""

    def __init__(self, networks: Iterable[Network | str] = ()) -> None:
        self._unix = False
        self._ranges: list[tuple[bytes, bytes]] = []
        for network in networks:
            if isinstance(network, str):
                self._unix = True
            else:
                self._ranges.append((network.network_address.packed, network.broadcast_address.packed))

    def __contains__(self, address: str | None) -> bool:
        if address is None:
            return self._unix
        packed = _pack(address)
        return any(len(first) == len(packed) and first <= packed <= last for first, last in self._ranges)


Client = tuple[str | None, bool]  # the address, and whether the socket or a configured proxy vouches for it


def client_of(peer: object, forwarded: object, header: str, trusted: Networks | None, count: int | None) -> Client:
    """`forwarded` is the value of `header`. Behind `trusted` proxies, or else behind `count` of them."""
    if not isinstance(forwarded, str):
        return parse_address(peer), True
    if trusted is not None:
        nearest = parse_address(peer)
        if nearest not in trusted:
            return nearest, True
        for hop in hops(forwarded, header):
            address = parse_address(hop)
            if address is None:
                return nearest, False
            if address not in trusted:
                break
        return address, True
    if not count:
        return parse_address(peer), count == 0
    if count == 1 and header != FORWARDED and len(forwarded) <= MAX_HEADER:  # the commonest, without the list
        address = parse_address(forwarded.rpartition(",")[2])
        return address or parse_address(peer), address is not None
    chain = hops(forwarded, header)
    address = parse_address(chain[count - 1] if count <= len(chain) else chain[-1])
    if address is None:
        return parse_address(peer), False
    # A chain that is too short went around a proxy, so the client may have written it.
    return address, len(chain) >= count or header not in (X_FORWARDED_FOR, FORWARDED)


def whole_chain(forwarded: str, header: str) -> str:
    """Every address in the header, which is DRF's client where no proxies are configured."""
    return ",".join(filter(None, map(parse_address, reversed(hops(forwarded, header)))))


def hops(forwarded: str, header: str) -> list[str]:
    """The nearest hops, nearest first."""
    if len(forwarded) > MAX_HEADER:
        forwarded = "?" + forwarded[-MAX_HEADER:]  # what the cut left of an entry must not pass for an address
    if header != FORWARDED:
        return forwarded.rsplit(",", MAX_HOPS)[: -MAX_HOPS - 1 : -1]
    found: list[str] = []
    backwards, position = forwarded[::-1], 0
    while position < len(backwards) and len(found) < MAX_HOPS:
        match = _REVERSED_ELEMENT.match(backwards, position)
        if not match:
            return [*found, ""]
        pairs = {key.lower(): value for key, value in _PAIR.findall(match[1][::-1])}
        found.append(pairs.get("for", "").strip().strip('"'))
        position = match.end()
    return found or [""]
