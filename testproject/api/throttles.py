from drf_throttles import (
    AnonRateThrottle,
    BurstRateThrottle,
    CombinedThrottle,
    ConcurrencyThrottle,
)
from drf_throttles.ledger import quotas

from .plans import PLANS, subscription_of


class QuotaThrottle(quotas.QuotaThrottle):
    scope = "sustained"
    alert_at = [0.8, 1.0]

    def get_overage(self, request, view):
        return PLANS[subscription_of(request).plan].overage


class PlanThrottle(CombinedThrottle):
    throttles = [BurstRateThrottle, QuotaThrottle]


class LoginThrottle(AnonRateThrottle):
    scope = "login"
    before_auth = True
    counted_statuses = [400, 401, 403]
    ban_for = 300


class ReportThrottle(ConcurrencyThrottle):
    max_in_flight = 2
    lease = 30
