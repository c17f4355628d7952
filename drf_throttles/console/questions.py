"""What the pages ask before they save an override, and what they refuse because it could match nobody."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator, Mapping
from typing import Any

from django.http import HttpRequest

from ..engine.addresses import parse_address
from ..engine.rates import Rate
from ..engine.rules import rates_of, rules_at
from ..features.overrides import Action, override_clock
from ..inspection.description import Description, rates_in_words
from ..pipeline.identity import is_address
from ..stores.base import digest
from . import figures, layers
from .index import claimed_addresses
from .models import Kind, Override
from .scopes import Scope, scope_named
from .standing import overrides_on, overrides_on_counters, present_rates, sharers, standings
from .targets import Target, identity_target, is_chain, users_by_key


def consent_to(questions: list[str], values: Mapping[str, object]) -> str:
    """What a "yes" sends back. It fits only these questions about these values, so it does not carry over to others."""
    return digest(repr([questions, sorted((name, str(value)) for name, value in values.items() if name != "confirm")]))


def questions_about(new: Override, typed: str, request: HttpRequest) -> list[str]:
    """All that saving it would do beyond what it says. `typed` is the client as the operator wrote it."""
    target, scope = Target(new.kind, new.target, new.name), scope_named(new.scope) if new.scope else None
    outlasted = [old for each in (new, *layers.copies_of(new)) for old in layers.outlasted_by(each)]
    found = [f"This replaces: {old.in_full}" for old in outlasted if not old.has_ended]
    if new.kind == Kind.NETWORK and not _is_as_typed(new.target, typed):
        found.append(f"You wrote {typed}, but this is for the whole network {new.target}.")
    if scope and new.kind == Kind.IDENTITY and (others := sharers(target, scope)):
        found.append(f"This holds for {others} in scope {scope.name}.")
    if _shuts_out(new) and _covers_operator(new, scope, request):
        found.append(
            "This covers you, and may keep you from logging in again. If it is the address of your proxy, it covers "
            "everyone. From a shell, `manage.py throttles lift` removes it."
        )
    if new.action != Action.BLOCK.value:
        winners = overrides_on_counters(standings(target, new.scope or None))
        found += [f"This has no effect in {each.scope} while another holds: {each.in_full}" for each in winners]
    if scope and new.rate:
        found += dict.fromkeys(_lost_limits(target, scope, rates_of(new.rate)))
    return found


def _is_as_typed(target: str, typed: str) -> bool:
    network = ipaddress.ip_network(target)
    address, _, prefix = typed.partition("/")
    return parse_address(address) == target.partition("/")[0] and (bool(prefix) or network.num_addresses == 1)


def _shuts_out(override: Override) -> bool:
    return override.action == Action.BLOCK.value or any(not rate.limit for rate in rates_of(override.rate or None))


def _covers_operator(override: Override, scope: Scope | None, request: HttpRequest) -> bool:
    operator: Any = request.user
    if override.kind == Kind.NETWORK:
        network = ipaddress.ip_network(override.target)
        return any(ipaddress.ip_address(address) in network for address in claimed_addresses(request.META))
    if override.kind == Kind.USER:
        return override.target == str(operator.pk)
    if scope and override.kind == Kind.IDENTITY:
        # Before they are logged in, they go by a name that they type.
        typed = [str(name) for name in (operator.get_username(), getattr(operator, "email", "")) if name]
        names = [identity_target(name, scope).text for name in typed] + scope.login_names(operator)
        names += [str(operator.pk)] if scope.counts_users else []
        return scope.counts_everyone or not {override.target, *override.other_targets}.isdisjoint(names)
    return True


def _lost_limits(target: Target, scope: Scope, rates: tuple[Rate, ...]) -> Iterator[str]:
    """A limit lives on only if the new rate has one with the same counter."""
    limits = [limit for standing in standings(target, scope.name) for limit in standing.limits]
    in_force = overrides_on(target, scope.name)
    present = present_rates(scope, limits, in_force)
    if present is None:
        yield (
            f"The present rate in {scope.name} cannot be told from here. Any limit of it that you have not written "
            "again, with the same period and billing date, may be dropped."
        )
        return
    for description in scope.described:
        before, after = _by_counter(description, present), _by_counter(description, rates)
        if description.meter.is_durable and not any(rate.calendar for rate in rates):
            # The ledger keeps the class's own quota under a rate that has only a pace.
            overridden = [rate for each in in_force if each.scope == scope.name for rate in rates_of(each.rate or None)]
            before = {counter: rate for counter, rate in before.items() if not rate.calendar or rate in overridden}
        for old in (rate for counter, rate in before.items() if counter not in after):
            words = rates_in_words([old], description.meter)
            # A class that holds slots has only one limit, so the new one takes its place whatever the period.
            heirs = [rate for rate in after.values() if rate.expire == old.expire or description.meter.holds_slot]
            if heirs:
                heir = rates_in_words(heirs[:1], description.meter)
                moved = ", and its period begins on another date" if old.calendar else ""
                yield f"What was used of {words} is forgotten: the count starts afresh under {heir}{moved}."
            else:
                yield f"The limit {words} is dropped. To keep it, write it too, after a semicolon."


def _by_counter(description: Description, rates: tuple[Rate, ...]) -> dict[str, Rate]:
    return {rule.tag: rule.rate for rule in rules_at(description.rules_for(rates), override_clock())}


def why_unmatched(target: Target, action: Action, scope: Scope) -> str:
    """Why such an override could match nobody, and what to do instead; "" if it can match."""
    if target.kind == Kind.USER and not scope.sees_users and (action is not Action.BLOCK or scope.guards_login):
        return f"Scope {scope.name} counts nobody who is logged in. Choose another scope, or name an address."
    if target.kind != Kind.IDENTITY or figures.has_listed(target.text, scope.name):
        return ""
    if scope.counts_everyone and target.text != identity_target("all", scope).text:
        return f"Scope {scope.name} counts everyone together. Choose the kind “Everyone”, or name a user or an address."
    if scope.counts_users and not is_chain(target.text) and not (scope.sees_users and _is_user_key(target.text)):
        kinds = "“User” for a user's name, or " if scope.sees_users else ""
        return f"Scope {scope.name} counts nobody as “{target.text}”. Choose the kind {kinds}“Address or network”."
    if (parts := scope.users_and_addresses) and not _is_made_of(target.text, parts):
        return (
            f"Scope {scope.name} counts by {' and '.join(parts)}, so nobody as “{target.text}”. "
            "Choose the kind “User” or “Address or network”."
        )
    return ""


def _is_user_key(text: str) -> bool:
    return text in users_by_key([text])  # "07" finds user 7, but is not what is counted


def _is_made_of(identity: str, parts: list[str]) -> bool:
    """Whether it has a user's primary key or an address for each part of such a key."""
    texts = identity.split(",")
    return len(texts) == len(parts) and all(
        is_address(text) or (part == "user" and _is_user_key(text)) for part, text in zip(parts, texts, strict=True)
    )
