"""Whom an override is for, from whatever an operator gives."""

from __future__ import annotations

import enum
import ipaddress
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Final, NamedTuple

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.exceptions import ObjectDoesNotExist, ValidationError

from .. import conf
from ..engine.addresses import counted_as, parse_address
from ..features.key import Key
from ..pipeline.identity import is_address
from ..pipeline.plan import plan_of
from ..stores.base import digest
from . import figures
from .models import MAX_TARGET, Kind
from .scopes import Scope, known_scopes
from .tally import storable

# So that a mistyped address is an error, and not an identity that never matches.
_LIKE_AN_ADDRESS = re.compile(r"(\d+(\.\d*){2,}|[0-9a-fA-F]{0,4}(:[0-9a-fA-F.]{0,15}){2,})(/.*)?")
_LIKE_A_DIGEST = re.compile(r"[\w-]{16}", re.ASCII)


class Everyone(enum.Enum):
    """Give EVERYONE as `who`, for an override that holds for every client."""

    EVERYONE = "everyone"


EVERYONE: Final = Everyone.EVERYONE


class Target(NamedTuple):
    kind: str
    text: str
    name: str = ""  # a user's
    accounts: tuple[str, ...] = ()  # for a name at a login: what is counted and blocked, which may differ from `text`

    def __str__(self) -> str:
        return self.name or self.text or "everyone"


def target_of(who: object, scope: Scope | None) -> Target:
    if isinstance(who, Target):
        return who
    if who is EVERYONE:
        return Target(Kind.EVERYONE, "")
    if hasattr(who, "is_authenticated"):
        # Whoever is logging in is not a user yet.
        if scope and scope.spelling:
            return Target(Kind.IDENTITY, scope.spelling(who), accounts=scope.accounts(who))
        return user_target(who)
    text = "" if who is None else str(getattr(who, "pk", who))
    if is_like_an_address(text):
        return network_target(text)
    if scope is None:
        raise ValueError("That is not a user, an address or a network. For an identity, name the scope that counts it.")
    return identity_target(text, scope)


def is_like_an_address(text: str) -> bool:
    return bool(parse_address(text) or _LIKE_AN_ADDRESS.fullmatch(text.strip()))


def user_target(user: Any) -> Target:
    if user.pk is None:
        raise ValueError("The user is anonymous, or has not been saved.")
    name = str(user.get_username()) if hasattr(user, "get_username") else ""
    return Target(Kind.USER, str(user.pk), name[:MAX_TARGET])


def network_target(text: str) -> Target:
    """A lone IPv6 address stands for the network that it is counted as."""
    if text.count(":") > 1 and "[" not in text:
        conf.network("The client", text.strip())  # or a mistyped end would pass for a port
    if address := parse_address(text):
        text = counted_as(address, conf.get_settings().IPV6_PREFIX)
    network = conf.network("The client", text.strip())
    if slip := conf.slip_in(text.strip()):
        raise ValueError(f"{slip} If you mean that, write it that way.")
    first = str(parse_address(str(network.network_address)))
    return Target(
        Kind.NETWORK, first if network.prefixlen == 32 == network.max_prefixlen else f"{first}/{network.prefixlen}"
    )


def networks_around(text: str) -> list[str]:
    """The target of each network that holds this address or network, the narrowest first."""
    network = ipaddress.ip_network(text, strict=False)
    return [network_target(str(network.supernet(new_prefix=size))).text for size in range(network.prefixlen, -1, -1)]


def identity_target(text: str, scope: Scope) -> Target:
    if not text.strip():
        raise ValueError("The identity is empty.")
    if keyed := next(filter(None, (plan_of(throttle).feature(Key) for throttle in scope.throttles)), None):
        text = keyed.identity_named(text)
    if scope.keeps_secrets and not is_chain(text) and (not is_digest(text, scope.name) or _is_login_name(text, scope)):
        return Target(Kind.IDENTITY, (scope.spelling or digest)(text), accounts=scope.accounts(text))
    return Target(Kind.IDENTITY, storable(text))


def is_chain(text: str) -> bool:
    """Whether it is a whole forwarded header, which is counted where no proxies are configured."""
    return "," in text and all(map(is_address, text.split(",")))


def is_digest(text: str, scope: str) -> bool:
    """A name can have a digest's length. All but one digest in 4,000 have a capital, and that one was shown."""
    return bool(_LIKE_A_DIGEST.fullmatch(text)) and (text != text.lower() or figures.has_listed(text, scope))


def _is_login_name(text: str, scope: Scope) -> bool:
    """For a username that looks like a digest. A listed digest stays one, since anyone can sign up under its text."""
    with suppress(ValueError):
        return bool(scope.spelling and user_named(text)) and not figures.has_listed(text, scope.name)
    return False


def targets_of(clients: list[figures.Heavy]) -> list[Target]:
    """Whom each listed identity stands for."""
    user_scopes = {scope.name for scope in known_scopes().values() if scope.counts_users}
    users = users_by_key({client.identity for client in clients if client.scope in user_scopes})
    found = []
    for client in clients:
        target = Target(Kind.IDENTITY, client.identity)
        if client.scope in user_scopes and client.identity in users:
            target = user_target(users[client.identity])
        elif is_address(client.identity):
            with suppress(ValueError):  # a prefix that is too long
                target = network_target(client.identity)
        found.append(target)
    return found


def user_named(name: str) -> Any:
    users: Any = get_user_model()._default_manager  # noqa: SLF001 - public, despite its name
    with suppress(ObjectDoesNotExist, ValidationError, ValueError):
        return users.get_by_natural_key(name)
    raise ValueError(f"There is no user named {name!r}.")


def login_names_of(target: Target) -> list[tuple[str, str]]:
    """The scopes and identities under which a user's logins are counted."""
    who = users_by_key([target.text]).get(target.text, target.name)
    return [(scope.name, name) for scope in known_scopes().values() for name in scope.login_names(who)]


def users_by_key(keys: Iterable[str]) -> dict[str, Any]:
    """The users that exist, by the text of their primary keys."""
    if not apps.is_installed("django.contrib.auth"):
        return {}
    model: Any = get_user_model()
    field, valid = model._meta.pk, []  # noqa: SLF001
    for key in keys:
        with suppress(ValidationError):
            value = field.clean(key, None)
            if not isinstance(value, int) or value.bit_length() < 64:  # Django 4.2 lets SQLite overflow
                valid.append(value)
    return {str(user.pk): user for user in model._default_manager.filter(pk__in=valid)}  # noqa: SLF001
