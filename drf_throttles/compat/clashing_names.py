"""A class written for DRF may already use one of the names that we add, for something else. We then leave it alone.

class Signed(UserRateThrottle):
    algorithm = "sha256"
    def get_cost(self): ...
"""

from __future__ import annotations

import hashlib
import inspect
import numbers
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from rest_framework import throttling as drf

from ..engine.signatures import takes
from ..features.registry import ATTRIBUTES, ThrottleWithOptions
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import HOOKS, Throttle
from .built_in import first_with, is_built_in, is_project_class

_SETTING_LIKE = (str, bytes, numbers.Number, list, tuple, set, frozenset, range, timedelta, type(None))


def is_theirs(name: str, value: object) -> bool:
    """Whether the project means something else by this attribute. A wrong value that is meant for us does not."""
    if name == "algorithm" and isinstance(value, str):  # a hash, or a JWT's signature
        return value.lower() in hashlib.algorithms_guaranteed or value[:2] in ("HS", "RS", "ES")
    if name == "headers" and isinstance(value, (list, tuple, set)):  # names of request headers
        return bool(value) and all(str(item)[:1].isupper() and "ratelimit" not in str(item).lower() for item in value)
    return not isinstance(value, _SETTING_LIKE)


def is_clash(throttle: object, name: str) -> bool:
    try:
        return is_theirs(name, getattr(throttle, name))
    except (AttributeError, TypeError):  # a property that needs what the check leaves behind
        return True


def own_cost(throttle: Throttle) -> int:
    cost = throttle.cost
    return 1 if type(cost) is not int and is_theirs("cost", cost) else cost


def displaced_hooks(cls: type) -> dict[str, Callable[..., Any]]:
    """Our own version of each hook whose name the class uses for something else."""
    return {
        name: next(vars(base)[name] for base in cls.__mro__ if not is_project_class(base) and name in vars(base))
        for name in HOOKS
        if not _is_hook(inspect.getattr_static(cls, name))
    }


def _is_hook(member: object) -> bool:
    function = getattr(member, "__func__", member)
    arguments = 3 if inspect.isfunction(member) or isinstance(member, classmethod) else 2
    return callable(function) and (not inspect.isfunction(function) or takes(function, arguments))


class DisplacedCost(Feature):
    """The class's `get_cost` takes other arguments, so ours is called in its place."""

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return "get_cost" in displaced_hooks(type(throttle))

    def around_cost(self, claim: Claim, find_cost: Callable[[Claim], object]) -> object:
        return claim.throttle.drf_throttles_hook("get_cost")(claim.request, claim.view)


def hidden_by_ours(cls: type) -> Iterator[tuple[str, object]]:
    """What a mixin that is listed after our class has under a name of ours. DRF's class did not hide it.

    class Writes: methods = ["POST"]
    class Limited(UserRateThrottle, Writes): ...
    """
    for name in (*ATTRIBUTES, "cost", *HOOKS, "get_ident"):
        mixin = next((base for base in cls.__mro__ if is_project_class(base) and name in vars(base)), None)
        if mixin is None or is_project_class(first := first_with(cls, name)) or not is_built_in(vars(first)[name]):
            continue
        member = vars(mixin)[name]
        if name == "get_ident":  # DRF's own hides that of a mixin which is no throttle
            if issubclass(mixin, drf.BaseThrottle):
                yield name, member
        elif not (_is_hook(member) if name in HOOKS else _is_set_by_our_class(first)):
            yield name, member


def _is_set_by_our_class(cls: type) -> bool:
    """Whether it is a ready-made class, whose attribute is a choice and not merely the default."""
    return cls not in ThrottleWithOptions.__mro__
