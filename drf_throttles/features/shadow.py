"""`shadow`: count and announce as usual, but refuse nothing and send no headers."""

from __future__ import annotations

from collections.abc import Callable

from .. import conf
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.report import announce
from ..pipeline.throttle import Throttle
from .hook_errors import raise_body_error


class Shadow(Feature):
    options = {"shadow": conf.flag}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        plan.enforces, plan.headers = False, ()
        if plan.policy.on_error != "local":  # a limit on trial must not turn an outage into a 503 or a 500
            plan.policy = plan.policy._replace(on_error="allow")

    def describe(self) -> str:
        return "shadow"

    def around_refuse(self, claim: Claim, refuse: Callable[[Claim], bool]) -> bool:
        announce(claim, "shadow_refused")
        raise_body_error(claim)
        return True
