"""The subcommands that need the ledger: `export` and `grant`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timezone
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ObjectDoesNotExist
from django.utils.dateparse import parse_datetime

from ..engine.addresses import parse_address
from ..ledger import export
from ..ledger.credits import add_credits, amount_in, credits_of
from ..ledger.naming import account_shown_as, classes_in, counts_users, user_by_key
from ..pipeline.identity import is_address
from .text import Report

_TAKES = {"export": ("since", "until"), "grant": ("user", "reference")}
_FLAGS = ("since", "until", "user", "reference", "rate", "key", "reason")
_GRANT_USAGE = "Usage: throttles grant IDENTITY|--user NAME AMOUNT [--scope SCOPE] [--reference TEXT]"


def report(action: str, words: list[str], options: Mapping[str, Any]) -> Report:
    for flag in _FLAGS:
        if options[flag] is not None and flag not in _TAKES[action]:
            raise ValueError(f"{action} takes no --{flag}.")
    return _export(words, options) if action == "export" else _grant(words, options)


def _export(words: list[str], options: Mapping[str, Any]) -> Report:
    if words:
        raise ValueError("Usage: throttles export [--scope SCOPE] [--since DATE] [--until DATE] [--json]")
    scope, since, until = options["in_scope"], _time("--since", options["since"]), _time("--until", options["until"])
    if scope is not None:
        classes_in(scope)
    if since and until and until <= since:
        raise ValueError("--until must be later than --since.")
    found = export.periods(scope, since, until)
    found.exists()  # so that a missing table is reported before anything is printed
    write = export.as_json if options["as_json"] else export.as_csv
    return Report(None, [], stream=write(export.rows(found, scope)))


def _time(flag: str, text: str | None) -> datetime | None:
    """In UTC unless it says otherwise, as calendar periods are."""
    if text is None:
        return None
    with suppress(ValueError):
        if (time := parse_datetime(text)) and 1 < time.year < 9999:
            return time if time.tzinfo else time.replace(tzinfo=timezone.utc)
    raise ValueError(f"{flag} must be a date such as 2026-03-01, or a time such as 2026-03-01T00:00+01:00.")


def _grant(words: list[str], options: Mapping[str, Any]) -> Report:
    name, scope = options["user"], options["in_scope"] or "quota"
    if len(words) != (2 if name is None else 1):
        raise ValueError(_GRANT_USAGE)
    amount = amount_in(words[-1])
    account = account_shown_as(_client(words[0], scope) if name is None else _user_named(name), scope)
    is_new = add_credits(account, amount, options["reference"])
    left = credits_of(account)
    done = f"Granted {amount} credits to" if is_new else "That reference was used before. Nothing was granted to"
    data = {"scope": scope, "identity": account.label, "granted": amount if is_new else 0, "balance": left}
    return Report(data, [f"{done} {account.label} in {scope}. The balance is {left}."])


def _client(word: str, scope: str) -> object:
    """A grant cannot be taken back, so a name or a mistyped key must not open an account that nobody has."""
    if not counts_users(scope) or parse_address(word) or is_address(word):
        return word
    if user := user_by_key(word):
        return user
    raise ValueError(f"No user has the primary key {word!r}. To give a user's name, write --user NAME.")


def _user_named(name: str) -> object:
    users: Any = get_user_model()._default_manager  # noqa: SLF001 - public, despite its name
    with suppress(ObjectDoesNotExist):
        return users.get_by_natural_key(name)
    raise ValueError(f"There is no user named {name!r}.")
