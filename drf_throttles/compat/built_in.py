"""Telling a project's methods from DRF's and ours. It goes by identity, since `functools.wraps` copies any name."""

from __future__ import annotations

from rest_framework import throttling as drf

from ..features.registry import ThrottleWithOptions

_classes: set[type] = set()
_members: dict[int, object] = {}  # by id, since a class attribute need not be hashable


def register(*classes: type) -> None:
    """Note these classes and their present members as built in. A later patch of one is the project's."""
    _classes.update(classes)
    _members.update((id(member), member) for cls in classes for member in vars(cls).values())


register(*ThrottleWithOptions.__mro__, drf.AnonRateThrottle, drf.UserRateThrottle, drf.ScopedRateThrottle)


def is_built_in(member: object) -> bool:
    return id(member) in _members


def is_project_class(cls: type) -> bool:
    return cls not in _classes


def overrides(cls: type, *names: str) -> bool:
    """Whether the class, or any of its bases, has the project's own version of one of these methods."""
    return any(name in vars(base) and not is_built_in(vars(base)[name]) for base in cls.__mro__ for name in names)


def first_with(cls: type, name: str) -> type:
    """The class in which Python finds this attribute."""
    return next(base for base in cls.__mro__ if name in vars(base))
