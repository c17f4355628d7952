"""`ban_for`: a refusal that outlasts the limit's own."""

from __future__ import annotations

from collections.abc import Sequence

from ..engine.records import CHARGE, LOCAL, NEVER, POLICY, STORE, Answer, Barred, Entry
from .claim import Claim


def start_ban(claim: Claim) -> None:
    """Start one if this refusal earns it."""
    *limits, ban = claim.answers
    # A cost that can never fit, or a busy store, is no sign of abuse.
    wait = max((answer.retry for answer in limits if answer.source in (STORE, LOCAL)), default=0)
    if ban.retry or wait <= 0:
        return
    # A ban that ended before the limit allowed again would start anew at the next retry.
    wait_ms = -(-wait // 1000)
    if needs_failures(claim):
        *kept, _ = claim.ask(CHARGE, [*failures(claim, 0, 0), _refusal_mark(claim, wait_ms)])
        if all(answer.remaining >= claim.entries[0].need for answer in kept):
            return
    claim.answers = [*limits, *claim.ask(CHARGE, [ban.entry.asking(1, max(claim.plan.ban_ms, wait_ms))])]


def count_failure(claim: Claim, cost: int) -> None:
    """Note a charge that was kept. If it fills a limit that refused someone while it was in flight, ban now."""
    *kept, mark = claim.ask(CHARGE, [*failures(claim, 0, cost), _refusal_mark(claim, 0)])
    if mark.used and (waits := [answer.reset for answer in kept if not answer.remaining]):
        claim.ask(CHARGE, [claim.entries[-1].asking(1, max(claim.plan.ban_ms, -(-max(waits) // 1000)))])


def _refusal_mark(claim: Claim, ms: int) -> Entry:
    ban = claim.entries[-1]
    return Entry(f"F{ban.key}", ban.owner, ban.rule, 0, ms)


def all_entries(claim: Claim) -> list[Entry]:
    """Everything that is stored about this claim's client, for a reset."""
    return [*claim.entries, *([*failures(claim, 0, 0), _refusal_mark(claim, 0)] if needs_failures(claim) else ())]


def needs_failures(claim: Claim) -> bool:
    """Whether the limit may be full of charges in flight, which will be refunded and so earn no ban."""
    plan = claim.plan
    return bool(plan.ban_ms) and plan.settles and not plan.meter.holds_slot


def failures(claim: Claim, need: int, cost: int) -> list[Entry]:
    """Twins of the claim's counters, which hold only the charges that were kept."""
    return [Entry(f"F{entry.key}", entry.owner, entry.rule, need, cost) for entry in claim.entries[:-1]]


def fold_ban(limits: Sequence[Answer], ban: Answer) -> list[Answer]:
    """The limits' answers, each made to refuse for as long as the ban lasts."""
    if ban.remaining:
        return list(limits)
    folded: list[Answer] = []
    for limit in limits:
        reset = max(ban.reset, 0 if limit.remaining else limit.reset)
        retry = NEVER if NEVER in (limit.retry, ban.retry) else max(limit.retry, ban.reset)
        source = POLICY if ban.source is POLICY and not limit.retry else limit.source
        folded.append(Barred(limit.entry, limit.used, reset, retry, limit.now, None, source))
    return folded
