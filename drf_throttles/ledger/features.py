"""How a `QuotaThrottle` differs from any other class in the pipeline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed

from ..conf import get_settings
from ..engine.algorithms.base import MAX_USED
from ..engine.rates import Rate
from ..engine.records import POLICY, check_cost
from ..engine.rules import rates_of, resolve
from ..features.overrides import Overrides
from ..features.skipping import ExemptNetworks
from ..pipeline.feature import Feature
from ..pipeline.keys import identity_in, shown_identity
from ..pipeline.rates import BadValue, function_of
from ..pipeline.records import Claim, Plan
from ..pipeline.refusals import ServiceUnavailable
from ..pipeline.throttle import Throttle
from ..stores.base import Store
from ..stores.outages.breaker import COOLDOWN
from .accounts import account_of
from .connection import Database
from .models import database
from .rules import Quota, quota_of
from .served_anyway import ServedAnyway
from .spending import Terms
from .store import LedgerStore


class Waived:
    """As a key of `claim.notes`: the client is exempt."""


class Ledger(Feature):
    """Moves a claim's calendar limits into the ledger."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return True

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        if not apps.is_installed("drf_throttles.ledger"):
            raise ImproperlyConfigured(f"{type(throttle).__name__} needs 'drf_throttles.ledger' in INSTALLED_APPS.")
        self.plan = plan

    def describe(self) -> str:
        return "quota in the ledger"

    def on_claim(self, claim: Claim) -> None:
        if not claim.throttle.drf_throttles_meter.is_durable:  # a replay's stand-in, which has a store of its own
            return
        is_waived = Waived in claim.notes
        if is_waived:
            claim.plan = self._waiving_plan
        claim.store = _store(database(), self.plan.settings.STORE_TIMEOUT, claim.store, is_waived)
        entries = [entry for entry in claim.entries if entry.rule.rate.calendar]
        if not entries:
            return
        longest = max(entries, key=lambda entry: entry.rule.rate.expire)
        account = account_of(claim.scope or "", identity_in(claim.key, claim.throttle), shown_identity(claim))
        for entry in entries:
            terms = Terms(entry.rule.limit, entry is longest, _max_overage(claim) if entry is longest else 0, is_waived)
            entry.rule = Quota(entry, account, terms, _on_error(claim))

    def on_answers(self, claim: Claim) -> None:
        """While the database is down the quota is unknown, so neither `usage` nor a header may give a figure."""
        unknown = [answer for answer in claim.answers if answer.source is POLICY]
        if claim.exchange.peeking and claim.plan.enforces and any(quota_of(answer.entry) for answer in unknown):
            raise ServiceUnavailable(COOLDOWN)
        if claim.plan.headers and unknown:  # headers from the pace alone would overstate what is left
            claim.plan = self._plan_without_headers

    @cached_property
    def _plan_without_headers(self) -> Plan:
        return replace(self.plan, headers=())

    @cached_property
    def _waiving_plan(self) -> Plan:
        """An exempt client is neither refused nor shown a limit."""
        return replace(self.plan, enforces=False, headers=(), on_outcome=())


def _max_overage(claim: Claim) -> int:
    if claim.request is None:  # an operator has named the client, and the hook needs a request
        return 0
    throttle: Any = claim.throttle
    units = throttle.get_overage(claim.request, claim.view)
    try:
        return MAX_USED if units is None else check_cost(units)
    except (TypeError, ValueError):
        name = type(throttle).__name__
        raise BadValue(f"{name}.get_overage() must return a whole number from 0, or None, not {units!r}.") from None


def _on_error(claim: Claim) -> str:
    """Only the class's own word lets a request go unrecorded. The ON_STORE_ERROR setting is for the cache."""
    own = claim.plan.options["on_store_error"]
    if claim.request is None or (own == "raise" and claim.exchange.peeking):  # an operator, who must be told
        return "raise"
    return "allow" if own == "allow" or not claim.plan.enforces else "deny"


@cache
def _store(alias: str, timeout: float, cache_store: Store, is_waived: bool) -> LedgerStore:
    return LedgerStore(_database(alias, timeout), cache_store, is_waived)


_database = cache(Database)


def current_database() -> Database:
    return _database(database(), get_settings().STORE_TIMEOUT)


def _forget(setting: str, **kwargs: object) -> None:
    if setting in ("CACHES", "DATABASE_ROUTERS", "DRF_THROTTLES"):
        _store.cache_clear()
        _database.cache_clear()


setting_changed.connect(_forget)


class WaivingNetworks(ExemptNetworks):
    """Use from EXEMPT_NETWORKS is recorded, where other classes skip it."""

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        if claim.exchange.peeking:
            return super().around_key(claim, find_key)
        if self.skips(claim):
            claim.notes[Waived] = True
        return find_key(claim)


class QuotaOverrides(Overrides):
    """An operator's exemption or faster pace must not stop the billing."""

    def still_counts(self, claim: Claim) -> bool:
        claim.notes[Waived] = True
        return not claim.exchange.peeking

    def rate_under(self, throttle: Throttle, rate: str) -> object:
        pace, own = rates_of(rate), throttle.rate
        if any(each.calendar for each in pace):
            return rate
        if isinstance(getattr(type(throttle), "rate", None), property):  # it could take the pace only for its quota
            return own

        def with_quota(own: object) -> list[Rate] | None:
            return [*pace, *(each for each in rates_of(own) if each.calendar)] or None

        if function := function_of(own, throttle):
            return lambda request, view: with_quota(resolve(function, request, view))
        return with_quota(own)


def with_ledger(features: tuple[type[Feature], ...]) -> tuple[type[Feature], ...]:
    """An ordinary class's features, as a QuotaThrottle needs them."""
    ours: dict[type[Feature], type[Feature]] = {ExemptNetworks: WaivingNetworks, Overrides: QuotaOverrides}
    return Ledger, ServedAnyway, *(ours.get(feature, feature) for feature in features)
