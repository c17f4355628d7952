"""`throttles show` and `throttles reset`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..conf import get_settings
from ..engine.addresses import parse_address
from ..engine.decision import Decision, answer_of
from ..engine.grammar import write_period
from ..engine.records import PEEK, RESET
from ..features.overrides import installed_console
from ..inspection import operations, routes
from ..inspection.class_code import is_custom
from ..inspection.description import SWITCHED_OFF, Description, amount_in_words, describe, shared_notes
from ..pipeline.identity import is_short_number
from ..pipeline.plan import plan_of
from ..stores.base import digest
from ..throttling.base import SimpleRateThrottle
from .text import Report


def report(action: str, words: list[str], options: Mapping[str, Any]) -> Report:
    rate, key = options["rate"], options["key"]
    if options["user"]:
        raise ValueError(f"{action} takes no --user: give the primary key, or for login_account the name.")
    if len(words) != (2 if key is None else 1):
        raise ValueError(f"Usage: throttles {action} SCOPE IDENTITY|--key KEY [--rate RATE] [--json]")
    scope, identity = words[0], words[1] if key is None else None
    throttles = operations.throttles_for(scope, rate)
    described = list(map(describe, throttles))  # before `shadow` is taken off
    warnings = [] if get_settings().ENABLED else [SWITCHED_OFF]
    for throttle in throttles:
        # An answer from this process's memory would mislead.
        throttle.on_store_error, throttle.shadow = "raise", False
        if throttle.drf_throttles_meter.is_durable and routes.store_of(throttle).per_process:
            warnings.append("Only the calendar limits are a running server's: the others are in LocMemCache.")
        elif routes.store_of(throttle).per_process:
            raise ValueError(
                f"Scope {scope!r} is counted in LocMemCache, which is per-process: this command cannot reach "
                "the counters of a running server. Use a shared cache, or restart the server to reset them."
            )
        if key is None and is_custom(type(throttle), "get_cache_key"):
            name = type(throttle).__name__
            warnings.append(f"{name} makes its own keys; this assumes its cache_format. If not, give --key.")
    decisions = operations.apply(PEEK, throttles, identity, key)
    if decisions and all(decision.remaining == decision.limit for decision in decisions):
        warnings.append(f"Nothing is counted for this identity. {_why_nothing(throttles[0], identity, rate)}".strip())
    if action == "reset":
        decisions = operations.apply(RESET, throttles, identity, key)
        warnings += _note_reset(throttles[0], identity or key)
    notes = shared_notes(described)
    title = f"{'Reset ' if action == 'reset' else ''}{identity or key} in {scope}"
    lines = [f"{title} ({'; '.join(notes)}):" if notes else f"{title}:"]
    lines += [f"  {_in_words(decision, described)}" for decision in decisions] or ["  no limit"]
    data = {"scope": scope, "identity": identity or key, "limits": list(map(_as_json, decisions)), "notes": notes}
    return Report(data, lines, warnings)


def _note_reset(throttle: SimpleRateThrottle, name: str) -> list[str]:
    """Put it in the console's history, if there is one. Returns a warning if that fails, since the reset is done."""
    if installed_console() is None:
        return []
    from ..console import history  # late, since it has models

    is_primary_key = is_short_number(name) and not plan_of(throttle).keeps_secrets
    if not is_primary_key and not parse_address(name):  # any other text may be a secret
        name = (throttle.drf_throttles_meter.spelling or digest)(name)
    try:
        history.note(history.COMMAND_LINE, f"Reset {name} in {throttle.scope}.")
    except Exception as error:  # also that of a test which may not use the database
        return [f"The reset is not in the console's history: {error}"]
    return []


def _why_nothing(throttle: SimpleRateThrottle, identity: str | None, rate: str | None) -> str:
    if throttle.drf_throttles_meter.spelling:
        return "Failures from an address that this account has logged in from are not shown, but a reset clears them."
    if identity and not identity.isdigit() and not parse_address(identity):
        return "A user is named by primary key, not by name."
    return "The period in --rate must be the client's own, with any billing date and zone." if rate else ""


def _in_words(decision: Decision, described: list[Description]) -> str:
    meter = described[0].meter
    left = f"{amount_in_words(decision.remaining, meter)} of {amount_in_words(decision.limit, meter)} left"
    period = "at once" if meter.holds_slot else f"per {_period(decision)}"
    refused = "would be refused" if all(each.is_shadow for each in described) else "refused"
    wait = f" for {decision.retry_after:.0f} s" if decision.retry_after and not meter.holds_slot else ""
    return f"{left} {period}, {'allowed' if decision.allowed else refused}{wait}"


def _period(decision: Decision) -> str:
    return str(decision.rate.calendar or write_period(answer_of(decision).entry.rule.period // 1000))


def _as_json(decision: Decision) -> dict[str, Any]:
    fields = ("allowed", "limit", "remaining", "reset_after", "retry_after")
    return {"period": _period(decision), **{field: getattr(decision, field) for field in fields}}
