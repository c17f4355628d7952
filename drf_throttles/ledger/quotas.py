"""What projects import: `QuotaThrottle`, and prepaid credits."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..pipeline.throttle import Meter
from ..throttling.classes import UserRateThrottle
from .credits import add_credits, credits_of
from .features import with_ledger
from .naming import account_named

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

__all__ = ["QuotaThrottle", "balance", "grant"]


class QuotaThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts per user. Its calendar limits count in the database, and any others in the cache.

    A charge takes from the plan, then from credits, then from overage.
    """

    scope: str | None = "quota"

    drf_throttles_meter = Meter(is_durable=True)
    drf_throttles_features = with_ledger(UserRateThrottle.drf_throttles_features)

    def get_overage(self, request: Request, view: APIView) -> int | None:
        """The units that the client of this `request` to `view` may use beyond plan and credits. None is no cap."""
        return 0


def grant(identity: object, amount: int, *, scope: str = "quota", reference: str | None = None) -> bool:
    """Give `amount` prepaid credits in `scope`, as part of the caller's transaction.

    `identity` is a user, or whatever the class's `get_identity` returns. A `reference`, such as an invoice number, is
    honoured once for each client and scope. Returns whether credits were added. Raises ValueError for a bad amount,
    or a scope that no QuotaThrottle has.
    """
    return add_credits(account_named(identity, scope), amount, reference)


def balance(identity: object, *, scope: str = "quota") -> int:
    """The credits that `identity`, as for `grant`, has left in `scope`. Raises ValueError for an unknown scope."""
    return credits_of(account_named(identity, scope))
