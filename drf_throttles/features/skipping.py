"""Requests that a class does not count: those of other `methods`, from EXEMPT_NETWORKS, or while ENABLED is off."""

from __future__ import annotations

from collections.abc import Callable

from .. import conf
from ..engine.rules import check_choice
from ..pipeline.feature import Feature
from ..pipeline.identity import is_exempt
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY")


class Skipping(Feature):
    """The base of a feature that leaves some requests uncounted. It notes on the claim which feature did."""

    def skips(self, claim: Claim) -> bool:
        raise NotImplementedError

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        if not self.skips(claim):
            return find_key(claim)
        claim.notes[Skipping] = type(self)
        leave_uncounted(claim.throttle)
        return None


def leave_uncounted(throttle: Throttle) -> None:
    """Set what a subclass written for DRF expects to read after the check."""
    throttle.key, throttle.now, throttle.history = None, throttle.timer(), []


def _read_method(name: str, value: object) -> str:
    check_choice(name, value.upper() if isinstance(value, str) else value, _METHODS)
    return str(value).upper()


class Methods(Skipping):
    options = {"methods": conf.at_least_one(_read_method)}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        methods: frozenset[str] = plan.options["methods"]
        # HEAD runs the GET handler, so leaving it out would be a way around the limit.
        self.counted = methods | {"HEAD"} if "GET" in methods else methods

    def describe(self) -> str:
        return "only " + ", ".join(method for method in _METHODS if method in self.counted)

    def skips(self, claim: Claim) -> bool:
        # DRF finds the handler for a method in any case, so the case must not matter here either.
        return not claim.exchange.peeking and str(claim.request.method).upper() not in self.counted


def counts_method(plan: Plan, method: str) -> bool:
    methods = plan.feature(Methods)
    return methods is None or method in methods.counted


class ExemptNetworks(Skipping):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return plan.settings.EXEMPT_NETWORKS is not None

    def skips(self, claim: Claim) -> bool:
        return is_exempt(claim.request.META, claim.plan.settings)


class SwitchedOff(Skipping):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return not plan.settings.ENABLED

    def skips(self, claim: Claim) -> bool:
        return True
