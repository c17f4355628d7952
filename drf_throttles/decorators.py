"""`@throttle_options`, which DRF's own decorators would not carry to the view."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar

from .decision import check_cost

__all__ = ["throttle_options"]

F = TypeVar("F", bound=Callable[..., Any])

in_use = False  # spares the lookup in projects that mark nothing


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
        global in_use
        if isinstance(target, type):
            for name, value in options.items():
                setattr(target, name, value)
        elif hasattr(target, "initkwargs"):  # already a view: these become attributes of each instance
            target.initkwargs.update(options)
            getattr(target, "view_initkwargs", {}).update(options)
        else:
            vars(target)["_throttle_options"] = {**getattr(target, "_throttle_options", {}), **options}
            vars(target).update(options)  # DRF 3.18's @api_view copies the scope from here
            in_use = True
        return target

    return decorate


def apply_options(view: Any, method: str) -> None:
    """Copy to the view what its handler was marked with."""
    for function in _functions(view, method.lower()):
        if options := getattr(function, "_throttle_options", None):
            vars(view).update(options, _throttle_options=options)
            return


def applying_options(allow_request: Callable[..., Any]) -> Callable[..., Any]:
    if hasattr(allow_request, "applies_options") or inspect.iscoroutinefunction(allow_request):
        return allow_request

    @wraps(allow_request)
    def applying(self: Any, request: Any, view: Any, *args: Any, **kwargs: Any) -> Any:
        if in_use:
            apply_options(view, getattr(request, "method", ""))
        return allow_request(self, request, view, *args, **kwargs)

    vars(applying)["applies_options"] = True
    return applying


def _functions(view: Any, method: str) -> Iterator[Any]:
    yield getattr(view, method, None)
    if type(view).__qualname__ == "WrappedAPIView":
        # @api_view keeps the function only in its handlers' closure.
        for name in view.http_method_names:
            for cell in getattr(getattr(view, name, None), "__closure__", None) or ():
                with suppress(ValueError):
                    yield cell.cell_contents
    # Like the arguments of @action, its options hold for every method of its route.
    for name in (getattr(view, "action_map", None) or {}).values():
        if hasattr(handler := getattr(view, name, None), "mapping"):
            yield handler
