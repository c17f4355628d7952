"""Several throttles as one: all are charged or none."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf

from .. import decorators
from ..decision import CHARGE, PEEK, Decision, Entry, Mode, summarise
from .base import BaseThrottle, SimpleRateThrottle
from .claim import Claim
from .classes import BurstRateThrottle, ScopedRateThrottle, SustainedRateThrottle
from .options import ATTRIBUTES

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

_HANDED_DOWN = (*ATTRIBUTES, "cache", "timer", "THROTTLE_RATES")
_handed_down = attrgetter(*_HANDED_DOWN)
_OUR_CHECKS = (SimpleRateThrottle.allow_request, ScopedRateThrottle.allow_request)


class CombinedThrottle(BaseThrottle):
    """Set `throttles`. Any other attribute set here, such as `methods`, holds for every member."""

    throttles: Sequence[type[drf.BaseThrottle]] = ()

    algorithm: Any = None
    cost: Any = None
    methods: Any = None
    headers: Any = None
    shadow: Any = None
    ban_for: Any = None
    on_store_error: Any = None
    counted_statuses: Any = None
    before_auth: Any = None
    cache: Any = None
    timer: Any = None
    THROTTLE_RATES: Any = None

    _ours: Sequence[SimpleRateThrottle] = ()
    _refusers: Sequence[Any] = ()

    def allow_request(self, request: Request, view: APIView) -> bool:
        if decorators.in_use:
            decorators.apply_options(view, getattr(request, "method", ""))
        members = self._members()
        if hasattr(type(request), "is_before_auth"):
            members = list(filter(wants_before_auth, members))
        ours, claims, loners, shadows = [], [], [], []
        for member in members:
            member.__init__()
            if not isinstance(member, SimpleRateThrottle):
                loners.append(member)
            elif member.shadow:
                shadows.append(member)
            else:
                ours.append(member)
                if type(member).allow_request not in _OUR_CHECKS or member._records_itself():
                    loners.insert(0, member)  # before the foreign ones, which cannot be refunded
                elif member._bind(request, view) and isinstance(claim := member._claim(request, view), Claim):
                    claims.append(claim)
        self._ours = ours
        admitted = False
        try:
            self._refusers = refusers = _charge(claims)
            for member in loners:
                # After a refusal, ask only those whose charge can be taken back, to learn their wait.
                refundable = member in ours and not member._records_itself()
                if (refundable or not refusers) and not member.allow_request(request, view):
                    refusers.append(member)
            admitted = not refusers
        finally:
            if not admitted:
                for member in ours:
                    if member._claimed:
                        member._claimed.give_back()
                        member._claimed.publish()
        if admitted:
            for member in shadows:
                member.allow_request(request, view)
        return admitted

    @property
    def decision(self) -> Decision | None:
        decisions = [member.decision for member in self._ours if member.decision is not None]
        return summarise(decisions) if decisions else None

    def wait(self) -> float | None:
        """Until all would pass; None if one of ours never can."""
        waits = [(member.wait(), getattr(member, "decision", None)) for member in self._refusers]
        if any(wait is None and isinstance(decision, Decision) for wait, decision in waits):
            return None
        return max((wait for wait, _ in waits if wait is not None), default=None)

    def _members(self) -> list[Any]:
        """Instances with the handed-down attributes set. Their `__init__` has not run."""
        classes, values = self.throttles, _handed_down(self)
        if not classes or not isinstance(classes, (list, tuple)):
            raise self._bad_members()
        shared = {}
        if values.count(None) < len(values):
            shared = {name: value for name, value in zip(_HANDED_DOWN, values, strict=True) if value is not None}
        members = []
        for cls in classes:
            if not isinstance(cls, type):
                raise self._bad_members()
            member: Any = object.__new__(cls)
            if shared and isinstance(member, (SimpleRateThrottle, CombinedThrottle)):
                vars(member).update(shared)
            elif shared and (lost := [name for name in ("methods", "shadow", "before_auth") if shared.get(name)]):
                raise ImproperlyConfigured(f"{type(self).__name__}.{lost[0]} cannot apply to {cls.__name__}.")
            if type(member).allow_request is CombinedThrottle.allow_request:
                member.__init__()
                members += member._members()
            else:
                members.append(member)
        return members

    def _bad_members(self) -> ImproperlyConfigured:
        return ImproperlyConfigured(f"{type(self).__name__}.throttles must be a list of throttle classes.")


class BurstSustainedRateThrottle(CombinedThrottle):
    throttles = (BurstRateThrottle, SustainedRateThrottle)


def wants_before_auth(throttle: Any) -> bool:
    if isinstance(throttle, CombinedThrottle):
        return any(map(wants_before_auth, throttle._members()))
    return isinstance(throttle, SimpleRateThrottle) and bool(throttle.before_auth)


def _charge(claims: list[Claim]) -> list[Any]:
    """Ask for all the claims in as few calls as their stores allow. Return the throttles that refuse."""
    while True:
        admitted = True
        for batch in _batches(claims):
            admitted = _ask(batch, CHARGE if admitted else PEEK) and admitted
        if admitted:
            for claim in claims:
                claim.conclude(claim.decisions)
            return []
        refused = [claim for claim in claims if not all(claim.decisions)]
        claims = [claim for claim in claims if claim not in refused]
        refusers = [claim.throttle for claim in refused if not claim.conclude(claim.decisions)]
        for claim in claims:
            if refusers:
                claim.conclude(claim.decisions)
            else:  # every throttle_failure() waved it through, so the others must still count it
                claim.give_back()
        if refusers:
            return refusers


def _batches(claims: list[Claim]) -> list[list[Claim]]:
    batches: list[list[Claim]] = []
    for claim in claims:
        for batch in batches:
            if all(map(claim.can_share_call, batch)):
                batch.append(claim)
                break
        else:
            batches.append([claim])
    return batches


def _ask(batch: list[Claim], mode: Mode) -> bool:
    first = batch[0]
    entries: list[Entry] = []
    for claim in batch:
        entries += claim.entries
        if not claim.options.deny_cache:  # one that may not be answered from memory decides for all
            first = claim
    decisions = first.store.apply(mode, entries, first.now)
    start = 0
    for claim in batch:
        claim.decisions = decisions[start : start + len(claim.entries)]
        start += len(claim.entries)
    return all(decisions)
