"""The one description of a limit: what a class does, read from its plan without running a request."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from ..engine.algorithms import Rule
from ..engine.rates import Rate
from ..engine.rules import rates_of, rules_of
from ..features.skipping import counts_method
from ..pipeline.feature import Feature
from ..pipeline.plan import plan_of
from ..pipeline.rates import function_of
from ..pipeline.records import Plan
from ..pipeline.throttle import Meter
from ..throttling.base import SimpleRateThrottle
from . import routes
from .class_code import is_custom

SWITCHED_OFF = "DRF_THROTTLES['ENABLED'] is False: nothing is counted, and no limit, block or ban is enforced."

_SIZES = {"TB": 10**12, "GB": 10**9, "MB": 10**6, "kB": 10**3, "TiB": 2**40, "GiB": 2**30, "MiB": 2**20, "KiB": 2**10}


@dataclass(frozen=True)
class Description:
    """One class on one view. Two are equal where an operator would see no difference."""

    name: str  # of the class
    scope: str | None
    rate: str  # as it is written in a setting, such as "2/30s"; or why there is none to show
    limit: str  # the same as an operator would say it, such as "2 at once"
    rates: tuple[Rate, ...] | None  # empty for no limit; None where only a request can tell, or the rate is wrong
    cost: int | None = 1  # of a request; None where only a request can tell
    notes: tuple[str, ...] = ()  # the cost, and each feature's words
    plan: Plan | None = field(default=None, compare=False)  # None for a class that is not ours
    error: str = ""  # what is wrong with the rate, if anything

    @property
    def meter(self) -> Meter:
        return self.plan.meter if self.plan else Meter()

    @property
    def is_shadow(self) -> bool:
        """Whether it counts, but serves a request that has no room."""
        return self.plan is not None and not self.plan.enforces

    @property
    def can_refuse(self) -> bool:
        """False for a shadow, and for a class with no limit. The ENABLED setting is left to the caller."""
        return not self.is_shadow and self.rates != ()

    def rules_for(self, rates: tuple[Rate, ...] | None) -> tuple[Rule, ...]:
        """How the class would enforce these rates. Raises ValueError if it cannot."""
        if self.plan is None or not rates:
            return ()
        return rules_of(rates, self.plan.options["algorithm"], self.plan.settings.ALGORITHM)

    def counts(self, method: str) -> bool:
        """Whether it counts requests of this HTTP method, given in upper case."""
        return self.plan is None or counts_method(self.plan, method)

    def __str__(self) -> str:
        return f"{self.limit} ({'; '.join(self.notes)})" if self.notes else self.limit


def describe(throttle: Any, view: object = None) -> Description:
    """Describe an instance from `routes`, whose `__init__` need not have run. The view may set its cost.

    A bad option raises ImproperlyConfigured. A bad rate does not, and is described as an error.
    """
    plan = plan_of(throttle) if isinstance(throttle, SimpleRateThrottle) else None
    meter = plan.meter if plan else Meter()
    try:
        (rates, why_none), error = _rates(throttle), ""
    except (ValueError, ImproperlyConfigured) as fault:
        rates, why_none, error = None, f"error: {fault}", str(fault)
    rate = limit = why_none
    if rates is not None:
        proviso = ", unless the class changes it" if is_custom(type(throttle), "allow_request") else ""
        rate, limit = ("; ".join(map(str, rates)) or "unlimited") + proviso, rates_in_words(rates, meter) + proviso
    elif meter.holds_slot and why_none.startswith("function "):
        limit += " at once"
    found = Description(type(throttle).__name__, getattr(throttle, "scope", None), rate, limit, rates, error=error)
    if plan is None:
        return found
    cost, cost_words = _cost(throttle, view, meter)
    words = [cost_words, *(feature.describe() for feature in plan.features if isinstance(feature, Feature))]
    return replace(found, cost=cost, notes=tuple(filter(None, words)), plan=plan)


def shared_notes(described: Iterable[Description]) -> list[str]:
    """The notes of the classes that count in one scope. One that only some of them have names those."""
    classes = {each.name: each.notes for each in described}
    having = {note: [name for name in classes if note in classes[name]] for notes in classes.values() for note in notes}
    return [note if len(names) == len(classes) else f"{', '.join(names)}: {note}" for note, names in having.items()]


def _rates(throttle: Any) -> tuple[tuple[Rate, ...] | None, str]:
    """The rates, or else None and the reason."""
    if routes.computes_rate(throttle):
        return None, "set by the class"
    rate = routes.declared_rate(throttle)
    if function := function_of(rate, throttle):
        return None, f"function {getattr(function, '__name__', type(function).__name__)}"
    return rates_of(rate), ""


def _cost(throttle: SimpleRateThrottle, view: Any, meter: Meter) -> tuple[int | None, str]:
    """What a request costs, and the words for that where it is unusual."""
    cls = type(throttle)
    has_hook = is_custom(cls, "get_cost") and "get_cost" not in throttle.drf_throttles_displaced
    if meter.noun and not has_hook:
        return None, ""
    if has_hook or routes.is_computed(cls, "cost") or routes.is_computed(type(view), "throttle_cost"):
        return None, "cost set per request"
    cost = throttle.drf_throttles_hook("get_cost")(None, view)
    return cost, "" if cost == 1 else f"a request costs {cost}"


def rates_in_words(rates: Iterable[Rate], meter: Meter) -> str:
    """Such as "60/min; 1000/day", "1 MB/hour" or "2 at once"."""
    return "; ".join(_rate_in_words(rate, meter) for rate in rates) or "unlimited"


def _rate_in_words(rate: Rate, meter: Meter) -> str:
    if meter.holds_slot:
        return f"{rate.limit} at once"
    period = str(rate).partition("/")[2].partition(" burst ")[0]
    burst = "" if rate.burst == rate.limit else f" burst {amount_in_words(rate.burst, meter)}"
    return f"{amount_in_words(rate.limit, meter)}/{period}{burst}"


def amount_in_words(count: int, meter: Meter) -> str:
    """An exact number of the meter's units, such as "40", "40 records" or "1.5 MB"."""
    if meter.noun == "bytes":
        for name, size in sorted(_SIZES.items(), key=lambda each: -each[1]):
            if count >= size and count * 100 % size == 0:  # exact to two decimals
                return f"{count / size:g} {name}"
    return f"{count} {meter.noun}".strip()
