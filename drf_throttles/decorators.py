"""`@throttle_view` for plain Django views, and `@throttle_options` for DRF's."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, TypeVar

from .engine.records import check_cost
from .engine.rules import RateLike
from .features.view_options import OPTIONS_MARK, has_view_options

__all__ = ["throttle_options", "throttle_view"]

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def throttle_view(
    *limits: RateLike | type,
    scope: str | None = None,
    cost: int | None = None,
    methods: Collection[str] | None = None,
    **options: object,
) -> Callable[[T], T]:
    """Limit a plain Django view, or every view of an `include()`, by rates or by throttle classes.

    A rate counts per user, else per address, in `scope`, which defaults to the view's dotted name.
    The other options are a throttle class's attributes, such as `ban_for`.
    """
    from .plain_views import view_limit, wrapping  # late, since importing DRF reads the settings

    limit = view_limit.ViewLimit(limits, scope, {"cost": cost, "methods": methods, **options})

    def decorate(target: T) -> T:
        wrapped: T = wrapping.wrap(limit, target)
        return wrapped

    return decorate


def throttle_options(*, scope: str | None = None, cost: int | None = None) -> Callable[[F], F]:
    """Set `throttle_scope` and `throttle_cost`, above or below `@api_view` or `@action`, or on a handler."""
    options: dict[str, Any] = {}
    if scope is not None:
        if not isinstance(scope, str):
            raise TypeError(f"A scope must be a string, not {scope!r}.")
        options["throttle_scope"] = scope
    if cost is not None:
        options["throttle_cost"] = check_cost(cost)

    def decorate(target: F) -> F:
        if isinstance(target, type):
            for name, value in options.items():
                setattr(target, name, value)
        elif hasattr(target, "initkwargs"):  # already a view: these become attributes of each instance
            target.initkwargs.update(options)
            getattr(target, "view_initkwargs", {}).update(options)
        else:
            vars(target)[OPTIONS_MARK] = {**getattr(target, OPTIONS_MARK, {}), **options}
            vars(target).update(options)  # DRF 3.18's @api_view copies the scope from here
            has_view_options.cache_clear()
        return target

    return decorate
