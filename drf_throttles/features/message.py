"""`message`: the `detail` of a limit's refusal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from django.utils.functional import Promise
from rest_framework.exceptions import ErrorDetail, Throttled

from ..pipeline.feature import Feature
from ..pipeline.records import REFUSED, Claim, Exchange, Plan
from ..pipeline.throttle import Throttle


def _read_text(name: str, value: object) -> object:
    # A lazy translation is not looked into, since the apps may still be loading.
    if not (isinstance(value, Promise) or (isinstance(value, str) and value)):
        raise ValueError(f"{name} must be text or a lazy translation, not {value!r}")
    return value


class Message(Feature):
    options = {"message": _read_text}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.text = plan.options["message"]

    def describe(self) -> str:
        return f'says "{self.text}"'

    def around_refuse(self, claim: Claim, refuse: Callable[[Claim], bool]) -> bool:
        # Raising here would keep DRF from asking the later classes, whose wait may be longer.
        if throttled := getattr(claim.view, "throttled", None):
            claim.view.throttled = partial(_throttled, claim.exchange, claim.view, throttled)
        return refuse(claim)


def _throttled(exchange: Exchange, view: object, throttled: Callable[..., None], *args: object, **kw: object) -> None:
    """Wraps one view instance's `throttled`. Of several messages, that of the longest wait is shown."""
    try:
        throttled(*args, **kw)
    except Throttled as refusal:
        refused = [claim for claim in exchange.claims if claim.view is view and claim.verdict is REFUSED]
        for claim in sorted(refused, key=lambda claim: max(answer.retry for answer in claim.answers)):
            if message := claim.plan.feature(Message):
                refusal.detail = ErrorDetail(str(message.text), refusal.default_code)
        raise
