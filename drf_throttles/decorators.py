"""A limit in one line: `@throttle_view`, `throttle_class` and `charge`. And `@throttle_options`, for DRF's views."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from asgiref.sync import sync_to_async

from .engine.decision import Decision
from .engine.records import check_cost
from .engine.rules import RateLike
from .features.view_options import OPTIONS_MARK, has_view_options

if TYPE_CHECKING:
    from django.http import HttpRequest
    from django.utils.functional import Promise
    from rest_framework.request import Request
    from rest_framework.throttling import BaseThrottle

__all__ = ["acharge", "charge", "throttle_class", "throttle_options", "throttle_view"]

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

RequestFunction = Callable[[Any, Any], object]  # of (request, view)
KeyLike = str | RequestFunction | Sequence[str | RequestFunction]


def throttle_view(
    *limits: RateLike | type,
    scope: str | None = None,
    cost: int | None = None,
    methods: Collection[str] | None = None,
    key: KeyLike | None = None,
    unless: RequestFunction | None = None,
    message: str | Promise | None = None,
    block: bool | None = None,
    **options: object,
) -> Callable[[T], T]:
    """Return a decorator that limits a plain Django view, or every view of an `include()`.

    `limits`, `cost`, `methods`, `key`, `unless`, `message`, `block` and `options` are as for `throttle_class`.
    `scope` defaults to the view's dotted name.
    """
    from .plain_views import view_limit, wrapping  # late, since importing DRF reads the settings

    options.update(cost=cost, methods=methods, key=key, unless=unless, message=message, block=block)
    limit = view_limit.ViewLimit(limits, scope, options)

    def decorate(target: T) -> T:
        wrapped: T = wrapping.wrap(limit, target)
        return wrapped

    return decorate


def throttle_class(
    *limits: RateLike | type,
    scope: str | None = None,
    cost: int | None = None,
    methods: Collection[str] | None = None,
    key: KeyLike | None = None,
    unless: RequestFunction | None = None,
    message: str | Promise | None = None,
    block: bool | None = None,
    **options: object,
) -> type[BaseThrottle]:
    """Return a throttle class, for `throttle_classes`, for `charge`, or by its dotted name for the settings.

    Args:
        limits: Rates or throttle classes. With none, the rate is that of `scope` in DEFAULT_THROTTLE_RATES.
        scope: The counter's name, which a rate needs.
        cost: The units that a request costs.
        methods: The HTTP methods to count; by default, all.
        key: Whom to count: "user" (else the address; the default), "ip", "post:NAME", "get:NAME", "header:NAME",
            "url:NAME", a function of (request, view), or a list of these. A missing value counts by address.
        unless: A function of (request, view). If it returns true, the request is not counted.
        message: The refusal's `detail`.
        block: With False, the view runs anyway, and `request.limited` says whether a limit refused.
        options: Any other attribute of a throttle class, such as `ban_for`.
    """
    from .plain_views import limit_classes

    options.update(cost=cost, methods=methods, key=key, unless=unless, message=message, block=block)
    cls = limit_classes.Arguments("throttle_class", limits, scope, options).as_one_class()
    if cls not in limits:
        limit_classes.made_classes.add(cls)
    return cls


def charge(
    request: HttpRequest | Request,
    *limits: RateLike | type,
    scope: str | None = None,
    cost: int | None = None,
    **options: object,
) -> Decision:
    """Charge a limit for this Django or DRF request, and return a `Decision`, which is false if there was no room.

    `limits`, `scope`, `cost` and `options` are as for `throttle_class`, without `message` and `block`: what a refusal
    means is up to the caller. An operator's block gives a refused decision too, as does an outage under "deny".
    A charge made in a view stands even if the view then raises a 429, unless `counted_statuses` says otherwise.
    """
    from .plain_views import charging

    return charging.charge(request, limits, scope, cost, options)


async def acharge(
    request: HttpRequest | Request,
    *limits: RateLike | type,
    scope: str | None = None,
    cost: int | None = None,
    **options: object,
) -> Decision:
    """`charge` for async code. It runs in a thread, off the event loop.

    It takes the same `request`, `limits`, `scope`, `cost` and `options`, and returns the `Decision`.
    """
    return await sync_to_async(charge)(request, *limits, scope=scope, cost=cost, **options)


def throttle_options(*, scope: str | None = None, cost: int | None = None) -> Callable[[F], F]:
    """Return a decorator for a DRF view. It goes above or below `@api_view` or `@action`, or on a handler.

    Args:
        scope: The view's `throttle_scope`, which `ScopedRateThrottle` reads.
        cost: The view's `throttle_cost`: the units that a request takes.
    """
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
