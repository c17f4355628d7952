"""An operator's blocks, exemptions and rates. They come from the optional console, which this does not import."""

from __future__ import annotations

import enum
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol, cast

from django.apps import apps
from rest_framework.exceptions import APIException

from .. import signals
from ..conf import get_settings
from ..engine.algorithms import BLOCK
from ..engine.records import MICROS, NEVER, Answer, Entry, uncounted
from ..limiter.sandbox import sandbox
from ..pipeline.claim import ask_for_key, store_of
from ..pipeline.feature import Feature
from ..pipeline.identity import counted_address
from ..pipeline.keys import shown_identity
from ..pipeline.rates import pair_of, pair_of_text
from ..pipeline.records import Claim, Plan
from ..pipeline.refusals import Blocked, BlockedForNow
from ..pipeline.report import event_of
from ..pipeline.throttle import Throttle
from ..stores.base import wall_clock
from .bans import barred_by
from .key import Key
from .skipping import ExemptNetworks, Skipping, leave_uncounted

_REPLACED = "drf_throttles_replaced_rate"


class Action(enum.Enum):
    BLOCK = "block"
    EXEMPT = "exempt"
    RATE = "rate"


class Override(NamedTuple):
    action: Action
    rate: str = ""  # on a block: the rate that would hold without it
    until: int | None = None  # by `override_clock`
    scope: str = ""  # empty for all
    user: str = ""  # the primary key, where it names a user


class ByName(NamedTuple):
    """Stands for the request where an operator names a client, and there is no request."""

    who: object


class Console(Protocol):
    def override_for(self, throttle: Throttle, request: object, key: object) -> Override | None:
        """`key` is None where the class does not count this request."""

    def record(self, claim: Claim, identity: str, outcome: str) -> None:
        """Note a decision. `identity` is already a digest where it may be a secret."""


def installed_console() -> Console | None:
    for app in apps.app_configs.values():
        find: Callable[[], Console] | None = getattr(app, "throttles_console", None)
        if find:
            return find()
    return None


def override_clock() -> int:
    """Microseconds since the epoch. Not a class's `timer`, which may count from anywhere."""
    return wall_clock() if sandbox.now is None else sandbox.now


class Overrides(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return plan.settings.ENABLED and installed_console() is not None

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.console = cast("Console", installed_console())

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        throttle = claim.throttle
        restore_rate(throttle)
        key = find_key(claim)
        skipped_by = claim.notes.get(Skipping)
        # An override may name an identity that is in an exempt network, or in a scope that has no rate.
        if throttle.scope and (skipped_by is ExemptNetworks or (skipped_by is None and throttle.rate is None)):
            with suppress(Exception):  # without the console, the class would not have been asked at all
                keyed = claim.plan.feature(Key)
                key = keyed.ask(claim) if keyed else ask_for_key(throttle, claim.request, claim.view)
        override = self.find(throttle, claim.request, key)
        if override and override.action is Action.BLOCK:
            if not claim.exchange.peeking:
                raise self._refusal(claim, key, override)
            show_block(claim, override)
        is_exempt = override is not None and override.action is Action.EXEMPT and not self.still_counts(claim)
        if key is not None and (skipped_by or is_exempt or throttle.rate is None):
            leave_uncounted(throttle)
            return None
        return key

    def find(self, throttle: Throttle, request: object, key: object) -> Override | None:
        """What an operator has set for this client. A rate is put on the throttle."""
        override = self.console.override_for(throttle, request, key)
        if override and override.rate and key is not None:
            _replace_rate(throttle, self.rate_under(throttle, override.rate))
        return override

    def still_counts(self, claim: Claim) -> bool:
        """Whether to make this claim though its client is exempt."""
        return False

    def rate_under(self, throttle: Throttle, rate: str) -> object:
        """The rate that the throttle is to have under an override with this one."""
        return rate

    def _refusal(self, claim: Claim, key: object, block: Override) -> APIException:
        """No store is asked about a blocked request, so it is announced here, with the block for its answer."""
        throttle, plan = claim.throttle, claim.plan
        answer = _answer_of(block, override_clock())
        claim.key, claim.scope, claim.answers = key, throttle.scope, [answer]
        identity = shown_identity(claim) if key else block.user or counted_address(claim.request.META, get_settings())
        self.console.record(claim, str(identity), "blocked")
        if signals.decided.receivers:
            claim.store = store_of(throttle, plan)
            event = replace(event_of(claim, "blocked", claim.decision), identity=str(identity))
            signals.decided.send_robust(type(throttle), event=event)
        return Blocked() if block.until is None else BlockedForNow(answer.retry / MICROS)

    def on_answers(self, claim: Claim) -> None:
        if block := claim.notes.get(Override):
            claim.answers = barred_by(_answer_of(block, claim.answers[0].now), claim.answers)

    def on_outcome(self, claim: Claim, outcome: str) -> None:
        self.console.record(claim, shown_identity(claim), outcome)


def show_block(claim: Claim, block: Override) -> None:
    """A peek refuses nothing, so its answers show the block instead."""
    claim.notes[Override] = block


def _answer_of(block: Override, now: int) -> Answer:
    time_left = NEVER if block.until is None else max(block.until - override_clock(), 1)
    return uncounted(Entry("", "", BLOCK, 1, 0), now, time_left)


class _Replaced(NamedTuple):
    new_rate: object
    rate: object
    num_requests: object
    duration: object


def _replace_rate(throttle: Throttle, rate: object) -> None:
    count, duration = getattr(throttle, "num_requests", None), getattr(throttle, "duration", None)
    setattr(throttle, _REPLACED, _Replaced(rate, throttle.rate, count, duration))
    throttle.num_requests, throttle.duration = pair_of_text(rate) if isinstance(rate, str) else pair_of(rate)
    # If `rate` is a property, the two above hold, since they differ from it.
    with suppress(AttributeError):
        throttle.rate = rate


def restore_rate(throttle: Throttle) -> None:
    """Undo an override's rate, since the instance may serve another client next."""
    if replaced := getattr(throttle, _REPLACED, None):
        setattr(throttle, _REPLACED, None)
        if throttle.rate is replaced.new_rate:
            throttle.rate = replaced.rate
        if throttle.rate == replaced.rate:  # or else the class has picked a new rate since
            throttle.num_requests, throttle.duration = replaced.num_requests, replaced.duration
