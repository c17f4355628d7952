"""From an identity to a throttle's key, and back again for events and the console."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from ..conf import get_settings
from ..engine.addresses import counted_as, parse_address
from ..stores.base import digest
from .identity import holds_credential, is_address, is_short_number
from .records import Claim
from .throttle import Throttle

DRF_FORMAT = "throttle_%(scope)s_%(ident)s"

_IPV6 = re.compile(r"(?<![0-9A-Za-z])[0-9a-f]{0,4}(?::[0-9a-f]{0,4}){2,7}(?![0-9A-Za-z/])")


def key_of(throttle: Throttle, identity: object) -> str:
    return throttle.cache_format % {"scope": throttle.scope, "ident": identity}


def key_by_network(throttle: Throttle, key: object, given_earlier: str | None, request: Any, view: Any) -> object:
    """An IPv6 client can pick any address in its network. So swap the network into a key made from its address."""
    given_now = throttle.drf_throttles_address
    address = given_now or given_earlier
    if address is None or not isinstance(key, str):
        return key
    network = counted_as(address, get_settings().IPV6_PREFIX)
    if address in key:  # the key may hold the network too, and a network's text begins with its first address
        return network.join(part.replace(address, network) for part in key.split(network))
    # The class may have hashed the address, so it is asked again while `get_ident` gives the network.
    # One that parses the address first cannot take a network, and gets the network's first address.
    for stand_in in (network, network.partition("/")[0]) if given_now and network != address else ():
        throttle.drf_throttles_stand_in = stand_in
        try:
            with suppress(Exception):  # it has answered for the real address, and each parser has its own errors
                return throttle.get_cache_key(request, view) or key
        finally:
            throttle.drf_throttles_stand_in = None
    return key


def with_networks(key: str) -> str:
    """A key that `get_cache_key` returned at some other time, with any IPv6 address in it swapped for its network."""
    prefix = get_settings().IPV6_PREFIX
    return _IPV6.sub(
        lambda match: counted_as(match[0], prefix) if parse_address(match[0]) == match[0] else match[0], key
    )


def identity_in(key: object, throttle: Throttle) -> str:
    """The identity in a key, or all of a key that the class made in its own way."""
    if throttle.cache_format == DRF_FORMAT:
        return f"{key}".removeprefix(f"throttle_{throttle.scope}_")
    try:
        before, _, after = key_of(throttle, "\0").partition("\0")
    except (KeyError, TypeError, ValueError):  # a cache_format with fields of its own
        return str(key)
    return str(key).removeprefix(before).removesuffix(after)


def shown_identity(claim: Claim) -> str:
    """Whom the claim counts, as events and the console may show it: a digest where that may be a secret."""
    plan, identity = claim.plan, identity_in(claim.key, claim.throttle)
    if not (plan.keeps_secrets or plan.has_own_identity) or plan.meter.spelling:  # an account is a digest already
        return identity
    if all(map(is_address, identity.split(","))):
        return identity
    if plan.keeps_secrets:
        return digest(identity)
    return digest(identity) if not is_short_number(identity) and holds_credential(identity, claim.request) else identity
