"""Which classes the first of ours may decide for, so that classes side by side make one store call.

DRF makes an instance of each class and asks them in turn, and none can see the others. So the first makes a second
instance, a twin, of each class that follows it. When DRF asks the real instance, that takes over its twin's turn.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from copy import copy
from typing import Any

from rest_framework import throttling as drf

from .records import Exchange, Turn, set_up_of
from .settle import give_back
from .throttle import Checked

_PLAIN_INITS = (drf.SimpleRateThrottle.__init__, drf.ScopedRateThrottle.__init__, object.__init__)
_LISTS = (list, tuple)


def with_followers(throttle: Checked, request: Any, view: Any) -> list[Checked]:
    """The throttle, and a twin of each of our classes that DRF's loop asks directly after it."""
    throttles = [throttle]
    # The view's class is asked first, since a property would run the project's code.
    classes = view.throttle_classes if type(getattr(type(view), "throttle_classes", None)) in _LISTS else ()
    if type(classes) not in _LISTS or len(classes) < 2 or not _leaves_the_loop_to_drf(request, view):
        return throttles
    try:
        # The search starts after the classes that are already dealt with. So a view that later asks one of its
        # throttles again does not have the following ones charged a second time.
        place = classes.index(type(throttle), getattr(view, "drf_throttles_next_place", 0))
    except ValueError:
        return throttles
    if _can_share_a_call(type(throttle)):
        for cls in classes[place + 1 :]:
            twin = _prepared(cls(), request, view) if _can_share_a_call(cls) else None
            if twin is None:
                break
            throttles.append(twin)
    view.drf_throttles_next_place = place + len(throttles)
    return throttles


def _leaves_the_loop_to_drf(request: Any, view: Any) -> bool:
    """A function's globals tell where it was written. A comparison with APIView's would miss a patch of APIView."""
    try:
        # DRF's `initial` sets this on its way to the loop. Before that, a test or a view is asking one class by hand.
        if "versioning_scheme" not in request.__dict__:
            return False
        # We cannot import this module at the top, because it imports the project's default throttle classes.
        drf_views = sys.modules["rest_framework.views"].__dict__
        return view.check_throttles.__globals__ is view.get_throttles.__globals__ is drf_views
    except (AttributeError, KeyError):  # a plain view, or a stand-in for the request or one of the methods
        return False


def _can_share_a_call(cls: Any) -> bool:
    """An own `__init__` must not run twice, and an own `allow_request` may not want the request counted."""
    return (
        isinstance(cls, type)
        and issubclass(cls, Checked)
        and cls.__init__ in _PLAIN_INITS
        and cls.drf_throttles_has_our_check()
        and not cls.__slots__  # what a hook puts in a slot would stay on the twin
    )


def twins_of_listed(throttles: Sequence[Any], request: Any, view: Any) -> list[Checked]:
    """Where the loop is ours: copies of the instances at the start of the list that go straight to `check`."""
    twins = []
    for throttle in throttles:
        twin = _prepared(copy(throttle), request, view) if goes_straight_to_check(throttle) else None
        if twin is None:
            break
        twins.append(twin)
    return twins


def goes_straight_to_check(throttle: object) -> bool:
    if not isinstance(throttle, Checked) or not throttle.drf_throttles_has_our_check() or throttle.__slots__:
        return False
    # Its `__init__` may have replaced the method on the instance.
    ours: Any = throttle
    return getattr(ours.allow_request, "__func__", None) is type(ours).allow_request


def _prepared(twin: Checked, request: Any, view: Any) -> Checked | None:
    try:
        twin.drf_throttles_prepare(request, view)
    except Exception:  # the real instance is then asked by itself, and raises this in its turn
        return None
    return twin


def take_over_turn(throttle: Checked, view: object, exchange: Exchange) -> Turn | None:
    """The turn that was decided early for this throttle, if there is one."""
    for turn in exchange.waiting:
        twin = turn.throttle
        if type(twin) is not type(throttle) or turn.view is not view:
            continue
        exchange.waiting.remove(turn)
        if turn.set_up == set_up_of(throttle) and throttle.__dict__.keys() <= twin.__dict__.keys():
            # From here on they share all attributes, so `wait` finds whatever a hook has set on `self`.
            throttle.__dict__ = twin.__dict__  # type: ignore[misc]
            return turn
        # The view's scope has changed since, or a view has set up this instance by hand. It must claim for itself.
        give_back(*turn.claims)
        break
    return None
