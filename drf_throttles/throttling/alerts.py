"""`alert_at`: announcing, once per period, that a client has used a share of its longest limit."""

from __future__ import annotations

from .. import signals
from ..engine.algorithms import ALGORITHMS, BLOCK, CALENDAR
from ..engine.decision import Decision
from ..engine.records import CHARGE, STORE, Answer, Entry, Group
from ..stores.memory import MemoryStore
from .claim import Claim

DAY_MS = 86_400_000

# What this process knows has been announced, so that a flood of refusals does not keep asking the store.
_announced = MemoryStore(capacity=10_000)


def alert(claim: Claim, charged: int) -> None:
    """Announce the shares that `charged` units, or a refusal, have just reached."""
    answer = max(claim.answers, key=lambda answer: answer.entry.rule.period)
    limit = answer.entry.rule.burst
    if answer.source is not STORE or not (answer.retry or answer.stamp is not None or charged > answer.entry.cost):
        return
    for share in claim.plan.alert_at:
        level = round(share * limit, 6)  # 0.7 * 10 is a little over 7
        if (answer.retry or answer.used - charged < level <= answer.used) and _is_first(claim, answer, share):
            event = claim.event("threshold", Decision(answer, claim.scope), share)
            signals.threshold_reached.send_robust(type(claim.throttle), event=event)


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
