"""Who is asking: the client's address, or a stable name for its credential."""

from __future__ import annotations

import ipaddress
import json
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework.settings import api_settings

from .conf import Settings
from .stores.base import digest

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

# Proxies append, so only the end of a header is read, however long a client makes it.
MAX_HEADER = 2048
MAX_HOPS = 16
MAX_ADDRESS = 80

_PORT = r"(?::(?:\d{1,5}|_[\w.-]+))?"
_WITH_PORT = re.compile(rf"\[(.+)\]{_PORT}|([\d.]+){_PORT}", re.ASCII)
# Matched against the reversed header, so that a client's open quote cannot swallow a proxy's entry.
_REVERSED_ELEMENT = re.compile(r'((?:"(?:"\\|[^"])*"|[^,"])*)(?:,|$)')
_PAIR = re.compile(r'\s*([^=;\s]*)\s*=?\s*("(?:\\.|[^"\\])*"|[^;]*)\s*;?')


def parse_address(text: object) -> Address | None:
    """The address in any spelling of it; None for junk."""
    if not isinstance(text, str):
        return None
    text = text.strip()
    return _parse_address(text) if len(text) <= MAX_ADDRESS else None


@lru_cache(maxsize=4096)
def _parse_address(text: str) -> Address | None:
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2]
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


@lru_cache(maxsize=4096)
def spell(address: Address, ipv6_prefix: int) -> str:
    """One text per client. An IPv6 client is its whole network, since it can pick any address in it."""
    if address.version == 4 or ipv6_prefix == 128:
        return str(address)
    return str(ipaddress.IPv6Network((address, ipv6_prefix), strict=False))


def _hops(header: str, name: str) -> list[str]:
    """The nearest hops, nearest first."""
    tail = header[-MAX_HEADER:]
    if len(header) > MAX_HEADER:
        tail = "?" + tail  # what the cut left of an entry must not pass for an address
    if name != "HTTP_FORWARDED":
        return tail.rsplit(",", MAX_HOPS)[::-1][:MAX_HOPS]
    hops: list[str] = []
    backwards, position = tail[::-1], 0
    while position < len(backwards) and len(hops) < MAX_HOPS:
        match = _REVERSED_ELEMENT.match(backwards, position)
        if not match:
            return [*hops, ""]
        pairs = {key.lower(): value for key, value in _PAIR.findall(match[1][::-1])}
        hops.append(pairs.get("for", "").strip().strip('"'))
        position = match.end()
    return hops or [""]


def _within(address: Address | None, networks: Iterable[Any]) -> bool:
    return any(address is None if net == "unix" else address is not None and address in net for net in networks)


def num_proxies() -> int | None:
    count: object = api_settings.NUM_PROXIES
    if count is None or (isinstance(count, int) and 0 <= count <= MAX_HOPS):
        return count
    raise ImproperlyConfigured(
        f"REST_FRAMEWORK['NUM_PROXIES'] must be None or a whole number from 0 to {MAX_HOPS}, not {count!r}."
    )


def proxies_configured(settings: Settings) -> bool:
    return bool(settings.TRUSTED_PROXIES) or num_proxies() is not None


def _client(meta: Mapping[str, Any], settings: Settings) -> tuple[Address | None, bool]:
    """The client's address, and whether the socket or a configured proxy vouches for it."""
    peer = parse_address(meta.get("REMOTE_ADDR"))
    name = settings.CLIENT_IP_HEADER
    header = meta.get(name)
    if header is None:
        return peer, True
    if settings.TRUSTED_PROXIES:
        if not _within(peer, settings.TRUSTED_PROXIES):
            return peer, True
        for hop in _hops(header, name):
            address = parse_address(hop)
            if address is None:
                return peer, False
            if not _within(address, settings.TRUSTED_PROXIES):
                break
        return address, True
    count = num_proxies()
    if not count:
        return peer, count == 0
    hops = _hops(header, name)
    address = parse_address(hops[min(count, len(hops)) - 1])
    if address is None:
        return peer, False
    # A chain that is too short went around a proxy, so the client may have written it.
    return address, len(hops) >= count or name not in ("HTTP_X_FORWARDED_FOR", "HTTP_FORWARDED")


def client_ident(meta: Mapping[str, Any], settings: Settings, trust_unvouched: bool = True) -> str | None:
    header = meta.get(settings.CLIENT_IP_HEADER)
    if header and trust_unvouched and not proxies_configured(settings):
        # As in DRF, the whole chain is the client.
        chain = filter(None, map(parse_address, reversed(_hops(header, settings.CLIENT_IP_HEADER))))
        if ident := ",".join(spell(address, settings.IPV6_PREFIX) for address in chain):
            return ident
    address, _ = _client(meta, settings)
    return None if address is None else spell(address, settings.IPV6_PREFIX)


def is_exempt(meta: Mapping[str, Any], settings: Settings) -> bool:
    address, vouched = _client(meta, settings)
    return vouched and _within(address, settings.EXEMPT_NETWORKS)


def credential_ident(auth: Any) -> str | None:
    """A digest that is the same on every request with this credential; None if it has no stable part."""
    claims = getattr(auth, "payload", auth)  # a JWT
    if isinstance(claims, Mapping):
        name = json.dumps(dict(claims), sort_keys=True, default=str)
    elif isinstance(auth, (str, bytes)):
        name = repr(auth)
    else:
        parts = (getattr(auth, field, None) for field in ("pk", "id", "key", "token"))
        part = next((part for part in parts if part is not None), None)
        if part is not None:
            name = f"{type(auth).__qualname__}:{part}"
        elif any("__str__" in vars(cls) for cls in type(auth).__mro__[:-1]):
            name = str(auth)
        else:
            return None
    return f"key-{digest(name)}" if auth else None
