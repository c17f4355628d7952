"""`Claim`: one throttle's charge for one request."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from rest_framework import throttling as drf

from .. import signals
from ..engine.algorithms import BLOCK
from ..engine.decision import Decision, decision_of
from ..engine.records import Answer, Entry, Group, Mode, micros
from ..engine.rules import rules_at
from ..limiter.sandbox import sandbox
from ..stores.base import Store, digest, wall_clock
from .addresses import counted_as
from .conf import get_settings
from .identity import holds_credential, is_address
from .parents import Throttle
from .plan import Plan
from .rates import Limits

# In a tuple, where tools that patch `time.time` in every module do not find it.
_DRF_TIMER = (drf.SimpleRateThrottle.timer,)
DRF_FORMAT = "throttle_%(scope)s_%(ident)s"


class Claim(Group):
    """Whom to count, under which limits and at what cost; later, the store's answers and what came of them."""

    __slots__ = (
        "__dict__",
        "answers",
        "error",
        "key",
        "now",
        "party",
        "plan",
        "request",
        "scope",
        "spared",
        "store",
        "throttle",
        "view",
    )

    deferred = False  # its throttle has already told DRF to go on, so another must speak for it
    refused = False
    waived = False  # refused, but its throttle let the request through
    wait: float | None = None  # of a deferred refusal
    unsettled = False
    recording: bool | None = None  # true while `throttle_success` runs, until it calls its parent
    watched: tuple[Answer, int] | None = None  # for `alert_at`: the longest limit, and its use before this request
    block: Answer | None = None  # an operator's, in a peek

    def __init__(
        self,
        throttle: Throttle,
        plan: Plan,
        store: Store,
        key: object,
        entries: Sequence[Entry],
        now: int | None,
        request: Any,
        view: Any,
    ) -> None:
        self.throttle = throttle
        self.plan = plan
        self.store = store
        self.key = key
        self.scope = throttle.scope
        self.entries = entries
        self.now = now
        self.request = request
        self.view = view
        self.policy = plan.policy
        self.yields = False
        self.party: object = None  # the CombinedThrottle whose members are charged all or none
        self.error: Exception | None = None  # to raise once the request has been counted
        self.answers: Sequence[Answer] = ()
        self.spared = plan.settings.ALL_OR_NOTHING  # the charge, if any throttle refuses the request

    @property
    def decision(self) -> Decision:
        return decision_of(self.answers, self.scope)

    @property
    def identity(self) -> str:
        return shown_identity(self.throttle, self.plan, self.key, self.request)

    def event(self, outcome: str, decision: Decision | None = None, threshold: float | None = None) -> signals.Event:
        return signals.Event(
            outcome=outcome,
            store=self.store.label,
            scope=self.scope,
            decision=self.decision if decision is None else decision,
            throttle=self.throttle,
            request=self.request,
            view=self.view,
            identity=self.identity,
            threshold=threshold,
        )

    def ask(self, mode: Mode, entries: Sequence[Entry]) -> list[Answer]:
        """A further call about this claim's counters."""
        return self.store.apply(mode, [Group(entries, self.policy)], clock_of(self.throttle))[0]


def make_claim(
    throttle: Throttle,
    plan: Plan,
    store: Store,
    key: object,
    limits: Limits,
    need: int,
    cost: int,
    request: object = None,
    view: object = None,
) -> Claim:
    now, rules = clock_of(throttle), limits.rules
    if limits.has_calendar:
        rules = rules_at(rules, wall_clock() if now is None else now)
    text = f"{plan.salt}D{key}"  # the letter keeps these apart from a Limiter's keys
    owner = f"{key}".removeprefix(f"throttle_{throttle.scope}_")
    entries = [Entry(text, owner, rule, need, cost) for rule in rules]
    if plan.ban_ms:
        entries.append(Entry(text, owner, BLOCK, 1, 0))
    claim = Claim(throttle, plan, store, key, entries, now, request, view)
    if limits.has_calendar:
        claim.spared = True
    return claim


def claim_of(throttle: object) -> Claim | None:
    claim: Claim | None = getattr(throttle, "drf_throttles_claim", None)
    return claim


def clock_of(throttle: Throttle) -> int | None:
    """The time to give the store; None to use its own."""
    timer = throttle.timer
    if timer is not _DRF_TIMER[0]:
        return micros(timer())
    # time-machine moves this process's clock, which DRF's classes read, but not the store's.
    if "time_machine" in sys.modules and sandbox.now is None and _travelling():
        return wall_clock()
    return sandbox.now


def _travelling() -> bool:
    hatch = getattr(sys.modules["time_machine"], "escape_hatch", None)
    return bool(hatch and hatch.is_travelling())


def counted_identity(throttle: Throttle, identity: object, request: Any) -> object:
    """What `get_identity` returned, as it is counted: None is the address, and an IPv6 address is its network."""
    if identity is None:
        identity = throttle.get_ident(request)
    address = throttle.drf_throttles_address
    if address and identity is address:
        identity, throttle.drf_throttles_address = counted_as(address, get_settings().IPV6_PREFIX), None
    return identity


def key_of(throttle: Throttle, identity: object) -> str:
    return throttle.cache_format % {"scope": throttle.scope, "ident": identity}


def identity_in(key: object, throttle: Throttle) -> str:
    """The identity in a key, or all of a key that the class made in its own way."""
    if throttle.cache_format == DRF_FORMAT:
        return f"{key}".removeprefix(f"throttle_{throttle.scope}_")
    try:
        before, _, after = key_of(throttle, "\0").partition("\0")
    except (KeyError, TypeError, ValueError):  # a cache_format with fields of its own
        return str(key)
    return str(key).removeprefix(before).removesuffix(after)


def shown_identity(throttle: Throttle, plan: Plan, key: object, request: object) -> str:
    """Whom a key counts, as events and the console may show it: a digest where that may be a secret."""
    identity, secret = identity_in(key, throttle), plan.before_auth or plan.meter.secret
    if not (secret or plan.has_own_identity) or plan.meter.spelling:  # an account's name is a digest already
        return identity
    if (identity.isdigit() and len(identity) < 8 and not secret) or all(map(is_address, identity.split(","))):
        return identity
    return digest(identity) if secret or (plan.has_own_identity and holds_credential(identity, request)) else identity
