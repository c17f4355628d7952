"""Finding a client, or its overrides, from what an operator types into a search box."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldError, ValidationError

from ..engine.addresses import parse_address
from .models import Kind, Override
from .standing import overrides_on
from .targets import Target, is_like_an_address, network_target, user_named, user_target, users_by_key

SUGGESTED = 5  # users, where several match


def client_for(text: str) -> Target:
    """An address, a network, or a user by name, primary key or email."""
    if is_like_an_address(text):
        return network_target(text)
    with suppress(ValueError):
        return user_target(user_named(text))
    users = list(users_by_key([text]).values()) or _users_like(text)
    if len(users) > 1:
        names = ", ".join(str(user.get_username()) for user in users)
        raise ValueError(f"Several users match “{text[:100]}”, among them {names}. Give one of their names exactly.")
    if not users:
        raise ValueError(f"“{text[:100]}” is not an address, a network, or a user's name, email or primary key.")
    return user_target(users[0])


def _users_like(text: str) -> list[Any]:
    """By name in any case, or else by email."""
    model: Any = get_user_model()
    users = model._default_manager.order_by("pk")  # noqa: SLF001 - public, despite its name
    for field in (model.USERNAME_FIELD, getattr(model, "EMAIL_FIELD", "email")) if text else ():
        with suppress(FieldError, ValidationError, ValueError):  # a model with no email, or whose names are numbers
            if found := list(users.filter(**{f"{field}__iexact": text})[:SUGGESTED]):
                return found
    return []


def overrides_for(text: str, target: Target, scope: str | None = None) -> list[Override]:
    """All in force that apply to the client. A lone IPv6 address also has those that are narrower than its network."""
    if target.kind == Kind.NETWORK and ":" in (address := parse_address(text) or ""):
        target = Target(Kind.NETWORK, f"{address}/128")
    return overrides_on(target, scope)
