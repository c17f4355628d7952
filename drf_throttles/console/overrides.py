"""Block a client, exempt it or give it another rate, in every process and without a deploy.

`who` is a user, an address or a network, `EVERYONE` or, with a scope, the identity that the scope's class counts.
Bad input raises a ValueError.
"""

from __future__ import annotations

from datetime import datetime, timedelta

from ..features.overrides import Action
from .models import Kind, Override, as_stored, changing, database, now
from .scopes import Scope, checked_rate, known_scopes, scope_named
from .targets import EVERYONE, Target, is_chain, target_of

__all__ = ["EVERYONE", "block", "exempt", "lift", "set_rate"]

Expiry = datetime | timedelta | None


def block(who: object, *, scope: str | None = None, expires: Expiry = None, reason: str = "") -> Override:
    """Refuse their requests: with a 429 if the block ends, and otherwise with a 403."""
    return put(draft(Action.BLOCK, who, scope, expires, reason))


def exempt(who: object, *, scope: str | None = None, expires: Expiry = None, reason: str = "") -> Override:
    """Stop counting their requests. With no scope, that holds in all but the login guard's."""
    return put(draft(Action.EXEMPT, who, scope, expires, reason))


def set_rate(who: object, rate: str, *, scope: str, expires: Expiry = None, reason: str = "") -> Override:
    """Replace the scope's whole rate for them."""
    return put(draft(Action.RATE, who, scope, expires, reason, rate))


def lift(who: object, *, scope: str | None = None, only: str | None = None) -> list[Override]:
    """Remove and return their overrides: all, or those set in `scope`, or `only` a "block", "exempt" or "rate"."""
    rows = Override.objects.using(database())
    if only is not None:
        rows = rows.filter(action=Action(only).value)
    if scope is not None:
        rows = rows.filter(scope=scope)
    try:
        found = None if scope is None else scope_named(scope)
    except ValueError:
        if not rows.exists():
            raise
        found = Scope(str(scope), [])  # the project has since dropped it
    places = [(target_of(who, found), rows)]
    if scope is None and hasattr(who, "is_authenticated"):  # at a login, a user goes by their account's name
        by_name = [each for each in known_scopes().values() if each.spelling]
        places += [(target_of(who, each), rows.filter(scope=each.name)) for each in by_name]
    lifted: list[Override] = []
    for target, among in places:
        with changing(target.kind, target.text):
            theirs = list(among.filter(kind=target.kind, target=target.text))
            among.filter(pk__in=[row.pk for row in theirs]).delete()
        lifted += theirs
    return lifted


def draft(action: Action, who: object, scope: str | None, expires: Expiry, reason: str, rate: str = "") -> Override:
    """A checked override that has not been saved."""
    found = None if scope is None else scope_named(scope)
    target = target_of(who, found)
    _check_target(target, action, found)
    if action is Action.RATE:
        if found is None:
            raise ValueError("A rate needs a scope, since it replaces that scope's rate.")
        rate = checked_rate(rate, found)
    elif rate:
        raise ValueError("A block or an exemption takes no rate.")
    if not isinstance(reason, str) or "\0" in reason:
        raise ValueError(f"The reason must be text, not {reason!r}.")
    return Override(
        kind=target.kind,
        target=target.text,
        name=target.name,
        scope=scope or "",
        action=action.value,
        rate=rate,
        expires=_end(expires),
        reason=reason,
    )


def put(new: Override) -> Override:
    """Save it in place of its like. A block has a place of its own, so a customer's rate outlasts it."""
    rows = Override.objects.using(database()).filter(kind=new.kind, target=new.target, scope=new.scope)
    rows = (rows.filter if new.action == Action.BLOCK.value else rows.exclude)(action=Action.BLOCK.value)
    with changing(new.kind, new.target):
        new.pk = new.pk or rows.values_list("pk", flat=True).first()  # which keeps its history
        rows.exclude(pk=new.pk).delete()
        new.save(using=database())
    return new


def _check_target(target: Target, action: Action, scope: Scope | None) -> None:
    if target.kind == Kind.IDENTITY and scope is None:
        raise ValueError("An identity needs the scope that counts it.")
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
