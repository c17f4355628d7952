"""Quota headers, over all the throttles of one view."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any
from urllib.parse import quote

from django.http.response import HttpResponseBase, ResponseHeaders

from ..engine.grammar import write_period
from ..engine.records import MICROS, NEVER, POLICY, Answer, urgency
from .claim import Claim
from .conf import IETF_DRAFT_10, X_RATELIMIT

_FAMILIES = (("X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"), ("RateLimit-Policy", "RateLimit"))
_PRINTABLE = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) not in '"\\')


def quota_headers(claims: Iterable[Claim], view: object) -> dict[str, str]:
    closest = None
    listed = []
    for claim in claims:
        styles = claim.plan.headers
        if claim.view is not view or claim.waived or claim.answers[0].source is POLICY:  # no store, so no quota
            continue
        if X_RATELIMIT in styles:
            for answer in claim.answers:
                if closest is None or urgency(answer) < urgency(closest):
                    closest = answer
        if IETF_DRAFT_10 in styles:
            listed.append(claim)
    headers = {}
    if closest is not None:
        headers = {
            "X-RateLimit-Limit": f"{closest.entry.rule.burst}",
            "X-RateLimit-Remaining": f"{closest.remaining}",
            "X-RateLimit-Reset": f"{closest.reset_at}",
        }
    if listed:
        headers["RateLimit-Policy"], headers["RateLimit"] = _ietf(listed)
    return headers


def publish(claims: Iterable[Claim], view: Any) -> None:
    """Put them in `view.headers`, which DRF copies to the response, refusals included."""
    headers = getattr(view, "headers", None)
    if type(headers) is not dict:
        return
    earlier = getattr(view, "drf_throttles_headers", None)
    if type(earlier) is dict:
        for name, value in earlier.items():
            if headers.get(name) == value:
                del headers[name]
    elif hasattr(view, "finalize_response"):
        view.finalize_response = partial(_finalize, view, view.finalize_response)
    view.drf_throttles_headers = quota = quota_headers(claims, view)
    headers.update(quota)


def _finalize(view: Any, finalize: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """DRF would overwrite the response's own headers with ours, and a page cache would replay ours to others."""
    response = args[1] if len(args) > 1 else kwargs.get("response")
    quota = view.drf_throttles_headers
    if quota and isinstance(response, HttpResponseBase):
        for name in _taken(response):
            if name in quota and view.headers.get(name) == quota[name]:
                del view.headers[name]
    response = finalize(*args, **kwargs)
    if quota and isinstance(response, HttpResponseBase):
        _mark(response, quota)
    return response


def write(response: HttpResponseBase, quota: Mapping[str, str]) -> None:
    """Set them on a response, except where it has its own."""
    taken = _taken(response)
    quota = {name: value for name, value in quota.items() if name not in taken}
    for name, value in quota.items():
        response[name] = value
    _mark(response, quota)


def _taken(response: HttpResponseBase) -> list[str]:
    """The names of each family in which the response has a header that is not ours."""
    ours = getattr(response.headers, "ours", {})
    present = {name.lower(): value for name, value in response.items()}
    taken: list[str] = []
    for family in _FAMILIES:
        for name in family:
            if name.lower() in present and present[name.lower()] != ours.get(name):
                taken += family
    return taken


class _Unshared(ResponseHeaders):
    """Leaves one client's quota out of a pickle, which is how Django's page cache keeps a response."""

    ours: Mapping[str, str]

    def __reduce__(self) -> tuple[object, ...]:
        return ResponseHeaders, ({name: value for name, value in self.items() if self.ours.get(name) != value},)


def _mark(response: HttpResponseBase, quota: Mapping[str, str]) -> None:
    headers: Any = response.headers
    if type(headers) is ResponseHeaders:
        headers.__class__, headers.ours = _Unshared, quota  # type: ignore[attr-defined]
    elif type(headers) is _Unshared:
        headers.ours = {**headers.ours, **quota}


def _ietf(claims: list[Claim]) -> tuple[str, str]:
    quotas: dict[object, tuple[Answer, Claim]] = {  # classes may share a counter
        (answer.entry.key, answer.entry.rule.tag, answer.entry.rule.limit): (answer, claim)
        for claim in claims
        for answer in claim.answers
    }
    wait = max(answer.retry for answer, _ in quotas.values())
    scopes = [claim.scope for _, claim in quotas.values()]
    policies: dict[str, str] = {}
    states = []
    for answer, claim in quotas.values():
        rule, unit = answer.entry.rule, claim.plan.meter.unit
        name = quote(str(claim.scope or "default")[:100], _PRINTABLE, errors="replace")
        if scopes.count(claim.scope) > 1:
            name += f"-{rule.rate.calendar.unit if rule.rate.calendar else write_period(rule.period // 1000)}"
        if name in policies:
            name += f"-{len(policies)}"
        policies[name] = f'"{name}";q={rule.limit}' + (f';qu="{unit}"' if unit else "")
        if rule.period % MICROS == 0 and not claim.plan.meter.holds_slot:  # `w` is in whole seconds
            policies[name] += f";w={rule.period // MICROS}"
        state = f'"{name}";r={answer.remaining}'
        # Retry-After may not come before any `t`, so a limit that is not in the way leaves it out.
        if wait in (0, NEVER) or answer.reset <= wait:
            state += f";t={-(-answer.reset // MICROS)}"
        states.append(state)
    return ", ".join(policies.values()), ", ".join(states)
