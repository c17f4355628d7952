from drf_throttles import AnonRateThrottle, ConcurrencyThrottle


class LoginThrottle(AnonRateThrottle):
    scope = "login"
    before_auth = True
    counted_statuses = [400, 401, 403]
    ban_for = 300


class ReportThrottle(ConcurrencyThrottle):
    max_in_flight = 2
    lease = 30
