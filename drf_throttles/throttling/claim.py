"""One throttle's charge for one request, from the store's answer to the settling of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from django.utils.translation import gettext_lazy
from rest_framework.exceptions import APIException

from .. import headers, signals
from ..algorithms import BLOCK
from ..decision import (
    CHARGE,
    LOCAL,
    MICROS,
    NEVER,
    POLICY,
    REFUND,
    STORE,
    Decision,
    Entry,
    Rule,
    check_cost,
    refunds,
    summarise,
)
from ..sandbox import sandbox
from .exchange import require_exchange
from .options import Options

if TYPE_CHECKING:
    from .base import SimpleRateThrottle


class ServiceUnavailable(APIException):
    status_code = 503
    default_detail = gettext_lazy("Service temporarily unavailable, try again later.")
    default_code = "service_unavailable"

    def __init__(self, wait: float) -> None:
        super().__init__()
        self.wait = math.ceil(wait)  # DRF turns this into Retry-After


def entries_for(
    key: object, scope: object, rules: tuple[Rule, ...], ban_ms: int, need: int, cost: int
) -> tuple[Entry, ...]:
    # Only short keys are remembered, so that a client cannot fill the memory.
    make = _recent_entries if type(key) is str and len(key) < 200 else _entries
    return make(sandbox.salt, key, scope, rules, ban_ms, need, cost)


def _entries(
    salt: str, key: object, scope: object, rules: tuple[Rule, ...], ban_ms: int, need: int, cost: int
) -> tuple[Entry, ...]:
    text = f"{salt}D{key}"  # the letter keeps these apart from a Limiter's keys
    owner = str(key).removeprefix(f"throttle_{scope}_")
    limits = [Entry(text, owner, rule, need, cost) for rule in rules]
    return (*limits, Entry(text, owner, BLOCK, 1, 0)) if ban_ms else tuple(limits)


_recent_entries: Callable[..., tuple[Entry, ...]] = lru_cache(maxsize=4096)(_entries)


class Claim:
    __slots__ = ("backend", "decisions", "entries", "now", "open", "options", "request", "store", "throttle", "view")

    def __init__(
        self,
        throttle: SimpleRateThrottle,
        options: Options,
        entries: Sequence[Entry],
        now: int | None,
        request: Any,
        view: Any,
    ) -> None:
        self.throttle = throttle
        self.options = options
        _, self.backend, self.store = options.bind(throttle.cache)
        self.entries = entries
        self.now = now
        self.request = request
        self.view = view
        self.decisions: list[Decision] = []
        self.open = False  # charged, and not yet settled

    def can_share_call(self, other: Claim) -> bool:
        if self.backend is not other.backend or self.options.on_store_error != other.options.on_store_error:
            return False
        if self.now is not other.now and self.throttle.timer != other.throttle.timer:
            return False
        # One call reads every key before it writes any, so it cannot charge one twice.
        return self.entries[0].key != other.entries[0].key or {entry.rule.tag for entry in self.entries}.isdisjoint(
            entry.rule.tag for entry in other.entries
        )

    def conclude(self, decisions: list[Decision]) -> bool:
        """Act on the store's answer, and say whether the request may go on."""
        throttle, options = self.throttle, self.options
        if options.ban_ms:
            decisions = self._with_ban(decisions)
        self.decisions = decisions
        decision = throttle.decision = decisions[0] if len(decisions) == 1 else summarise(decisions)
        if self.now is None:
            throttle.now = decision._now / MICROS
        self.publish()
        if options.needs_middleware:
            self.open = decision.allowed
            require_exchange(self.request, throttle).claims.append(self)
        if decision.allowed:
            if signals.decided.receivers:
                self._announce("allowed")
            return True
        if decision._source is POLICY:
            self._announce("unavailable")
            raise ServiceUnavailable(decision.reset_after)
        self._announce("shadow_refused" if options.shadow else "refused")
        return options.shadow or throttle.throttle_failure()

    def publish(self) -> None:
        throttle = self.throttle
        # With no store, there is no quota to report.
        if self.options.headers and throttle.decision is not None and self.decisions[0]._source is not POLICY:
            headers.publish(self.view, self.decisions, throttle.scope, throttle._unit, self.options.headers)

    def _announce(self, outcome: str) -> None:
        if signals.decided.receivers:
            throttle = self.throttle
            event = signals.Event(
                outcome=outcome,
                store=self.backend.label,
                scope=throttle.scope,
                decision=throttle.decision,
                throttle=throttle,
                request=self.request,
                view=self.view,
            )
            signals.decided.send_robust(type(throttle), event=event)

    def _with_ban(self, decisions: list[Decision]) -> list[Decision]:
        *limits, ban = decisions
        # A cost that can never fit, or a busy store, is no sign of abuse.
        wait = max((d._retry for d in limits if d._source in (STORE, LOCAL)), default=0)
        if ban and wait > 0:
            # A ban that ended before the limit allowed again would start anew at the next retry.
            length = max(self.options.ban_ms, -(-wait // 1000))
            (ban,) = self.store.apply(CHARGE, [ban._entry.asking(1, length)], self.now)
        return fold_ban([*limits, ban])

    def give_back(self) -> None:
        self.open = False
        self._refund(refunds(self.decisions))

    def settle(self, response: Any) -> None:
        """Correct the charge now that the response is known; None if there will be none."""
        if not self.open:
            return
        self.open = False
        throttle, options = self.throttle, self.options
        if throttle._holds_slot:
            self._refund(refunds(self.decisions), follow=False)
            return
        if response is None:
            return
        charged = final = self.entries[0].cost
        if options.counted_statuses and response.status_code not in options.counted_statuses:
            final = 0
        elif options.has_final_cost:
            final = check_cost(throttle.get_final_cost(self.request, response))
        if final < charged:
            self._refund(refunds(self.decisions, charged - final))
        elif final > charged:
            debts = [decision._entry.asking(0, final - charged) for decision in self.decisions]
            self._follow(self.store.apply(CHARGE, debts, self.throttle._clock()))

    def _refund(self, entries: list[Entry], follow: bool = True) -> None:
        if entries:
            after = self.store.apply(REFUND, entries, self.throttle._clock())
            if follow:
                self._follow(after)

    def _follow(self, after: Sequence[Decision]) -> None:
        later = {decision._entry.rule: decision for decision in after}
        for decision in self.decisions:
            if decision._entry.rule in later:
                decision._follow(later[decision._entry.rule])


def fold_ban(decisions: list[Decision]) -> list[Decision]:
    """The limits' decisions, each made to refuse for as long as a ban among them lasts."""
    *limits, ban = decisions
    if ban._entry.rule is not BLOCK:
        return decisions
    if not ban.remaining:
        for decision in limits:
            if ban._source is POLICY and decision.allowed:
                decision._source = POLICY
            decision._reset = max(ban._reset, 0 if decision.remaining else decision._reset)
            decision._retry = NEVER if decision._retry == NEVER else max(decision._retry, ban._reset)
            decision.allowed, decision.remaining = False, 0
    return limits
