"""Whether a throttle may leave its claim to the next one, so that classes side by side make one store call.

It may only where that next one is certain to be asked: in DRF's own loop, over the classes as the view lists them.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any, TypeVar

from .reading import words_of

F = TypeVar("F", bound=Callable[..., bool])

_LISTS = (list, tuple)
NOBODY: Mapping[object, Any] = {}
STOCK_CHECKS: set[object] = set()


def takes_over(allow_request: F) -> F:
    """Mark an `allow_request` that decides the claims which were left to it."""
    STOCK_CHECKS.add(allow_request)
    return allow_request


def is_stock(throttle: object) -> bool:
    check = getattr(throttle, "allow_request", None)
    return getattr(check, "__func__", check) in STOCK_CHECKS


def followers_in(view: Any) -> Mapping[object, Any]:
    """The class that DRF will ask after each class. It looks at who called the `allow_request` that called `check`."""
    if type(getattr(type(view), "throttle_classes", None)) not in _LISTS:
        return NOBODY
    classes = view.throttle_classes
    if type(classes) not in _LISTS or len(classes) < 2:
        return NOBODY
    loop, get_throttles = _drfs_own()
    if sys._getframe(3).f_code is not loop:  # noqa: SLF001
        return NOBODY
    try:
        return _followers(*classes) if view.get_throttles.__func__ is get_throttles else NOBODY
    except (AttributeError, TypeError):  # a stand-in for the method, or a factory that cannot be hashed
        return NOBODY


@lru_cache(maxsize=1024)
def _followers(*classes: Any) -> dict[object, object]:
    """Empty unless an instance's class tells its place."""
    plain = all(type(cls) is type and inspect.getattr_static(cls, "__new__") is object.__new__ for cls in classes)
    if not plain or len(set(classes)) < len(classes):
        return {}
    # A class whose code names the method may replace it on the instance.
    return {cls: follower for cls, follower in pairwise(classes) if "allow_request" not in words_of(follower)}


@cache
def _drfs_own() -> tuple[CodeType | None, object]:
    from rest_framework import views  # late, since it imports the default throttle classes

    methods = views.APIView.check_throttles, views.APIView.get_throttles
    if all(getattr(getattr(method, "__code__", None), "co_filename", "") == views.__file__ for method in methods):
        return methods[0].__code__, methods[1]
    return None, None  # someone has replaced them
