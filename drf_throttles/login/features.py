"""Where the login guard's classes take other features than an ordinary class does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .. import signals
from ..engine.records import PEEK
from ..features.bans import Bans, Record
from ..features.overrides import Action, Override, Overrides
from ..pipeline.claim import claim_for_key
from ..pipeline.feature import Feature
from ..pipeline.keys import key_of
from ..pipeline.rates import limits_of
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle
from ..throttling.base import SimpleRateThrottle
from .names import Name


class FailuresStay(Feature):
    """A wrong password counts even if a throttle then refuses the request, whatever ALL_OR_NOTHING says."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return True

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.words: str | None = getattr(throttle, "counts", None)

    def describe(self) -> str | None:
        return self.words

    def on_claim(self, claim: Claim) -> None:
        claim.all_or_none = None


class OnlyWhileInUse(Feature):
    """An attempt is not counted where nothing is stored yet, so an empty counter stays empty."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return True

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        throttle, plan, key = claim.throttle, claim.plan, find_key(claim)
        if key is None or not (limits := limits_of(throttle, plan, claim.request, claim.view)).rules:
            return None
        counters = claim_for_key(throttle, plan, key, limits)
        return key if any(answer.used for answer in counters.ask(PEEK, counters.entries)) else None


class Locks(Bans):
    """LOGIN_BAN_FOR: a ban that begins with the failure that fills a limit, and never with a refusal."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return bool(cls.seconds(plan)) and not plan.meter.holds_slot

    @staticmethod
    def seconds(plan: Plan) -> Any:
        return plan.settings.LOGIN_BAN_FOR

    def on_exceeded(self, claim: Claim, record: Record, wait: int) -> None:
        pass

    def on_filled(self, claim: Claim, record: Record, wait: int, was_refused: bool) -> None:
        self.start(claim, record, 0)

    def announce(self, claim: Claim, event: signals.Event) -> None:
        name = _name_in(claim.throttle)
        account = claim.view.as_typed(name)
        announced = claim.exchange.notes.setdefault(Locks, set())
        if (claim.scope, account) not in announced:  # a name with ß is locked under two accounts
            announced.add((claim.scope, account))
            super().announce(claim, replace(event, account=account))


class OverridesByName(Overrides):
    """A block holds for every name that folds to the same account. An exemption or a rate holds for one spelling."""

    def find(self, throttle: Throttle, request: object, key: object) -> Override | None:
        name = _name_in(throttle)
        if name is None or key is None:
            return super().find(throttle, request, key)
        for account in name.accounts:
            found = self.console.override_for(throttle, request, key_of(throttle, account))
            if found and found.action is Action.BLOCK:
                return found
        return super().find(throttle, request, key_of(throttle, name.spelling))


def _name_in(throttle: Throttle) -> Name | None:
    return getattr(throttle, "name", None)


_REPLACED: dict[type, type[Feature]] = {Bans: Locks, Overrides: OverridesByName}

FEATURES = (*(_REPLACED.get(each, each) for each in SimpleRateThrottle.drf_throttles_features), FailuresStay)
