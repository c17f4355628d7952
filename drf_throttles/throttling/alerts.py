"""`alert_at`: announcing, once per period, that a client has used a share of its longest limit."""

from __future__ import annotations

from collections.abc import Iterable

from .. import signals
from ..engine.algorithms import ALGORITHMS, BLOCK, CALENDAR
from ..engine.decision import Decision
from ..engine.records import CHARGE, STORE, Answer, Entry, Group
from ..stores.memory import MemoryStore
from .claim import Claim

DAY_MS = 86_400_000

# What this process knows has been announced, so that a flood of refusals does not keep asking the store.
_announced = MemoryStore(capacity=10_000)


def watch(claim: Claim, others: Iterable[Claim]) -> None:
    """Note where the longest limit stood before this request. A refusal by it reaches every share."""
    answer = max(claim.answers, key=_length)
    rivals = [other for other in others if other.party is claim.party] if _is_combined(claim) else []
    if answer.source is not STORE or any(_length(each) > _length(answer) for r in rivals for each in r.answers):
        return
    if answer.retry:
        for share in claim.plan.alert_at:
            _announce(claim, answer, share)
    else:
        claim.watched = answer, answer.used - (0 if answer.stamp is None else answer.entry.cost - answer.refunded)


def alert(claim: Claim, debt: int = 0) -> None:
    """The charge is final: announce the shares that it crossed, if they are still reached.

    That holds for a refunded charge too, since the requests that came while it was in flight saw no crossing.
    """
    if claim.watched is None:
        return
    (answer, before), claim.watched = claim.watched, None
    for share in claim.plan.alert_at:
        level = round(share * answer.entry.rule.burst, 6)  # 0.7 * 10 is a little over 7
        if min(before, answer.used - debt) < level <= answer.used:
            _announce(claim, answer, share)


def _length(answer: Answer) -> int:
    return answer.entry.rule.rate.expire


def _is_combined(claim: Claim) -> bool:
    """Whether `alert_at` is a combination's, which then watches the longest of all its members' limits."""
    return getattr(claim.party, "alert_at", None) is claim.throttle.alert_at


def _announce(claim: Claim, answer: Answer, share: float) -> None:
    if _is_first(claim, answer, share):
        event = claim.event("threshold", Decision(answer, claim.scope), share)
        signals.threshold_reached.send_robust(type(claim.party if _is_combined(claim) else claim.throttle), event=event)


def _is_first(claim: Claim, answer: Answer, share: float) -> bool:
    """Whether this call set the share's marker, which lasts until the period ends."""
    entry, rule = answer.entry, answer.entry.rule
    length = rule.period // 1000
    if rule.algorithm is CALENDAR:
        length = answer.reset // 1000 + DAY_MS  # and a day more, for a worker whose clock lags
    elif rule.algorithm is ALGORITHMS["fixed_window"]:
        length = (rule.period - answer.now % rule.period) // 1000
    marker = Entry(f"A{rule.tag}:{rule.start}:{rule.burst}:{share}:{entry.key}", entry.owner, BLOCK, 1, max(length, 1))
    if not claim.store.per_process:
        memo = Entry(f"{claim.store.label}{entry.name}{marker.key}", "", BLOCK, 1, marker.cost)
        ((known,),) = _announced.apply(CHARGE, [Group([memo], claim.policy)], answer.now)
        if known.retry and answer.retry:
            return False
    (marked,) = claim.ask(CHARGE, [marker])
    return marked.stamp is not None and marked.source is STORE
