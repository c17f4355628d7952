"""`testing.override_rates`, which also replaces a `rate` that a class sets for itself."""

from __future__ import annotations

from collections.abc import Callable

from ..limiter.sandbox import sandbox
from ..pipeline.feature import Feature
from ..pipeline.rates import use_rate
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle


class RatesInTests(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return bool(sandbox.rates)

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        scope = claim.throttle.scope
        if scope and scope in sandbox.rates:
            sandbox.scopes_seen.add(scope)
            use_rate(claim.throttle, sandbox.rates[scope])
        return find_key(claim)
