"""`alert_at`: announcing, once per period, that a client has used a share of its longest limit."""

from __future__ import annotations

from typing import Any, NamedTuple

from .. import conf, signals
from ..engine.algorithms import ALGORITHMS, BLOCK, CALENDAR
from ..engine.decision import Decision
from ..engine.records import CHARGE, STORE, Answer, Entry, Group
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan, claim_of
from ..pipeline.report import event_of
from ..pipeline.settle import outside_transaction
from ..pipeline.throttle import Throttle
from ..stores.memory import MemoryStore

DAY_MS = 86_400_000

# What this process knows has been announced, so that a flood of refusals does not keep asking the store.
_announced = MemoryStore(capacity=10_000)


def _read_shares(name: str, value: object) -> tuple[float, ...]:
    return tuple(sorted(set(conf.each(_read_share)(name, value))))


def _read_share(name: str, value: object) -> float:
    if not isinstance(value, (int, float)) or isinstance(value, bool) or not 0 < value <= 1:
        raise ValueError(f"{name} must be a share of the limit, above 0 and at most 1, not {value!r}")
    return float(value)


class _Watched(NamedTuple):
    longest: Answer  # refunds and debts keep its `used` up to date
    used_before: int
    markers: dict[float, Entry]  # by share


class Alerts(Feature):
    options = {"alert_at": _read_shares}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.shares: tuple[float, ...] = plan.options["alert_at"]

    def describe(self) -> str:
        return "alerts at " + ", ".join(f"{share * 100:g}%" for share in self.shares)

    def on_answers(self, claim: Claim) -> None:
        """Note where the longest limit stood before this request. A refusal by that limit reaches every share."""
        longest = max(claim.answers, key=_length)
        if claim.exchange.peeking or longest.source is not STORE or _length(longest) < _longest_in_combination(claim):
            return
        # Named now, while the request's tenant is set.
        markers = {share: claim.store.pin(_marker(longest, share)) for share in self.shares}
        if longest.retry:
            for share, marker in markers.items():
                _announce(claim, longest, share, marker)
        else:
            charged = 0 if longest.stamp is None else longest.entry.cost - longest.refunded
            claim.notes[_Watched] = _Watched(longest, longest.used - charged, markers)

    def on_final(self, claim: Claim) -> None:
        """Announce the shares that the charge crossed, if they are still reached.

        That holds for a refunded charge too, since the requests that came while it was in flight saw no crossing.
        """
        if _Watched not in claim.notes:
            return
        longest, used_before, markers = claim.notes.pop(_Watched)
        debt = max(claim.cost - longest.entry.cost, 0)
        for share, marker in markers.items():
            level = round(share * longest.entry.rule.burst, 6)  # 0.7 * 10 is a little over 7
            if min(used_before, longest.used - debt) < level <= longest.used:
                _announce(claim, longest, share, marker)


def _length(answer: Answer) -> int:
    return answer.entry.rule.rate.expire


def _combination(claim: Claim) -> Any:
    """The `CombinedThrottle` whose `alert_at` this is, or None if it is the class's own."""
    combination = getattr(claim.throttle, "drf_throttles_combination", None)
    return combination if getattr(combination, "alert_at", None) is getattr(claim.throttle, "alert_at", ...) else None


def _longest_in_combination(claim: Claim) -> int:
    """A combination's `alert_at` watches only the longest of all its members' limits."""
    combination = _combination(claim)
    claims = filter(None, map(claim_of, combination.drf_throttles_sharing)) if combination else ()
    return max((_length(answer) for member in claims for answer in member.answers), default=0)


def _announce(claim: Claim, answer: Answer, share: float, marker: Entry) -> None:
    if _is_first(claim, answer, marker):
        event = event_of(claim, "threshold", Decision(answer, claim.scope), share)
        sender = type(_combination(claim) or claim.throttle)
        outside_transaction(claim, lambda: signals.threshold_reached.send_robust(sender, event=event))


def _marker(answer: Answer, share: float) -> Entry:
    """What says that the share has been announced. It lasts until the period ends."""
    entry, rule = answer.entry, answer.entry.rule
    length = rule.period // 1000
    if rule.algorithm is CALENDAR:
        length = answer.reset // 1000 + DAY_MS  # and a day more, for a worker whose clock lags
    elif rule.algorithm is ALGORITHMS["fixed_window"]:
        length = (rule.period - answer.now % rule.period) // 1000
    return Entry(f"A{rule.tag}:{rule.start}:{rule.burst}:{share}:{entry.key}", entry.owner, BLOCK, 1, max(length, 1))


def _is_first(claim: Claim, answer: Answer, marker: Entry) -> bool:
    """Whether this call set the marker."""
    if not claim.store.per_process:
        memo = Entry(f"{claim.store.label}{answer.entry.name}{marker.key}", "", BLOCK, 1, marker.cost)
        ((known,),) = _announced.apply(CHARGE, [Group([memo], claim.policy)], answer.now)
        if known.retry and answer.retry:
            return False
    (marked,) = claim.ask(CHARGE, [marker])
    return marked.stamp is not None and marked.source is STORE
