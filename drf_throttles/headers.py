"""Quota headers, over all the throttles of one view."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

from .decision import MICROS, NEVER, Decision, urgency
from .grammar import write_period

X_RATELIMIT, IETF_DRAFT_10 = STYLES = ("x-ratelimit", "ietf-draft-10")

_PRINTABLE = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) not in '"\\')


class Quota(NamedTuple):
    decision: Decision
    scope: object
    unit: str | None
    styles: Collection[str]


def publish(view: Any, decisions: Sequence[Decision], scope: object, unit: str | None, styles: Collection[str]) -> None:
    """Add to the view's quotas. DRF copies `view.headers` to the response, refusals included."""
    headers = getattr(view, "headers", None)
    if type(headers) is dict:
        quotas = vars(view).setdefault("_throttle_quotas", {})
        for decision in decisions:
            quotas[decision._entry.key, decision._entry.rule.tag] = Quota(decision, scope, unit, styles)
        headers.update(render(view))


def render(view: Any) -> dict[str, str]:
    closest = None
    listed = []
    for quota in getattr(view, "_throttle_quotas", {}).values():
        if X_RATELIMIT in quota.styles and (closest is None or urgency(quota.decision) < urgency(closest)):
            closest = quota.decision
        if IETF_DRAFT_10 in quota.styles:
            listed.append(quota)
    headers = _ietf(listed) if listed else {}
    if closest is not None:
        headers["X-RateLimit-Limit"] = str(closest._entry.rule.burst)
        headers["X-RateLimit-Remaining"] = str(closest.remaining)
        headers["X-RateLimit-Reset"] = str(-((-closest._now - closest._reset) // MICROS))
    return headers


def _ietf(quotas: list[Quota]) -> dict[str, str]:
    wait = max(quota.decision._retry for quota in quotas)
    scopes = [quota.scope for quota in quotas]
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
    return {"RateLimit-Policy": ", ".join(policies.values()), "RateLimit": ", ".join(states)}
