"""Where one client stands: what it has used of each limit, and the overrides that bear on it."""

from __future__ import annotations

import ipaddress
import logging
from typing import Any, NamedTuple

from django.db.models import Q
from django.http import HttpRequest
from rest_framework.views import APIView

from ..conf import get_settings
from ..engine.addresses import counted_as
from ..engine.decision import Decision
from ..engine.errors import StoreUnavailable
from ..engine.records import PEEK, RESET, Mode
from ..inspection import operations
from ..inspection.usage import Peek, limits_in
from ..pipeline.check import check_all
from ..pipeline.keys import key_of, shown_identity
from ..pipeline.records import Claim, attach
from ..pipeline.settle import reset_counters
from ..plain_views.stand_ins import as_drf_request
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import GlobalRateThrottle
from .models import Kind, Override, database
from .scopes import Scope, known_scopes
from .targets import Target, is_digest, network_target, users_by_key

logger = logging.getLogger("drf_throttles")


class Standing(NamedTuple):
    """In one scope."""

    scope: str
    limits: list[Decision]
    counted_as: str = ""  # where that is not the client itself, but its team, say
    problem: str = ""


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
                found.append(_of_identity(each, target.text, mode))
            elif each.spelling:
                found += [Standing(each.name, _by_name(each, user, mode))] if user else []
            elif each.keeps_secrets or each.guards_login:  # these run before anyone is a user
                counts_it = address and not each.throttles[0].drf_throttles_meter.secret
                found += [Standing(each.name, _by_name(each, address, mode))] if counts_it else []
            elif user or address:
                found.append(_as_if_asking(each, target, user, address, mode))
        except StoreUnavailable:
            found.append(Standing(each.name, [], problem="The store is down."))
        except Exception as error:  # the project's hooks may want anything of a request
            logger.debug("The console could not look into scope %r.", each.name, exc_info=True)
            problem = f"Only a real request can tell: its class or rate function raised {type(error).__name__}."
            found.append(Standing(each.name, [], problem=problem))
    return [standing for standing in found if standing.limits or standing.problem]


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
    if is_digest(identity, scope.name) and not any(limit.used for limit in _by_name(scope, identity, PEEK)):
        problem = "A digest does not lead to the counter. Give the identity itself to `manage.py throttles show`."
        return Standing(scope.name, [], problem=problem)
    return Standing(scope.name, _by_name(scope, identity, mode))


def _as_if_asking(scope: Scope, target: Target, user: Any, address: str | None, mode: Mode) -> Standing:
    """Put a made-up request to the classes, so that their own hooks and rate functions answer."""
    claims = [claim for claim in _claims(scope, user, address) if shown_identity(claim) != "None"]
    for claim in claims if mode is RESET else ():
        reset_counters(claim)
    others = {shown_identity(claim) for claim in claims} - {target.text}
    return Standing(scope.name, limits_in(claims), ", ".join(sorted(others)))


def _claims(scope: Scope, user: Any, address: str | None) -> list[Claim]:
    plain, exchange = HttpRequest(), Peek()
    plain.method, plain.META, plain.user = "GET", {"REMOTE_ADDR": address}, user
    attach(plain, exchange)
    request = as_drf_request(plain)
    view = APIView(request=request, args=(), kwargs={})
    throttles = [throttle for throttle in scope.throttles if not isinstance(throttle, GlobalRateThrottle)]
    for throttle in _truthful(throttles):
        throttle.__init__()  # type: ignore[misc]
        vars(view)[getattr(throttle, "scope_attr", "throttle_scope")] = scope.name
    if throttles:
        check_all(throttles, request, view)
    return list(exchange.claims)


def overrides_on(target: Target, scope: str | None) -> list[Override]:
    """Its own, those of the networks around it, and everyone's."""
    wanted = Q(kind=target.kind, target=target.text) | Q(kind=Kind.EVERYONE, target="")
    if target.kind == Kind.NETWORK:
        network = ipaddress.ip_network(target.text)
        around = [network_target(str(network.supernet(new_prefix=size))).text for size in range(network.prefixlen)]
        wanted |= Q(kind=Kind.NETWORK, target__in=around)
    elif target.kind == Kind.USER:
        for each in known_scopes().values():
            if each.spelling:
                wanted |= Q(kind=Kind.IDENTITY, target=each.spelling(target.name), scope=each.name)
    rows = Override.objects.using(database()).in_force().filter(wanted)
    return list((rows if scope is None else rows.filter(scope__in=["", scope])).order_by("action", "scope"))
