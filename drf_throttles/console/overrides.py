"""Block a client, exempt it or give it another rate, in every process and without a deploy.

`who` is a user, an address or a network, `EVERYONE` or, with a scope, the identity that the scope's class counts.
`expires` is a time or a length of time. An override with an end leaves one that lasts longer to hold again afterwards.
Bad input raises a ValueError.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

from ..features.overrides import Action
from . import history, layers
from .models import Kind, Override, as_stored, changing, database, now
from .scopes import Scope, checked_rate, known_scopes, scope_named
from .targets import EVERYONE, Target, is_chain, target_of

__all__ = ["EVERYONE", "block", "exempt", "lift", "set_rate"]

Expiry = datetime | timedelta | None


def block(who: object, *, scope: str | None = None, expires: Expiry = None, reason: str = "") -> Override:
    """Refuse a client's requests: with a 429 if the block ends, and otherwise with a 403.

    Args:
        who: A user, an address or a network, `EVERYONE` or, with a scope, the identity that its class counts.
        scope: The one scope in which it holds. By default, all.
        expires: When it ends, as a datetime or a timedelta. By default, never.
        reason: A note for other operators.

    Returns:
        The saved override.
    """
    return _saved(draft(Action.BLOCK, who, scope, expires, reason))


def exempt(who: object, *, scope: str | None = None, expires: Expiry = None, reason: str = "") -> Override:
    """Stop counting a client's requests, and return the saved override.

    `who`, `expires` and `reason` are as for `block`. With no `scope`, it holds in all but the login guard's.
    """
    return _saved(draft(Action.EXEMPT, who, scope, expires, reason))


def set_rate(who: object, rate: str, *, scope: str, expires: Expiry = None, reason: str = "") -> Override:
    """Replace the whole rate of `scope` with `rate`, such as "500/min", for one client. Return the saved override.

    `who`, `expires` and `reason` are as for `block`.
    """
    return _saved(draft(Action.RATE, who, scope, expires, reason, rate))


def lift(who: object, *, scope: str | None = None, only: str | None = None) -> list[Override]:
    """Remove and return the overrides of `who`: all, those in `scope`, or `only` a "block", "exempt" or "rate"."""
    return lift_as(history.PYTHON, who, scope, only)


def _saved(new: Override) -> Override:
    layers.put(new, history.PYTHON)
    return new


def lift_as(actor: str, who: object, scope: str | None, only: str | None) -> list[Override]:
    action = None if only is None else Action(only).value
    try:
        found = None if scope is None else scope_named(scope)
    except ValueError:
        if not Override.objects.using(database()).filter(scope=scope).exists():
            raise
        found = Scope(str(scope), [])  # the project has since dropped it
    places = [(target_of(who, found), scope)]
    if scope is None and hasattr(who, "is_authenticated"):  # at a login, a user goes by their account's name
        places += [(target_of(who, each), each.name) for each in known_scopes().values() if each.spelling]
    lifted: list[Override] = []
    for target, within in places:
        with changing(target.kind, target.text):
            stored = layers.stored_for(target.kind, target.text) + layers.blocks_on_accounts(target)
            theirs = [row for row in stored if within in (None, row.scope) and action in (None, row.action)]
            layers.remove(theirs, actor)
        lifted += theirs
    return lifted


class BadInput(ValueError):
    """Says which of a form's fields is wrong."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


@contextmanager
def checking(field: str) -> Iterator[None]:
    """A ValueError inside is this field's fault, unless it names another."""
    try:
        yield
    except BadInput:
        raise
    except ValueError as error:
        raise BadInput(str(error), field) from None


def draft(action: Action, who: object, scope: str | None, expires: Expiry, reason: str, rate: str = "") -> Override:
    """A checked override that has not been saved."""
    with checking("scope"):
        found = None if scope is None else scope_named(scope)
    with checking("target"):
        target = target_of(who, found)
        _check_target(target, action, found)
    if action is Action.RATE:
        if found is None:
            raise BadInput("A rate needs a scope, since it replaces that scope's rate.", "scope")
        with checking("rate"):
            rate = checked_rate(rate, found)
    elif rate:
        raise BadInput("A block or an exemption takes no rate.", "rate")
    if not isinstance(reason, str) or "\0" in reason:
        raise BadInput(f"The reason must be text, not {reason!r}.", "reason")
    with checking("expires"):
        end = _end(expires)
    first, *others = (action is Action.BLOCK and target.accounts) or [target.text]
    new = Override(
        kind=target.kind,
        target=first,
        name=target.name,
        scope=scope or "",
        action=action.value,
        rate=rate,
        expires=end,
        reason=reason,
    )
    new.other_targets = tuple(others)
    return new


def _check_target(target: Target, action: Action, scope: Scope | None) -> None:
    if target.kind == Kind.IDENTITY and scope is None:
        raise BadInput("An identity needs the scope that counts it.", "scope")
    if target.kind == Kind.IDENTITY and action is not Action.BLOCK and is_chain(target.text):
        raise ValueError("Anyone can send that chain of addresses. Set NUM_PROXIES, and name one address.")


def _end(expires: Expiry) -> datetime | None:
    if expires is None:
        return None
    if not isinstance(expires, (datetime, timedelta)):
        raise ValueError(f"expires must be a datetime, a timedelta or None, not {expires!r}.")
    try:
        end = now() + expires if isinstance(expires, timedelta) else as_stored(expires)
        if end.year < 9000:  # a later one may not survive a change of zone
            if end <= now():
                raise ValueError("The end is in the past.")
            return end
    except OverflowError:
        pass
    raise ValueError("The end is too far off. Leave it out, for an override that never ends.")
