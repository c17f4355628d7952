"""Which view a callable stands for. Its dotted name is the default scope of a `throttle_view`."""

from __future__ import annotations

import inspect
from functools import partial
from typing import NamedTuple


class Target(NamedTuple):
    """The view behind a callable."""

    name: str
    owner: object  # its class, or else the function


def instance_behind(function: object) -> object:
    """The object whose method this is or wraps; None if there is none."""
    inner = inspect.unwrap(function, stop=lambda each: isinstance(each, partial) or inspect.ismethod(each))  # type: ignore[arg-type]
    return getattr(inner.func if isinstance(inner, partial) else inner, "__self__", None)


def target_of(function: object) -> Target:
    if cls := getattr(function, "view_class", None):
        return method_target(cls, "dispatch")
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        return target_of(function.func)
    if not hasattr(function, "__qualname__"):  # an object that is called, such as a feed
        return method_target(type(function), "dispatch")
    if (instance := instance_behind(function)) is not None:
        return method_target(type(instance), getattr(function, "__name__", "dispatch"))
    return Target(f"{function.__module__}.{function.__qualname__}", function)


def method_target(cls: type, method: str) -> Target:
    return Target(f"{cls.__module__}.{cls.__qualname__}" + ("" if method == "dispatch" else f".{method}"), cls)
