"""How a client's standing in a scope is put on its page."""

from __future__ import annotations

import math
from datetime import timedelta
from typing import NamedTuple

from django.utils.timesince import timeuntil

from ..conf import get_settings
from ..engine.decision import Decision, answer_of
from ..engine.records import Barred
from ..inspection.description import Description, amount_in_words, rates_in_words
from .models import now


class Gauge(NamedTuple):
    used: str
    limit: str
    remaining: str
    share: str  # used, in percent
    state: str
    is_refused: bool
    wait: str  # until there is more


def gauge_of(limit: Decision, described: list[Description], is_blocked: bool) -> Gauge:
    """`described` are the classes of the limit's scope."""
    owners = [each for each in described if each.rates is None or limit.rate in each.rates] or described
    meter, state, is_refused = owners[0].meter, "", False
    if not limit.allowed and get_settings().ENABLED:
        is_refused = is_blocked or not all(each.is_shadow for each in owners)
        state = "Banned" if isinstance(answer_of(limit), Barred) else "At its limit"
        state = "Blocked" if is_blocked else state if is_refused else "Would be refused"
    wait = limit.reset_after if limit.allowed else limit.retry_after
    share = min(limit.used / limit.limit, 1) if limit.limit else 1
    return Gauge(
        used=amount_in_words(limit.used, meter),
        limit=rates_in_words([limit.rate], meter),
        remaining=amount_in_words(limit.remaining, meter),
        share=f"{max(share * 100, 1) if share else 0:.1f}",
        state=state,
        is_refused=is_refused,
        # A slot comes back when a request ends, which nobody can foresee.
        wait=_in_words(wait) if wait and (limit.used or state) and not meter.holds_slot else "",
    )


def _in_words(seconds: float) -> str:
    if seconds <= 120:
        return f"{math.ceil(seconds)} s"
    start = now()
    return timeuntil(start + timedelta(minutes=round(seconds / 60)), start)
