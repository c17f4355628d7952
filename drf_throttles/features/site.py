"""A class in SITE_THROTTLES has counted the request already, so a view that lists it must not charge it again."""

from __future__ import annotations

from ..pipeline.headers import is_whole_request
from ..pipeline.records import Claim, Plan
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
        return any(type(each.throttle) is type(throttle) and each.scope == throttle.scope for each in counted)
