"""Saving and removing overrides. One client may have several in a scope, each lying over those that last longer.

A new override replaces only what it outlasts. So of the layers in force, the newest is the one that ends first.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy

from ..features.overrides import Action
from . import history
from .models import Override, changing, database
from .targets import Target


def stored_for(kind: str, target: str) -> list[Override]:
    """Compared here too, since MySQL and MariaDB ignore case, accents and trailing spaces."""
    rows = Override.objects.using(database()).filter(kind=kind, target=target).order_by("pk")
    return [row for row in rows if row.target == target]


def blocks_on_accounts(target: Target) -> list[Override]:
    """Those on a login's other names. An exemption or a rate there may be another person's."""
    rows = [row for account in target.accounts if account != target.text for row in stored_for(target.kind, account)]
    return [row for row in rows if row.action == Action.BLOCK.value]


def outlasted_by(new: Override) -> list[Override]:
    """What saving it would replace. Blocks have layers of their own, so a customer's rate outlives a block."""
    rows = stored_for(new.kind, new.target)
    if any(row.pk == new.pk and _place(row) == _place(new) and row.expires == new.expires for row in rows):
        return []  # an edit that leaves it where it lies
    return [row for row in rows if row.pk != new.pk and _place(row) == _place(new) and _outlasts(new, row)]


def copies_of(new: Override) -> Iterator[Override]:
    """A block on a user's logins is saved once more for each of their other names."""
    for target in new.other_targets:
        twin = copy(new)
        twin.pk, twin.target, twin.other_targets = None, target, ()
        yield twin


def _place(override: Override) -> tuple[str, bool]:
    return override.scope, override.action == Action.BLOCK.value


def _outlasts(new: Override, old: Override) -> bool:
    return new.expires is None or (old.expires is not None and old.expires <= new.expires)


def put(new: Override, actor: str) -> list[Override]:
    """Save a new or an edited override, and return those in force that it has replaced."""
    with changing(new.kind, new.target):
        rows = Override.objects.using(database())
        before, outlasted = rows.filter(pk=new.pk).first(), outlasted_by(new)
        replaced = [old for old in outlasted if not old.has_ended]
        for old in replaced:
            history.note(actor, f"Replaced: {old}.", old.terms)
        if before:
            history.note(actor, f"Edited: {new}.", f"{new.terms}\nIt was: {before.in_full}")
        else:
            history.note(actor, f"Saved: {new}.", new.terms)
        if new.pk is None and outlasted:
            new.pk = outlasted[0].pk  # which keeps its history in the admin
        rows.filter(pk__in=[old.pk for old in outlasted if old.pk != new.pk]).delete()
        new.save(using=database())
        for twin in copies_of(new):
            replaced += put(twin, actor)
    return replaced


def remove(overrides: Iterable[Override], actor: str) -> None:
    for old in overrides:
        with changing(old.kind, old.target):
            if Override.objects.using(database()).filter(pk=old.pk).delete()[0]:
                history.note(actor, f"Lifted: {old}.", old.terms)
