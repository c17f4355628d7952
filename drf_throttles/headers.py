"""Quota headers, over all the throttles of one view."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import quote

from .decision import MICROS, NEVER, Decision, urgency
from .grammar import write_period

X_RATELIMIT, IETF_DRAFT_10 = STYLES = ("x-ratelimit", "ietf-draft-10")

_PRINTABLE = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) not in '"\\')


Quota = tuple[Decision, object, "str | None", Collection[str]]  # with its scope, unit and styles


def publish(view: Any, decisions: Sequence[Decision], scope: object, unit: str | None, styles: Collection[str]) -> None:
    """Add to the view's quotas. DRF copies `view.headers` to the response, refusals included."""
    headers = getattr(view, "headers", None)
    if type(headers) is dict:
        quotas = getattr(view, "_throttle_quotas", None)
        if quotas is None:
            quotas = view._throttle_quotas = {}
        for decision in decisions:
            quotas[decision._entry.key, decision._entry.rule] = decision, scope, unit, styles
        write(view, headers)


def write(view: Any, headers: Any) -> None:
    closest = None
    listed = []
    for quota in getattr(view, "_throttle_quotas", {}).values():
        decision, _, _, styles = quota
        if X_RATELIMIT in styles and (closest is None or urgency(decision) < urgency(closest)):
            closest = decision
        if IETF_DRAFT_10 in styles:
            listed.append(quota)
    if closest is not None:
        headers["X-RateLimit-Limit"] = f"{closest._entry.rule.burst}"
        headers["X-RateLimit-Remaining"] = f"{closest.remaining}"
        headers["X-RateLimit-Reset"] = f"{-((-closest._now - closest._reset) // MICROS)}"
    if listed:
        headers["RateLimit-Policy"], headers["RateLimit"] = _ietf(listed)


def _ietf(quotas: list[Quota]) -> tuple[str, str]:
    wait = max(decision._retry for decision, *_ in quotas)
    scopes = [scope for _, scope, *_ in quotas]
    policies: dict[str, str] = {}
    states = []
    for decision, scope, unit, _ in quotas:
        rule = decision._entry.rule
        name = quote(str(scope or "default")[:100], _PRINTABLE, errors="replace")
        if scopes.count(scope) > 1:
            name += f"-{write_period(rule.period // 1000)}"
        if name in policies:
            name += f"-{len(policies)}"
        policies[name] = f'"{name}";q={rule.limit}' + (f';qu="{unit}"' if unit else "")
        if rule.period % MICROS == 0 and unit != "concurrent-requests":  # `w` is in whole seconds
            policies[name] += f";w={rule.period // MICROS}"
        state = f'"{name}";r={decision.remaining}'
        # Retry-After may not come before any `t`, so a limit that is not in the way leaves it out.
        if wait in (0, NEVER) or decision._reset <= wait:
            state += f";t={-(-decision._reset // MICROS)}"
        states.append(state)
    return ", ".join(policies.values()), ", ".join(states)
