from drf_throttles import (
    AnonRateThrottle,
    BurstRateThrottle,
    CombinedThrottle,
    ConcurrencyThrottle,
    SustainedRateThrottle,
)


class QuotaThrottle(SustainedRateThrottle):
    alert_at = [0.8, 1.0]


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
