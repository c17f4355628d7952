"""Where one client stands: what it has used of each limit, and the overrides that bear on it."""

from __future__ import annotations

import ipaddress
import logging
from contextlib import suppress
from typing import Any, NamedTuple

from ..compat.built_in import overrides
from ..conf import get_settings
from ..engine.addresses import counted_as
from ..engine.decision import Decision, answer_of
from ..engine.errors import StoreUnavailable
from ..engine.rates import Rate
from ..engine.records import PEEK, RESET, Barred, Mode
from ..engine.rules import rates_of
from ..features.overrides import Action
from ..inspection import operations
from ..inspection.usage import limits_in
from ..pipeline.keys import key_of, shown_identity
from ..pipeline.settle import reset_counters
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import CredentialRateThrottle
from . import health
from .layers import blocks_on_accounts
from .made_up import claims_of
from .models import Kind, Override, database
from .scopes import Scope, known_scopes
from .tally import storable
from .targets import Target, is_digest, login_names_of, networks_around, users_by_key

STORE_DOWN = "The store is down."
UNTOLD = "Only a real request can tell whom it counts and at what rate, so its use cannot be told from here."
NOT_FOUND = (
    "Nothing is counted under exactly this identity now. The scope may count the client in another way, "
    "so its use cannot be told from here."
)
ONLY_A_DIGEST = "A digest does not lead to the counter. Give the identity itself to `manage.py throttles show`."

logger = logging.getLogger("drf_throttles")


class Standing(NamedTuple):
    """In one scope."""

    scope: str
    limits: list[Decision]
    counted_as: str = ""  # where that is not the client itself, but its team, say
    problem: str = ""
    identities: tuple[str, ...] = ()  # under which a made-up request was counted


def standings(target: Target, scope: str | None, mode: Mode = PEEK) -> list[Standing]:
    """In `scope`, or else in each that counts this client. With the mode RESET, forget what it has used."""
    user = users_by_key([target.text]).get(target.text) if target.kind == Kind.USER else None
    address = _counted_address(target)
    found = []
    for each in known_scopes().values():
        if scope not in (None, each.name):
            continue
        try:
            if target.kind == Kind.IDENTITY:
                found += [_of_identity(each, identity, mode) for identity in target.accounts or [target.text]]
            elif each.spelling:
                found += [Standing(each.name, _by_name(each, user, mode))] if user else []
            elif each.guards_login:  # these run before anyone is a user
                counts_it = address and not each.throttles[0].drf_throttles_meter.secret
                found += [Standing(each.name, _by_name(each, address, mode))] if counts_it else []
            elif (user or address) and get_settings().ENABLED:
                found.append(_as_if_asking(each, target, user, address, mode))
        except Exception as error:  # the project's hooks may want anything of a request
            logger.debug("The console could not look into scope %r.", each.name, exc_info=True)
            is_down = isinstance(error, StoreUnavailable) or any(store.error for store in health.of_stores([each]))
            found.append(Standing(each.name, [], problem=STORE_DOWN if is_down else each.error or UNTOLD))
    return [standing for standing in found if standing.limits or standing.problem]


def sharers(target: Target, scope: Scope, counted_as: str = "") -> str:
    """Who else may use the counter that stands for this client in the scope, in words; "" for nobody."""
    if scope.counts_everyone:
        return "everyone"
    # A digest stands for a credential or an account, which is one client's.
    if target.kind == Kind.IDENTITY and not scope.guards_login and not is_digest(target.text, scope.name):
        is_own = scope.counts_users or all(isinstance(each, CredentialRateThrottle) for each in scope.throttles)
        counted_as = "" if is_own else target.text
    return f"everyone who is counted as {counted_as}" if counted_as else ""


def _counted_address(target: Target) -> str | None:
    """An address of the network, if all of that is one client."""
    if target.kind != Kind.NETWORK:
        return None
    network = ipaddress.ip_network(target.text)
    address, prefix = str(network.network_address), get_settings().IPV6_PREFIX
    return address if network.subnet_of(ipaddress.ip_network(counted_as(address, prefix))) else None  # type: ignore[arg-type]


def _truthful(throttles: list[SimpleRateThrottle]) -> list[SimpleRateThrottle]:
    for throttle in throttles:  # an answer from this process's memory would mislead
        throttle.on_store_error, throttle.shadow = "raise", False
    return throttles


def _by_name(scope: Scope, who: object, mode: Mode, key: str | None = None) -> list[Decision]:
    return operations.apply(mode, _truthful(operations.throttles_for(scope.name, None)), who, key)


def _of_identity(scope: Scope, identity: str, mode: Mode) -> Standing:
    if scope.spelling:  # the digest is what it counts
        return Standing(scope.name, _by_name(scope, None, mode, key_of(scope.throttles[0], identity)))
    readings: list[tuple[str | None, str | None]] = [(identity, None)]
    if any(overrides(type(throttle), "get_cache_key") for throttle in scope.throttles):
        readings.append((None, identity))  # it may not follow its cache_format, and then the identity is the whole key
    # Any text leads to an empty counter, so only use or a ban shows that this one is the client's.
    in_force = overrides_on(Target(Kind.IDENTITY, identity), scope.name)
    is_blocked = any(each.action == Action.BLOCK.value for each in in_force)  # which looks like a ban
    for who, key in readings:
        limits = _by_name(scope, who, PEEK, key)
        is_banned = not is_blocked and any(isinstance(answer_of(limit), Barred) for limit in limits)
        if not limits or is_banned or any(limit.used for limit in limits):
            return Standing(scope.name, limits if mode is PEEK else _by_name(scope, who, mode, key))
    return Standing(scope.name, [], problem=ONLY_A_DIGEST if is_digest(identity, scope.name) else NOT_FOUND)


def _as_if_asking(scope: Scope, target: Target, user: Any, address: str | None, mode: Mode) -> Standing:
    claims = claims_of(Scope(scope.name, _truthful(scope.throttles)), user, address)
    for claim in claims if mode is RESET else ():
        reset_counters(claim)
    own = {target.text, address and counted_as(address, get_settings().IPV6_PREFIX)}
    identities = tuple(sorted(set(map(shown_identity, claims))))
    others = ", ".join(identity for identity in identities if identity not in own)
    return Standing(scope.name, limits_in(claims), others, identities=identities)


def overrides_on_counters(found: list[Standing]) -> list[Override]:
    """Those that name what a user or an address is counted as, such as its team. They win over its own."""
    places = {(standing.scope, storable(identity)) for standing in found for identity in standing.identities}
    rows = Override.objects.using(database()).in_force().filter(kind=Kind.IDENTITY).order_by("pk")
    return [row for row in rows.candidates_for([text for _, text in places]) if (row.scope, row.target) in places]


def overrides_on(target: Target, scope: str | None) -> list[Override]:
    """Its own, those of the networks around it, and everyone's. Blocks come first, and then whichever wins."""
    places = [(target.kind, target.text)]
    if target.kind == Kind.NETWORK:
        places += [(Kind.NETWORK, network) for network in networks_around(target.text)]
    elif target.kind == Kind.USER:
        places += [(Kind.IDENTITY, name) for _, name in login_names_of(target)]
    places += [(row.kind, row.target) for row in blocks_on_accounts(target)]
    places.append((Kind.EVERYONE, ""))
    rows = Override.objects.using(database()).in_force().candidates_for([text for _, text in places])
    found = [row for row in rows if (row.kind, row.target) in places and (scope is None or row.scope in ("", scope))]

    def rank(row: Override) -> tuple[object, ...]:
        layer = row.expires is None, row.expires
        return row.action != Action.BLOCK.value, places.index((row.kind, row.target)), not row.scope, layer

    return sorted(found, key=rank)


def present_rates(scope: Scope, limits: list[Decision], in_force: list[Override]) -> tuple[Rate, ...] | None:
    """The rates that a new one would replace, from a client's limits or else its overrides. None if unknown."""
    if limits:
        return tuple(dict.fromkeys(limit.rate for limit in limits))
    for override in in_force:
        if override.rate and override.scope == scope.name:
            with suppress(ValueError):  # a row that was never checked
                return rates_of(override.rate)
    declared = [each.rates for each in scope.described]
    return None if None in declared else tuple(dict.fromkeys(rate for rates in declared for rate in rates or ()))
