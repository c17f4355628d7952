"""Quota headers, over all the throttles of one view."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from django.http.response import HttpResponseBase, ResponseHeaders

from ..conf import IETF_DRAFT_10, X_RATELIMIT
from ..engine.grammar import write_period
from ..engine.records import MICROS, NEVER, POLICY, Answer, closest_of
from .records import REFUSED, WAIVED, Claim, distinct_limits

_FAMILIES = (("X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"), ("RateLimit-Policy", "RateLimit"))
_LOWER_CASE = frozenset(name.lower() for family in _FAMILIES for name in family)
_PRINTABLE = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) not in '"\\')


def quota_headers(claims: Sequence[Claim], view: object) -> dict[str, str]:
    """The X-RateLimit headers describe the limit closest to refusing. The IETF's fields list every limit."""
    answers: list[Answer] = []
    listed = []
    for claim in claims:
        styles = claim.plan.headers
        is_shown = styles and (claim.view is view or is_whole_request(claim.view))
        if is_shown and claim.verdict is WAIVED:
            # A limit that never refuses still tells its quota, but not in a refusal, whose wait it would misstate.
            is_shown = not claim.plan.enforces and all(other.verdict is not REFUSED for other in claims)
        # An outage policy answers without a store, so it knows no quota.
        if is_shown and claim.answers[0].source is not POLICY:
            if X_RATELIMIT in styles:
                answers += claim.answers
            if IETF_DRAFT_10 in styles:
                listed.append(claim)
    headers = {}
    if answers:
        closest = closest_of(answers)
        headers = {
            "X-RateLimit-Limit": f"{closest.entry.rule.burst}",
            "X-RateLimit-Remaining": f"{closest.remaining}",
            "X-RateLimit-Reset": f"{closest.reset_at}",
        }
    if listed:
        headers["RateLimit-Policy"], headers["RateLimit"] = _ietf(listed)
    return headers


def is_whole_request(view: object) -> bool:
    """Whether this stands for a limit that belongs to no view, and so shows in the headers of each."""
    return hasattr(type(view), "drf_throttles_whole_request")


def publish(claims: Sequence[Claim], view: Any) -> None:
    """Put the quota in `view.headers`, in place of any earlier one. DRF copies those to the response, even a 429."""
    headers = getattr(view, "headers", None)
    if type(headers) is not dict:
        return
    quota = quota_headers(claims, view)
    finalizer = getattr(view, "drf_throttles_finalizer", None)
    if type(finalizer) is _Finalizer:
        for name, value in finalizer.quota.items():
            if headers.get(name) == value:
                del headers[name]
        finalizer.quota = quota
    elif quota:
        view.finalize_response = view.drf_throttles_finalizer = _Finalizer(view, quota)
    headers.update(quota)


class _Finalizer:
    """Wraps one view instance's `finalize_response`.

    Without it, DRF would overwrite the response's own quota headers, and a page cache would replay ours to others.
    """

    __slots__ = ("finalize_response", "quota", "view")

    def __init__(self, view: Any, quota: dict[str, str]) -> None:
        self.view = view
        self.finalize_response: Any = getattr(view, "finalize_response", None)
        self.quota = quota

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        response, headers = args[1] if len(args) > 1 else kwargs.get("response"), self.view.headers
        if isinstance(response, HttpResponseBase):
            for name in _set_by_view(response):
                if name in self.quota and headers.get(name) == self.quota[name]:
                    del headers[name]
        response = self.finalize_response(*args, **kwargs)
        if isinstance(response, HttpResponseBase):
            _keep_out_of_caches(response, self.quota)
        return response


def write(response: HttpResponseBase, quota: Mapping[str, str]) -> None:
    """Set them on a response, except where it has its own."""
    taken = _set_by_view(response)
    quota = {name: value for name, value in quota.items() if name not in taken}
    for name, value in quota.items():
        response[name] = value
    _keep_out_of_caches(response, quota)


def _set_by_view(response: HttpResponseBase) -> list[str]:
    """The names of each family in which the response has a header that is not ours."""
    # Django's own dict of lower-case names is several times quicker to search than the mapping around it.
    if _LOWER_CASE.isdisjoint(getattr(response.headers, "_store", _LOWER_CASE)):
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


def _keep_out_of_caches(response: HttpResponseBase, quota: Mapping[str, str]) -> None:
    headers: Any = response.headers
    if type(headers) is ResponseHeaders:
        headers.__class__, headers.ours = _Unshared, quota  # type: ignore[attr-defined]
    elif type(headers) is _Unshared:
        headers.ours = {**headers.ours, **quota}


def _ietf(claims: list[Claim]) -> tuple[str, str]:
    """The values of RateLimit-Policy and RateLimit."""
    limits = distinct_limits(claims)
    wait = max(answer.retry for _, answer in limits)
    policies: dict[str, str] = {}
    states = []
    for name, (claim, answer) in zip(_names_of(limits), limits, strict=True):
        rule, unit = answer.entry.rule, claim.plan.meter.unit
        policies[name] = f'"{name}";q={rule.limit}' + (f';qu="{unit}"' if unit else "")
        if rule.period % MICROS == 0 and not claim.plan.meter.holds_slot:  # `w` is in whole seconds
            policies[name] += f";w={rule.period // MICROS}"
        state = f'"{name}";r={answer.remaining}'
        # Retry-After may not come before any `t`, so a limit that is not in the way leaves it out.
        if wait in (0, NEVER) or answer.reset <= wait:
            state += f";t={-(-answer.reset // MICROS)}"
        states.append(state)
    return ", ".join(policies.values()), ", ".join(states)


def _names_of(limits: list[tuple[Claim, Answer]]) -> list[str]:
    """A policy is named after its scope, with its period where the scope has several limits."""
    scopes = [claim.scope for claim, _ in limits]
    names: list[str] = []
    for claim, answer in limits:
        rule = answer.entry.rule
        name = quote(str(claim.scope or "default")[:100], _PRINTABLE, errors="replace")
        if scopes.count(claim.scope) > 1:
            name += f"-{rule.rate.calendar.unit if rule.rate.calendar else write_period(rule.period // 1000)}"
        names.append(f"{name}-{len(names)}" if name in names else name)
    return names


def policy_names(claims: Iterable[Claim]) -> dict[int, str]:
    """What RateLimit-Policy calls each limit that it lists, by the `id` of the limit's answer."""
    listed = [
        claim
        for claim in claims
        if IETF_DRAFT_10 in claim.plan.headers and claim.verdict is not WAIVED and claim.answers[0].source is not POLICY
    ]
    names: dict[int, str] = {}
    for view in [claim.view for claim in listed]:  # each view has headers of its own
        limits = distinct_limits(claim for claim in listed if claim.view is view or is_whole_request(claim.view))
        names.update(zip((id(answer) for _, answer in limits), _names_of(limits), strict=True))
    return names
