"""A class in SITE_THROTTLES has counted the request already, so a view that lists it must not charge it again."""

from __future__ import annotations

from ..pipeline.headers import is_whole_request
from ..pipeline.records import Claim, Plan
from ..pipeline.settle import note_response_of
from ..pipeline.throttle import Throttle
from .skipping import Skipping


class CountedBySite(Skipping):
    """The middleware leaves the site's claims in the exchange's notes, under this class."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return bool(plan.settings.SITE_THROTTLES)

    def skips(self, claim: Claim) -> bool:
        if is_whole_request(claim.view):  # a call of `charge` is meant, whatever has been counted before
            return False
        throttle, counted = claim.throttle, claim.exchange.notes.get(CountedBySite, ())
        if any(each.unsettled for each in counted):  # the site's claims have no view that could tell them the response
            note_response_of(claim.exchange, claim.view)
        return any(type(each.throttle) is type(throttle) and each.scope == throttle.scope for each in counted)
