"""A class with its own `throttle_success`, which in DRF is what records a request.

    class Double(UserRateThrottle):
        def throttle_success(self):
            self.history.insert(0, self.now)
            return super().throttle_success()

The request is charged atomically first, as for any class. We then watch what the method saves, and correct the charge.
"""

from __future__ import annotations

from collections.abc import Callable

from ..engine.records import REFUND, STORE, refunds
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.settle import follow, give_back
from ..pipeline.throttle import Throttle
from .drf_list import read_drf_list
from .history import History, history_of


class OwnSuccess(Feature):
    watched_methods = ("throttle_success",)

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return throttle.drf_throttles_overrides("throttle_success")

    def around_admit(self, claim: Claim, admit: Callable[[Claim], bool]) -> bool:
        if claim.all_or_none is not None and claim.answers[0].stamp is None:
            return True  # it had room, but was not charged, because a claim that it falls with refuses the request
        history = history_of(claim)
        history.prepaid = True
        try:
            return admit(claim) and claim.throttle.throttle_success()
        finally:
            if history.prepaid:
                _look_for_unseen_save(claim, history)
            if history.prepaid:  # it has recorded nothing, so in DRF the request would not count
                history.prepaid = False
                give_back(claim)
            claim.notes[OwnSuccess] = history.debts.copy()

    def on_final(self, claim: Claim) -> None:
        """Where the request's own charge has been given back, so is the debt that the method added."""
        own = claim.answers[0]
        if own.refunded == own.entry.cost:
            for answer in claim.notes.pop(OwnSuccess, ()):
                if entries := refunds([answer]):
                    follow([claim], claim, claim.ask(REFUND, entries))


def _look_for_unseen_save(claim: Claim, history: History) -> None:
    """It may have saved its list through Django's own `cache` object, which we cannot watch."""
    saved = read_drf_list(claim) if history.source is STORE else None
    if saved and history.shown is not None and history.has_unsaved_edits:
        history.save(history.shown)  # not `saved`, which a concurrent request may have overwritten
    elif saved and claim.throttle.now in saved:
        history.prepaid = False
