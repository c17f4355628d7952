"""`@throttle_options`: it marks a handler, and this copies the mark to the view, where throttles look."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

OPTIONS_MARK = "_throttle_options"


def apply_view_options(view: object, request: object) -> None:
    cls: type = type(view)
    if has_view_options(cls):
        apply_options_of(view, getattr(request, "method", ""))


def apply_options_of(view: object, method: str) -> None:
    for function in functions_of(view, method.lower()):
        if options := getattr(function, OPTIONS_MARK, None):
            vars(view).update(options, **{OPTIONS_MARK: options})
            return


@lru_cache(maxsize=4096)
def has_view_options(cls: type) -> bool:
    members = [member for base in cls.__mro__ for member in vars(base).values() if callable(member)]
    return any(OPTIONS_MARK in getattr(function, "__dict__", ()) for function in [*members, *_wrapped(cls)])


def functions_of(view: object, method: str) -> Iterator[object]:
    """The functions whose options can hold for this HTTP method, the most specific first."""
    yield getattr(view, method, None)
    yield from _wrapped(type(view))
    # Like the arguments of @action, its options hold for every method of its route.
    for name in (getattr(view, "action_map", None) or {}).values():
        if hasattr(handler := getattr(view, name, None), "mapping"):
            yield handler


def _wrapped(cls: type) -> Iterator[object]:
    """@api_view keeps the function only in its handlers' closure."""
    if cls.__qualname__ == "WrappedAPIView":
        for name in getattr(cls, "http_method_names", ()):
            for cell in getattr(getattr(cls, name, None), "__closure__", None) or ():
                with suppress(ValueError):
                    yield cell.cell_contents
