"""Quota headers, over all the throttles of one view."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

from django.http.response import HttpResponseBase, ResponseHeaders

from ..engine.grammar import write_period
from ..engine.records import MICROS, NEVER, POLICY, Answer, is_closer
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
                if closest is None or is_closer(answer, closest):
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
    finish: Any = getattr(view, "drf_throttles_finish", None)
    if type(finish) is _Finish:
        for name, value in finish.quota.items():
            if headers.get(name) == value:
                del headers[name]
    else:
        finish = _Finish()
        finish.view, finish.finalize = view, getattr(view, "finalize_response", None)
        view.finalize_response = view.drf_throttles_finish = finish
    finish.quota = quota = quota_headers(claims, view)
    headers.update(quota)


class _Finish:
    """Stands in for one view's `finalize_response`.

    DRF would overwrite the response's own headers with ours, and a page cache would replay ours to others.
    """

    __slots__ = ("finalize", "quota", "view")
    finalize: Any
    quota: dict[str, str]
    view: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        response, headers = args[1] if len(args) > 1 else kwargs.get("response"), self.view.headers
        if self.quota and isinstance(response, HttpResponseBase):
            for name in _taken(response):
                if name in self.quota and headers.get(name) == self.quota[name]:
                    del headers[name]
        response = self.finalize(*args, **kwargs)
        if self.quota and isinstance(response, HttpResponseBase):
            _mark(response, self.quota)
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
    if "ratelimit" not in " ".join(response.headers).lower():
        return []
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
