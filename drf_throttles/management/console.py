"""The subcommands that need the console: `block`, `exempt`, `set-rate`, `lift`, `overrides`, `top` and `why`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.apps import apps

from ..conf import get_settings
from ..console import figures, history, layers, overrides, refusals
from ..console.models import Kind, Override, database
from ..console.scopes import scope_named
from ..console.targets import EVERYONE, target_of, targets_of, user_named
from ..engine.rates import Rate
from ..features.overrides import Action
from .text import Report, columns

_ACTIONS = {"block": Action.BLOCK, "exempt": Action.EXEMPT, "set-rate": Action.RATE}
_TAKES = {
    **dict.fromkeys(_ACTIONS, ("user", "span", "reason")),
    "lift": ("user", "only"),
    "overrides": (),
    "top": ("span",),
    "why": ("user", "span"),
}
_FLAGS = {"span": "--for", **{name: f"--{name}" for name in ("user", "reason", "only", "since", "until", "reference")}}


def report(action: str, words: list[str], options: Mapping[str, Any]) -> Report:
    for name, flag in _FLAGS.items():
        if options[name] is not None and name not in _TAKES[action]:
            raise ValueError(f"{action} takes no {flag}.")
    words += [] if options["rate"] is None else [options["rate"]]
    scope, span = options["in_scope"], _span(options["span"])
    if action in ("overrides", "top"):
        if words:
            raise ValueError(f"Usage: throttles {action} [--scope SCOPE] [--json]")
        return _top(scope, span, options["top"]) if action == "top" else _in_force(scope)

    rate = " RATE --scope SCOPE" if action == "set-rate" else " [--scope SCOPE]"
    if len(words) != (options["user"] is None) + (action == "set-rate"):
        raise ValueError(f"Usage: throttles {action} ADDRESS|NETWORK|IDENTITY|everyone|--user NAME{rate}")
    who = _who(words.pop(0), scope) if options["user"] is None else user_named(options["user"])
    if action == "why":
        return _why(who, scope, span)
    if action == "lift":
        lifted = overrides.lift_as(history.COMMAND_LINE, who, scope, options["only"])
        lines = [f"Lifted: {_plain(old)}" for old in lifted]
        return Report(list(map(_as_json, lifted)), lines or ["Nothing to lift."])
    new = overrides.draft(_ACTIONS[action], who, scope, span, options["reason"] or "", *words)
    replaced = layers.put(new, history.COMMAND_LINE)
    warnings = [f"Replaced: {_plain(old.in_full)}" for old in replaced]
    return Report(_as_json(new), [f"Saved: {_plain(new)}, {new.end}"], warnings)


def _who(word: str, scope: str | None) -> object:
    if word == "everyone":
        return EVERYONE
    user = None
    if apps.is_installed("django.contrib.auth") and not word.isdigit():
        with suppress(ValueError):
            user = user_named(word)
    if user and str(user.pk) != word and (scope is None or scope_named(scope).counts_users):
        raise ValueError(f"To name a user, write --user {word}.")
    return word


def _span(text: str | None) -> timedelta | None:
    if text is None:
        return None
    with suppress(ValueError):
        rate = Rate.parse(f"1/{text}")
        if not rate.calendar and "burst" not in text:
            return timedelta(milliseconds=rate.expire)
    raise ValueError(f"--for must be a length of time, such as 30m, 1h or 7d, not {text!r}.")


def _as_json(override: Override) -> dict[str, object]:
    return {
        "action": override.action,
        "kind": override.kind,
        "target": override.target,
        "user": override.name if override.kind == Kind.USER else None,
        "scope": override.scope or None,
        "rate": override.rate or None,
        "expires": override.expires and override.expires.astimezone().isoformat(),
        "reason": override.reason,
    }


def _in_force(scope: str | None) -> Report:
    rows = list(Override.objects.using(database()).in_force().order_by("pk"))
    if scope is not None:
        scope_named(scope)
        rows = [row for row in rows if row.scope in ("", scope)]
    lines = columns([(_plain(row), row.end, _plain(row.reason)) for row in rows])
    return Report(list(map(_as_json, rows)), lines or ["No overrides are in force."])


def _plain(value: object) -> str:
    """Nothing that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def _require_clients() -> None:
    if not get_settings().TOP_CLIENTS:
        raise ValueError("Clients are not recorded, since DRF_THROTTLES['TOP_CLIENTS'] is False.")


def _why(who: object, scope: str | None, span: timedelta | None) -> Report:
    _require_clients()
    seconds = refusals.KEPT if span is None else int(span.total_seconds())
    if seconds > refusals.KEPT:
        raise ValueError("Refusals are kept for 7 days.")
    record = refusals.record_of(target_of(who, None if scope is None else scope_named(scope)), scope, seconds)
    rows = [(line.when, line.scope, line.cause, line.refused, line.limit, line.route) for line in record.lines]
    lines = columns([("Minute", "Scope", "Cause", "Refused", "Limit", "Route"), *rows]) if rows else []
    listed = [{**line._asdict(), "minute": line.minute.astimezone().isoformat()} for line in record.lines]
    return Report(
        {"refusals": listed, "omitted": record.omitted},
        [*(lines or ["No refusal is recorded in that time."]), *filter(None, [record.warning])],
        [record.caveat] if record.caveat else [],
    )


def _top(scope: str | None, span: timedelta | None, count: int) -> Report:
    _require_clients()
    seconds = figures.HOUR if span is None else int(span.total_seconds())
    if seconds > figures.DAY:
        raise ValueError("Figures are kept for 24 hours.")
    data: dict[str, list[dict[str, object]]] = {}
    lines = []
    found = figures.top(seconds, count, scope)
    for title, clients in zip(("Heaviest", "Most refused"), found, strict=True):
        named = list(zip(clients, targets_of(clients), strict=True))
        data[title.lower().replace(" ", "_")] = [{**each._asdict(), "user": who.name or None} for each, who in named]
        rows = [
            (f"user {_plain(who.name)}" if who.name else each.identity, each.scope, each.requests, each.refused)
            for each, who in named
        ]
        lines += ["", *columns([(title, "Scope", "Requests", "Refused"), *rows])] if rows else []
    if not lines and scope is not None:
        scope_named(scope)
    return Report(data, lines[1:] or ["No figures yet. Each server process adds its own every 10 seconds."])
