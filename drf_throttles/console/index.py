"""The overrides in a process's memory, and which of them holds for a request."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from ..compat.built_in import overrides
from ..conf import get_settings
from ..engine.addresses import counted_as, hops, parse_address
from ..features.overrides import Action, ByName, Override, override_clock
from ..pipeline.identity import client
from ..pipeline.keys import identity_in
from ..pipeline.throttle import Throttle
from ..stores.base import digest
from .models import MAX_TARGET, Kind
from .networks import Networks
from .scopes import counts_users, is_stricter, misfit

_DIGEST_LENGTH = len(digest(""))
_CARRIES_IPV4 = ("64:ff9b:", "2001:0:", "2001::")


class Habits(NamedTuple):
    """Of a throttle class."""

    counts_users: bool
    reads_own_address: bool  # perhaps from a header of its choosing


@lru_cache(maxsize=1024)
def _habits(cls: type) -> Habits:
    return Habits(counts_users(cls), overrides(cls, "get_ident"))


class Index:
    """One thread writes while others read, so each change is a single assignment."""

    def __init__(self) -> None:
        self.is_empty = True
        self._users: dict[str, list[Override]] = {}
        self._identities: dict[str, list[Override]] = {}
        self._addresses: dict[str, list[Override]] = {}  # lone IPv4 ones, the commonest kind
        self._networks = Networks()
        self._everyone: list[Override] = []
        # What is worth working out for a request.
        self._has_addresses = False
        self._identity_scopes: set[str] = set()
        self._digest_scopes: set[str] = set()

    def put(self, kind: str, target: str, overrides: list[Override]) -> None:
        """Replace all of a target's, and `publish` afterwards."""
        # One scope comes before all. Then comes the newest layer, which is the one that ends first.
        found = sorted(overrides, key=lambda override: (not override.scope, override.until or math.inf))
        if kind == Kind.USER:
            _put(self._users, target, found)
        elif kind == Kind.NETWORK:
            address, _, prefix = target.partition("/")
            if prefix:
                self._networks.put(address, int(prefix), found)
            else:
                _put(self._addresses, address, found)
            self._has_addresses = True
        elif kind == Kind.IDENTITY:
            _put(self._identities, target, found)
            self._identity_scopes.update(override.scope for override in found)
            if len(target) == _DIGEST_LENGTH:
                self._digest_scopes.update(override.scope for override in found)
        elif kind == Kind.EVERYONE:
            self._everyone = found
        self.is_empty = False

    def publish(self) -> None:
        self._networks.publish()

    def around(self, address: str) -> list[Override]:
        """The narrowest first."""
        found = self._networks.around(address)
        lone = self._addresses.get(address)
        return lone + found if lone else found

    def override_for(self, throttle: Throttle, request: Any, key: object) -> Override | None:
        found: list[Override] = []  # the most specific first
        claimed: Sequence[Override] = ()  # for addresses that nobody vouches for
        cls: type = type(throttle)
        habits = _habits(cls)
        if key is not None and throttle.scope in self._identity_scopes:
            identity = identity_in(key, throttle)
            found += self._identities.get(identity, ())
            if throttle.scope in self._digest_scopes and (not habits.counts_users or len(identity) > MAX_TARGET):
                found += self._identities.get(digest(identity), ())
        if type(request) is ByName:
            found += self._by_name(request.who, identity_in(key, throttle), throttle)
        else:
            if self._users and (pk := getattr(getattr(request, "user", None), "pk", None)) is not None:
                found += self._users.get(str(pk), ())
            if self._has_addresses:
                meta = getattr(request, "_request", request).META
                address, vouched = client(meta, get_settings())
                if address and vouched:
                    found += self.around(address)
                if not vouched or habits.reads_own_address or (address and address.startswith(_CARRIES_IPV4)):
                    addresses = [*claimed_addresses(meta), parse_address(identity_in(key, throttle))]
                    claimed = [override for each in addresses if each for override in self.around(each)]
        return _winner(found, claimed, self._everyone, throttle) if found or claimed or self._everyone else None

    def _by_name(self, who: Any, identity: str, throttle: Throttle) -> Sequence[Override]:
        if hasattr(who, "is_authenticated"):
            # Whoever is logging in is not a user yet.
            return () if throttle.drf_throttles_meter.guards_login else self._users.get(str(who.pk), ())
        if address := parse_address(who) or parse_address(identity.partition("/")[0]):
            return self.around(address)
        cls: type = type(throttle)
        return self._users.get(identity, ()) if _habits(cls).counts_users else ()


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


def _winner(
    found: list[Override], claimed: Sequence[Override], everyone: list[Override], throttle: Throttle
) -> Override | None:
    """The block that lasts longest, or else the most specific."""
    blocks: list[Override] = []
    own = _applying(found, throttle, blocks)
    doubtful = _applying(claimed, throttle, blocks) if claimed else ()
    general = _applying(everyone, throttle, blocks) if everyone else ()
    best = own[0] if own else general[0] if general else None
    for override in () if own else doubtful:  # a made-up address can count against a client, but never for it
        if override.rate and is_stricter(override.rate, best, throttle):
            best = override
    if not blocks:
        return best
    return max(blocks, key=lambda block: block.until or math.inf)._replace(rate=best.rate if best else "")


def _applying(overrides: Sequence[Override], throttle: Throttle, blocks: list[Override]) -> list[Override]:
    """The rates and exemptions that hold in this scope now. Such blocks are added to `blocks`."""
    kept = []
    for override in overrides:
        action, rate, until, scope, _ = override
        if (scope and scope != throttle.scope) or (until is not None and until <= override_clock()):
            continue
        if rate:
            if not misfit(rate, throttle):  # the class may have changed since the rate was set
                kept.append(override)
        elif action is Action.BLOCK:
            blocks.append(override)
        elif scope or not throttle.drf_throttles_meter.guards_login:
            kept.append(override)
    return kept


def _put(table: dict[str, list[Override]], key: str, found: list[Override]) -> None:
    if found:
        table[key] = found
    else:
        table.pop(key, None)
