"""Whom each request counts against, by the throttles' own reading of addresses. Each client gets a number."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from ipaddress import ip_network
from operator import itemgetter

from ..engine.addresses import X_FORWARDED_FOR, Client, Networks, client_of, counted_as, parse_address
from .formats import Request
from .memo import Memo
from .text import ReplayError, share

NOBODY = "(no address)"
MAX_USER = 256  # characters of a name that are kept

# Not `is_private`, which also covers the ranges kept for documentation.
_PRIVATE = Networks(
    ip_network(text)
    for text in (
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16"),
        *("fc00::/7", "fe80::/10", "::/127"),
    )
)
_HOST = re.compile(r"[a-zA-Z0-9][\w.-]{0,251}[a-zA-Z0-9]")  # Apache can log names in place of addresses


class Clients:
    """`trusted` and `ipv6_prefix` are a project's TRUSTED_PROXIES and IPV6_PREFIX."""

    def __init__(
        self, by_user: bool, proxies: int | None, trusted: Networks | None = None, ipv6_prefix: int = 64
    ) -> None:
        self.by_user = by_user
        self.proxies = proxies
        self.trusted = trusted if proxies is None else None
        self.ipv6_prefix = ipv6_prefix
        self.names: list[str] = []  # by number
        self._addresses: dict[str, int] = {}
        self._users: dict[str, int] = {}
        self._has_forwarded = False
        self._chained = 0  # requests whose peer is only the last address of a chain
        self._of_peer = Memo(self._of_address, 1 << 24)
        self._of_pair = Memo[tuple[str, str | None], int](lambda pair: self._of_address(*pair), 1 << 24)

    def numbers(self, requests: Sequence[Request]) -> list[int]:
        self._has_forwarded = self._has_forwarded or any(map(itemgetter(2), requests))
        if self.proxies or self.trusted:
            numbers = [self._of_pair[request[1:3]] for request in requests]
        else:
            numbers = list(map(self._of_peer.__getitem__, map(itemgetter(1), requests)))
        if self.ignores_forwarded():
            self._chained += sum(_ends_chain(request[1], request[2]) for request in requests)
        if self.by_user:
            users = [self.of_user(request[3]) for request in requests]
            return [number if user is None else user for number, user in zip(numbers, users, strict=True)]
        return numbers

    def of_address(self, peer: str, forwarded: str | None) -> int:
        return self._of_pair[peer, forwarded]

    def of_user(self, name: str) -> int | None:
        if not self.by_user or name in ("", "-"):
            return None
        if len(name) > MAX_USER:
            name = f"{name[:MAX_USER]}...{hashlib.sha256(ascii(name).encode()).hexdigest()[:16]}"
        return self._number(self._users, name)

    def everyone(self) -> int:
        return self._number(self._addresses, "(everyone)")

    def ignores_forwarded(self) -> bool:
        return self._has_forwarded and self.proxies is None and self.trusted is None

    def address(self, peer: str, forwarded: str | None) -> Client:
        header = None if forwarded in ("", "-") else forwarded
        return client_of(peer, header, X_FORWARDED_FOR, self.trusted, self.proxies or 0)

    def _of_address(self, peer: str, forwarded: str | None = None) -> int:
        address = self.address(peer, forwarded)[0]
        name = address and counted_as(address, self.ipv6_prefix)
        return self._number(self._addresses, name or (peer.lower() if _HOST.fullmatch(peer) else NOBODY))

    def _number(self, known: dict[str, int], name: str) -> int:
        number = known.setdefault(name, len(self.names))
        if number == len(self.names):
            self.names.append(name)
        return number

    def notes(self, requests: Counter[int]) -> Iterator[str]:
        """What may make the clients wrong. With no client at all, there is no answer to give."""
        if not requests:
            return
        advice = "Give --proxies 1 to read the logged X-Forwarded-For, or 2 if two proxies come before this server."
        if not self._has_forwarded:
            advice = "Log X-Forwarded-For and give --proxies, or replay the proxy's own log."
        elif self.proxies:
            advice = "Try another number for --proxies."
        nameless = requests[self._addresses.get(NOBODY, -1)]
        if nameless == requests.total():
            raise ReplayError(f"The log has no client addresses, as happens behind a unix socket. {advice}")
        if nameless:
            yield f"{share(nameless, requests.total())} of requests have no address, and count as one client."
        # A load balancer has a few addresses; a forwarded header is the sign that these are not just a few clients.
        busiest = requests.most_common(4 if self._has_forwarded and not self.proxies else 1)
        private = {self.names[number]: count for number, count in busiest if _is_private(self.names[number])}
        if sum(private.values()) >= 0.9 * requests.total():
            yield (
                f"{share(sum(private.values()), requests.total())} of requests come from {', '.join(private)}, "
                f"which is private and probably your proxy. {advice}"
            )
        elif all(_is_private(self.names[number]) for number in requests):
            yield f"Every client has a private address. If those are your proxies, the figures are wrong. {advice}"
        if self._chained:
            yield (
                f"{share(self._chained, requests.total())} of requests have a chain of addresses for a client. "
                "The last was counted. If that is your proxy, give --proxies 2 to count the one before it."
            )
        if self.proxies and not self._has_forwarded:
            yield "The log has no X-Forwarded-For, so --proxies changed nothing."
        if self.by_user and not self._users:
            yield "The log names no users, so --by user counted addresses."


def _ends_chain(peer: str, forwarded: str | None) -> bool:
    return forwarded is not None and "," in forwarded and forwarded.rpartition(",")[2].strip() == peer


def _is_private(name: str) -> bool:
    address = parse_address(name.partition("/")[0])
    return address is not None and address in _PRIVATE
