"""The project's views and their throttles, found without running a request."""

from __future__ import annotations

import functools
import inspect
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.urls import URLResolver, get_resolver
from django.utils.functional import LazyObject, cached_property
from django.utils.module_loading import import_string
from rest_framework import throttling as drf

from ..features.view_options import apply_options_of
from ..pipeline import claim
from ..pipeline.plan import plan_of
from ..plain_views.limit_classes import made_classes
from ..plain_views.site import SiteView, site_classes
from ..plain_views.stand_ins import PlainView
from ..plain_views.targets import method_target, target_of
from ..plain_views.view_limit import Mark, marks_on
from ..stores.base import Store
from ..throttling.base import BaseThrottle, SimpleRateThrottle
from ..throttling.combined import CombinedThrottle, members_of
from .class_code import custom_bases, is_custom

T = TypeVar("T")

_USUAL_METHODS = ("DELETE", "GET", "PATCH", "POST", "PUT")


class Route(NamedTuple):
    path: str
    method: str
    view: Any

    @property
    def name(self) -> str:
        if isinstance(self.view, PlainView):
            return self.view.name
        return f"{type(self.view).__module__}.{type(self.view).__name__}"

    def throttles(self) -> list[Any]:
        """All that may run here."""
        return [*declared_throttles(self.view), *mentioned_throttles(self.view)]


def callbacks() -> Iterator[tuple[str, Any]]:
    """Every URL pattern's path and view function."""
    if getattr(settings, "ROOT_URLCONF", None):
        yield from _walk(get_resolver(), "")


def _walk(resolver: URLResolver, prefix: str) -> Iterator[tuple[str, Any]]:
    for pattern in resolver.url_patterns:
        path = prefix + str(pattern.pattern).removeprefix("^").removesuffix("$")
        if isinstance(pattern, URLResolver):
            yield from _walk(pattern, path)
        else:
            yield "/" + path, pattern.callback


def is_drf(callback: Any) -> bool:
    return hasattr(getattr(callback, "cls", None), "throttle_classes")


def routes() -> Iterator[Route]:
    if classes := site_classes():
        yield from (Route("(every request)", method, SiteView(classes)) for method in _USUAL_METHODS)
    for path, callback in callbacks():
        if is_drf(callback):
            cls = callback.cls
            handled = getattr(callback, "actions", None) or [
                name for name in cls.http_method_names if hasattr(cls, name)
            ]
            for method in sorted(set(handled) - {"head", "options"}) or ["options"]:
                yield Route(path, method.upper(), make_view(callback, method))
        else:
            for method in _plain_methods(callback):
                if view := plain_view(callback, method):
                    yield Route(path, method, view)
    if login := login_route():
        yield login


def login_route() -> Route | None:
    """The login guard, which has no URL, as a route. Its view's name is its entry in AUTHENTICATION_BACKENDS."""
    for path in settings.AUTHENTICATION_BACKENDS:
        with suppress(ImportError, ImproperlyConfigured, RuntimeError):  # another's backend, which Django will report
            if not path.startswith("django.") and hasattr(backend := import_string(path), "drf_throttles_classes"):
                view = PlainView(path)
                view.throttle_classes = backend.drf_throttles_classes
                return Route("(every login)", "ANY", view)
    return None


def unrouted_classes() -> list[Route]:
    """Each result of `throttle_class` that a module keeps under a name and no route has, as one for `charge`."""
    named = _named_by_modules(made_classes) if made_classes else {}
    routed = {base for throttle in throttles_of(routes() if named else ()) for base in type(throttle).__mro__}
    found = []
    for name, cls in named.items():
        view = PlainView(name)
        view.throttle_classes = [cls]
        if not routed.issuperset(map(type, declared_throttles(view))):
            found += [Route("(no route)", method, view) for method in _USUAL_METHODS]
    return found


def _named_by_modules(classes: Iterable[type]) -> dict[str, type]:
    """Each under one of its dotted names. Globals are compared by id, since touching a lazy one would load it."""
    wanted, found = {id(cls): cls for cls in classes}, {}
    for module_name, module in sorted(sys.modules.copy().items()):
        for name, value in vars(module).copy().items() if type(module) is ModuleType else ():
            if id(value) in wanted:
                found[f"{module_name}.{name}"] = wanted.pop(id(value))
    return found


def unrouted_scopes() -> list[str]:
    """The scopes in DEFAULT_THROTTLE_RATES that neither a route nor one of `unrouted_classes` names."""
    named = {getattr(throttle, "scope", None) for throttle in throttles_of([*routes(), *unrouted_classes()])}
    return [scope for scope in SimpleRateThrottle.THROTTLE_RATES if scope not in named]


def throttles_of(found: Iterable[Route]) -> Iterator[Any]:
    """All that may run on these routes, leaving out a route whose classes cannot be listed."""
    for route in found:
        with suppress(ImproperlyConfigured):  # a bad combination, which the checks report with its route
            yield from route.throttles()


def _plain_methods(callback: Any) -> list[str]:
    if cls := getattr(callback, "view_class", None):
        handled = {name.upper() for name in cls.http_method_names if hasattr(cls, name)}
        if found := sorted(handled - {"HEAD", "OPTIONS"}):
            return found
    return list(_USUAL_METHODS)


def plain_view(callback: Any, method: str) -> PlainView | None:
    """The `throttle_view`s that a request passes, each the `inner` of the one before. None if there are none."""
    target = target_of(callback)
    marks = [Mark(limit, known or target) for limit, known in marks_on(callback)]
    if cls := getattr(callback, "view_class", None):
        handler = "get" if method == "HEAD" and not hasattr(cls, "head") else method.lower()
        for name in ("dispatch", handler):
            found = [mark for base in cls.__mro__ for mark in marks_on(vars(base).get(name))]
            marks += [Mark(mark.limit, method_target(cls, name)) for mark in found]
    views: list[PlainView] = []
    for limit, known in dict.fromkeys(marks):
        views.append(limit.set_up(PlainView(target.name), known or target, views[-1].classes_so_far if views else ()))
    for outer, inner in itertools.pairwise(views):
        outer.inner = inner
    return views[0] if views else None


def make_view(callback: Any, method: str) -> Any:
    """An instance as `as_view` would set it up, short of the request."""
    view = callback.cls(**getattr(callback, "initkwargs", {}))
    if actions := getattr(callback, "actions", None):
        view.action_map = {"head": actions["get"], **actions} if "get" in actions else actions
        for name, action in view.action_map.items():
            setattr(view, name, getattr(view, action))
        view.action = "metadata" if method.lower() == "options" else view.action_map.get(method.lower())
    elif hasattr(view, "get") and not hasattr(view, "head"):
        view.head = view.get
    apply_options_of(view, method)
    return view


def chooses_throttles(view: Any) -> bool:
    """Whether the view picks its throttles per request, so that its declared ones may not be all."""
    cls = type(view)
    return is_custom(cls, "get_throttles", "check_throttles") or is_computed(cls, "throttle_classes", "throttle_scope")


def declared_throttles(view: Any) -> list[Any]:
    """Instances with their scope, members in place of a combination. No `__init__` of theirs has run."""
    if is_computed(type(view), "throttle_classes"):
        return []
    new: Any = view.new_throttle if isinstance(view, PlainView) else object.__new__
    found = flatten([new(cls) for cls in view.throttle_classes if isinstance(cls, type)], view)
    return found + declared_throttles(view.inner) if isinstance(view, PlainView) and view.inner else found


def mentioned_throttles(view: Any) -> list[Any]:
    """Like `declared_throttles`, for the other classes that the code of the view's `get_throttles` names."""
    cls = type(view)
    hooks = [vars(base).get(name) for base in custom_bases(cls) for name in ("get_throttles", "throttle_classes")]
    hooks = [getattr(hook, "fget", hook) for hook in hooks]
    found = dict.fromkeys(
        named for hook in hooks if inspect.isfunction(hook) for named in _classes_in(hook, cls, (), 4)
    )
    declared = () if is_computed(cls, "throttle_classes") else view.throttle_classes
    # A base class is there to be tested against, and a combination with no members to be filled in.
    usable = [each for each in found if getattr(each, "throttles", None) or not issubclass(each, CombinedThrottle)]
    return flatten([object.__new__(each) for each in usable if each not in declared], view)


def _classes_in(thing: object, view: type, names: tuple[str, ...], depth: int) -> Iterator[type]:
    inside: list[object] = []
    if isinstance(thing, type):
        if issubclass(thing, drf.BaseThrottle):
            yield thing
    elif inspect.isfunction(thing):
        function = inspect.unwrap(thing)
        codes = [function.__code__, *filter(inspect.iscode, function.__code__.co_consts)]
        names = tuple(name for code in codes for name in code.co_names)
        own = {name: value for base in reversed(custom_bases(view)) for name, value in vars(base).items()}
        inside = [place.get(name) for name in names for place in (function.__globals__, own)]
        with suppress(ValueError):  # a cell that is still empty
            inside += [cell.cell_contents for cell in function.__closure__ or ()]
        inside += [sys.modules.get(name) for name in names]  # for an import inside it
    elif inspect.ismodule(thing):
        inside = [vars(thing).get(name) for name in names]
    elif type(thing) in (dict, list, tuple):
        inside = list(thing.values() if isinstance(thing, Mapping) else thing)  # type: ignore[call-overload]
    for item in inside if depth else ():
        if not issubclass(type(item), LazyObject):  # looking at one would load it
            yield from _classes_in(item, view, names, depth - 1)


def flatten(throttles: Any, view: Any) -> list[Any]:
    found = []
    for throttle in throttles:
        if isinstance(throttle, CombinedThrottle):
            found += flatten(members_of(throttle), view)
        elif isinstance(throttle, drf.ScopedRateThrottle):
            computed = is_computed(type(view), throttle.scope_attr)
            throttle.scope = None if computed else getattr(view, throttle.scope_attr, None)
            if throttle.scope or computed or is_custom(type(throttle), "allow_request"):
                found.append(throttle)
        else:
            found.append(throttle)
    return found


def store_of(throttle: SimpleRateThrottle) -> Store:
    return claim.store_of(throttle, plan_of(throttle))


def is_left_on_drf(throttle: Any) -> bool:
    return isinstance(throttle, drf.SimpleRateThrottle) and not isinstance(throttle, BaseThrottle)


def is_computed(cls: type, *names: str) -> bool:
    """Whether any of these is a property, which may need a request or `__init__` to have run."""
    kinds = (property, functools.cached_property, cached_property)
    return any(isinstance(inspect.getattr_static(cls, name, None), kinds) for name in names)


def subclasses(cls: type[T]) -> Iterator[type[T]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from subclasses(subclass)


def computes_rate(throttle: Any) -> bool:
    """Whether only running the class can tell its rate."""
    cls = type(throttle)
    return (
        not isinstance(throttle, drf.SimpleRateThrottle)
        or is_custom(cls, "__init__", "get_rate", "parse_rate")
        or is_computed(cls, "rate", "scope", "THROTTLE_RATES")
        or (isinstance(throttle, drf.ScopedRateThrottle) and (not throttle.scope or is_custom(cls, "allow_request")))
    )


def declared_rate(throttle: Any) -> Any:
    if isinstance(throttle, drf.ScopedRateThrottle):
        return throttle.get_rate()
    return getattr(throttle, "rate", None) or throttle.get_rate()
