"""The exceptions that callers may catch."""

from __future__ import annotations

from .decision import Decision


class RateLimitExceeded(Exception):
    """A wait would outlast its timeout, or the cost can never fit.

    Args:
        decision: The refusal, which is kept as an attribute. Its `retry_after` says how long the wait would be.
    """

    def __init__(self, decision: Decision) -> None:
        wait = decision.retry_after
        super().__init__(
            "The cost can never fit the limit." if wait is None else f"Rate limit exceeded; retry in {wait:.3f} s."
        )
        self.decision = decision

    def __reduce__(self) -> tuple[object, ...]:
        # Task queues pickle the exceptions of failed jobs.
        return type(self), (self.decision,)


class StoreUnavailable(Exception):
    """The store cannot be reached, and the outage policy is "raise"."""


def missing_extra(feature: str, extra: str) -> ImportError:
    return ImportError(f"{feature} needs the {extra!r} extra: install drf-throttles[{extra}].")
