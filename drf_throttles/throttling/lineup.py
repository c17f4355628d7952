"""Whether a throttle may leave its claim to the next one, so that classes side by side make one store call.

It may only where that next one is certain to be asked: in DRF's own loop, over the classes as the view lists them.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., bool])

_checks: set[object] = set()


def takes_over(allow_request: F) -> F:
    """Mark an `allow_request` that decides the claims which were left to it."""
    _checks.add(allow_request)
    return allow_request


def is_stock(throttle: object) -> bool:
    check = getattr(throttle, "allow_request", None)
    return getattr(check, "__func__", check) in _checks


def is_followed(throttle: object, view: Any, caller: FrameType) -> bool:
    """`caller` is the frame that called the throttle's `allow_request`."""
    loop, get_throttles = _drfs_own()
    if caller.f_code is not loop or type(type(view).throttle_classes) not in (list, tuple):
        return False
    classes = view.throttle_classes
    if type(classes) not in (list, tuple) or len(classes) < 2:
        return False
    try:
        follower = _followers(*classes).get(type(throttle))
    except TypeError:  # a factory that cannot be hashed
        return False
    return (
        getattr(follower, "allow_request", None) in _checks
        and getattr(view.get_throttles, "__func__", None) is get_throttles
    )


@lru_cache(maxsize=1024)
def _followers(*classes: object) -> dict[object, object]:
    """Empty unless an instance's class tells its place."""
    plain = all(type(cls) is type and inspect.getattr_static(cls, "__new__") is object.__new__ for cls in classes)
    return dict(pairwise(classes)) if plain and len(set(classes)) == len(classes) else {}


@cache
def _drfs_own() -> tuple[CodeType | None, object]:
    from rest_framework import views  # late, since it imports the default throttle classes

    methods = views.APIView.check_throttles, views.APIView.get_throttles
    if all(getattr(getattr(method, "__code__", None), "co_filename", "") == views.__file__ for method in methods):
        return methods[0].__code__, methods[1]
    return None, None  # someone has replaced them
