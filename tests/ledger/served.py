from drf_throttles.ledger.quotas import QuotaThrottle


class Raced(QuotaThrottle):
    rate = "100/calendar year"

    def get_overage(self, request, view):
        return 30
