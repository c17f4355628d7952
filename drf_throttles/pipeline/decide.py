"""The decide step: give each claim its answers, from one call per store."""

from __future__ import annotations

from collections.abc import Sequence

from rest_framework import throttling as drf

from ..engine.records import CHARGE, PEEK, Answer, Group, Mode, admitted
from .records import REFUSED, WHOLE_REQUEST, Claim

_ALWAYS_REFUSES = drf.SimpleRateThrottle.throttle_failure


def decide(claims: Sequence[Claim], mode: Mode) -> None:
    """A store charges each group all or none. A claim is a group, unless it is joined with others."""
    groups: Sequence[Claim | _Joined] = claims
    for claim in claims:
        if claim.all_or_none is not None:
            groups = _join(claims)
            break
    while groups:
        first, call, later = groups[0], [], []
        for group in groups:
            if group is first or _fits_one_call(first, group):
                call.append(group)
            else:
                later.append(group)
        is_spared = first.store.is_costly and mode is CHARGE and _is_refused(claims)
        for answers in first.store.apply(PEEK if is_spared else mode, call, first.now):
            call.pop(0).answers = answers
        groups = later


def _fits_one_call(one: Claim | _Joined, other: Claim | _Joined) -> bool:
    """A call has one store and one clock reading."""
    return one.store is other.store and (one.now == other.now or one.throttle.timer == other.throttle.timer)


def _is_refused(claims: Sequence[Claim]) -> bool:
    """Whether the request is sure to be refused: by an earlier store call, or by a class that DRF has already asked."""
    if any(not admitted(claim.answers) and not _may_be_waived(claim) for claim in claims):
        return True
    view, exchange = claims[0].view, claims[0].exchange
    refusers = [claim.throttle for claim in exchange.claims if claim.view is view and claim.verdict is REFUSED]
    # Only a class in the view's list. A view that asks one by hand may go on whatever the answer.
    listed = getattr(view, "throttle_classes", ()) if refusers else ()
    return any(type(getattr(each, "drf_throttles_combination", each)) in listed for each in refusers)


def _join(claims: Sequence[Claim]) -> list[Claim | _Joined]:
    """Join the claims that fall together. That only saves a refund: what cannot join is given back after a refusal."""
    groups: list[Claim | _Joined] = []
    for claim in sorted(claims, key=_charging_order):
        if claim.all_or_none is None or _may_be_waived(claim):
            groups.append(claim)
        elif joined := next((each for each in groups if isinstance(each, _Joined) and each.can_take(claim)), None):
            joined.take(claim)
        else:
            groups.append(_Joined(claim))
    return groups


def _charging_order(claim: Claim) -> tuple[bool, bool, bool]:
    """A claim that falls with the whole request goes after each one whose refusal is certain, and before the rest."""
    return claim.store.is_costly, _may_be_waived(claim), claim.all_or_none is WHOLE_REQUEST


def _may_be_waived(claim: Claim) -> bool:
    """Whether the request may be served though this claim has no room. The others must then still be charged."""
    return not claim.plan.enforces or getattr(claim.throttle.throttle_failure, "__func__", None) is not _ALWAYS_REFUSES


class _Joined(Group):
    """Claims that go to a store as one group."""

    def __init__(self, first: Claim) -> None:
        # A store does not charge a group that yields if it has refused an earlier group of the call.
        super().__init__(first.entries, first.policy, yields=first.all_or_none is WHOLE_REQUEST)
        self.claims = [first]
        self.store, self.now, self.throttle = first.store, first.now, first.throttle

    def can_take(self, claim: Claim) -> bool:
        # A store reads all of a group's counters before it writes any, so a group cannot charge one counter twice.
        counters = set(map(self.claims[0].counter, self.entries))
        return (
            claim.all_or_none is self.claims[0].all_or_none
            and _fits_one_call(self, claim)
            and claim.policy.on_error == self.policy.on_error
            and counters.isdisjoint(map(claim.counter, claim.entries))
        )

    def take(self, claim: Claim) -> None:
        self.claims.append(claim)
        self.entries = [*self.entries, *claim.entries]
        self.policy = min(self.policy, claim.policy)  # the shorter `deny_cache` holds for all

    def _hand_out(self, answers: Sequence[Answer]) -> None:
        for claim in self.claims:
            size = len(claim.entries)
            claim.answers, answers = answers[:size], answers[size:]

    answers = property(fset=_hand_out)
