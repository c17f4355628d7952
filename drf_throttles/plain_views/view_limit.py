"""What one `throttle_view(...)` asks for, and the classes that it comes to on each view."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..throttling.classes import ScopedRateThrottle
from .limit_classes import Arguments, kept_apart, with_default_scope
from .stand_ins import PlainView
from .targets import Target

ON_DRF_VIEW = "throttle_view is for plain Django views, and {} is a DRF view. List the limit in its throttle_classes."

_MARK = "drf_throttles_limit_"


class ViewLimit:
    """The arguments of one `throttle_view(...)`, checked. It may be put around many views."""

    def __init__(self, limits: Sequence[object], scope: str | None, options: Mapping[str, object]) -> None:
        self._arguments = arguments = Arguments("throttle_view", limits, scope, options)
        self._classes = arguments.classes if limits else [arguments.applied_to(ScopedRateThrottle)]
        self._bound: dict[tuple[str, Sequence[type]], tuple[type, ...]] = {}
        # A name of its own, since wraps() and method_decorator() merge the attributes of stacked decorators.
        self.mark = f"{_MARK}{id(self)}"

    def set_up(self, view: PlainView, target: Target, outer: tuple[type, ...] = ()) -> PlainView:
        """Give the view this limit's classes. `outer` has those of the `throttle_view`s around it."""
        arguments = self._arguments
        scope = arguments.scope or getattr(target.owner, "throttle_scope", None) or target.name
        if (scope, outer) not in self._bound:
            classes = [*arguments.rate_classes(scope), *(with_default_scope(cls, scope) for cls in self._classes)]
            self._bound.setdefault((scope, outer), tuple(kept_apart(classes, outer, scope)))
        view.throttle_classes, view.throttle_scope = self._bound[scope, outer], scope
        view.classes_so_far = (*outer, *view.throttle_classes)
        view.throttle_cost = None if "cost" in arguments.options else getattr(target.owner, "throttle_cost", None)
        return view


class Mark(NamedTuple):
    """What a `throttle_view` leaves on the function that it wraps, so that routes can be listed."""

    limit: ViewLimit
    target: Target | None  # None on a method, whose class is not known yet


def marks_on(function: object) -> list[Mark]:
    """Outermost first."""
    return [mark for name, mark in reversed(getattr(function, "__dict__", {}).items()) if name.startswith(_MARK)]
