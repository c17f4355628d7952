"""The decide step: give each claim its answers, from one call per store."""

from __future__ import annotations

from collections.abc import Sequence

from rest_framework import throttling as drf

from ..engine.records import Group, Mode
from .records import WHOLE_REQUEST, Claim

_ALWAYS_REFUSES = drf.SimpleRateThrottle.throttle_failure


def decide(claims: Sequence[Claim], mode: Mode) -> None:
    for call in _store_calls(claims):
        first, answers = call[0], []
        for found in first.store.apply(mode, _groups(call), first.now):
            answers += found
        for claim in call:
            size = len(claim.entries)
            claim.answers, answers = answers[:size], answers[size:]


def _store_calls(claims: Sequence[Claim]) -> list[list[Claim]]:
    """The claims that can go in one call, which has one store and one clock reading."""
    for claim in claims:
        if claim.all_or_none is WHOLE_REQUEST:
            claims = sorted(claims, key=_charging_order)
            break
    calls: list[list[Claim]] = []
    for claim in claims:
        for call in calls:
            first = call[0]
            if claim.store is first.store and (claim.now == first.now or claim.throttle.timer == first.throttle.timer):
                call.append(claim)
                break
        else:
            calls.append([claim])
    return calls


def _charging_order(claim: Claim) -> tuple[bool, bool]:
    """A claim that falls with the whole request goes after each one whose refusal is certain, and before the rest."""
    return _may_be_waived(claim), claim.all_or_none is WHOLE_REQUEST


def _may_be_waived(claim: Claim) -> bool:
    """Whether the request may be served though this claim has no room. The others must then still be charged."""
    return not claim.plan.enforces or getattr(claim.throttle.throttle_failure, "__func__", None) is not _ALWAYS_REFUSES


def _groups(call: Sequence[Claim]) -> list[Group]:
    """A store charges a group all or none, so claims that fall together go as one group where they can.

    That only saves a refund. What could not join is charged by itself, and given back after a refusal.
    """
    groups: list[Group] = []
    joined: list[Claim] = []  # the claims of the last group, while it can take more
    for claim in call:
        if claim.all_or_none is None or _may_be_waived(claim):
            groups.append(claim)
            joined = []
        elif joined and _can_join(claim, joined):
            groups[-1].entries = [*groups[-1].entries, *claim.entries]
            groups[-1].policy = min(groups[-1].policy, claim.policy)  # they differ only in `deny_cache`
            joined.append(claim)
        else:
            groups.append(Group(claim.entries, claim.policy, yields=claim.all_or_none is WHOLE_REQUEST))
            joined = [claim]
    return groups


def _can_join(claim: Claim, others: Sequence[Claim]) -> bool:
    # A store reads all of a group's counters before it writes any, so a group cannot charge one counter twice.
    counters = {other.counter(entry) for other in others for entry in other.entries}
    return (
        claim.all_or_none is others[0].all_or_none
        and claim.policy.on_error == others[0].policy.on_error
        and counters.isdisjoint(map(claim.counter, claim.entries))
    )
