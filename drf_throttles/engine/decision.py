"""`Decision`: the face that users see of a store's answers."""

from __future__ import annotations

from collections.abc import Sequence

from .algorithms import BLOCK, LOG, Rule
from .rates import MAX_COUNT, Rate
from .records import LOCAL, MICROS, NEVER, POLICY, Answer, Billed, Entry, uncounted, urgency


class Decision:
    """The answer to one request. It is true when the request is allowed.

    With several limits, it describes the one closest to refusing.

    Attributes:
        scope: The throttle's scope; None from a `Limiter`.
    """

    __slots__ = ("_answer", "_limits", "_receipt", "scope")

    def __init__(
        self, answer: Answer, scope: str | None = None, limits: Sequence[Decision] = (), receipt: object = None
    ) -> None:
        self._answer = answer
        self.scope = scope
        self._limits = limits  # empty, unless this speaks for several
        self._receipt = receipt  # what a limiter needs in order to refund it

    @property
    def allowed(self) -> bool:
        """Whether the request had room."""
        return not self._answer.retry

    @property
    def limit(self) -> int:
        """The most that `remaining` can be: the limit, or a bucket's burst."""
        return self._answer.entry.rule.burst

    @property
    def remaining(self) -> int:
        """The units that are left."""
        return self._answer.remaining

    @property
    def used(self) -> int:
        """The units in use. With debt, that is more than `limit`."""
        return self._answer.used

    @property
    def credits(self) -> int | None:
        """The prepaid units that are left. None unless a limit is in the ledger."""
        billed = self._billed()
        return billed.credits if billed else None

    @property
    def overage(self) -> int | None:
        """The units used in this period beyond the plan and credits. None unless a limit is in the ledger."""
        billed = self._billed()
        return billed.overage if billed else None

    def _billed(self) -> Billed | None:
        """Credits and overage belong to the longest such limit."""
        answers = [answer for answer in map(answer_of, self.limits) if isinstance(answer, Billed)]
        return max(answers, key=lambda answer: answer.entry.rule.period, default=None)

    @property
    def rate(self) -> Rate:
        """The `Rate` of the limit."""
        return self._answer.entry.rule.rate

    @property
    def reset_after(self) -> float:
        """Seconds until `remaining` next grows."""
        return self._answer.reset / MICROS

    @property
    def retry_after(self) -> float | None:
        """Seconds until the same request would pass; None if it never can."""
        return None if self._answer.retry == NEVER else self._answer.retry / MICROS

    @property
    def limits(self) -> tuple[Decision, ...]:
        """One decision per limit, in the order written."""
        return tuple(self._limits) or (self,)

    @property
    def degraded(self) -> bool:
        """Whether the fallback or an outage policy answered, in place of the store."""
        return any(answer_of(limit).source in (LOCAL, POLICY) for limit in self.limits)

    def __bool__(self) -> bool:
        return not self._answer.retry

    def __repr__(self) -> str:
        return (
            f"Decision(allowed={self.allowed}, limit={self.limit}, remaining={self.remaining}, "
            f"reset_after={self.reset_after}, retry_after={self.retry_after})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        # A copy holds no key and no stamp, so a charge cannot be refunded twice.
        old = self._answer
        entry = Entry("", "", old.entry.rule, 0, 0)
        answer = type(old)(entry, old.used, old.reset, old.retry, old.now, None, old.source)
        answer.follow(old)  # for any credits and overage
        return Decision, (answer, self.scope, self._limits)


# Functions rather than attributes, which users would take for part of the interface.
def answer_of(decision: Decision) -> Answer:
    return decision._answer  # noqa: SLF001


def receipt_of(decision: Decision) -> object:
    return decision._receipt  # noqa: SLF001


def summarise(limits: Sequence[Decision], receipt: object = None) -> Decision:
    """One decision that speaks for any number of limits, by the one closest to refusing."""
    if not limits:
        return Decision(uncounted(Entry("", "", Rule(LOG, MAX_COUNT, 0, MAX_COUNT), 0, 0), 0))
    first = min(limits, key=lambda limit: urgency(answer_of(limit)))
    limits = [limit for limit in limits if answer_of(limit).entry.rule is not BLOCK]  # a pause is not a limit
    return Decision(answer_of(first), first.scope, limits, receipt)


def decision_of(answers: Sequence[Answer], scope: str | None = None, receipt: object = None) -> Decision:
    if len(answers) == 1:
        return Decision(answers[0], scope, (), receipt)
    return summarise([Decision(answer, scope, (), receipt) for answer in answers], receipt)
