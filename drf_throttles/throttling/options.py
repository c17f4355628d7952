"""A throttle's attributes, checked once and then recognised by value."""

from __future__ import annotations

import inspect
import math
from operator import attrgetter
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from .. import conf
from ..algorithms import ALGORITHMS
from ..decision import check_cost
from ..headers import STYLES
from ..rules import check_choice
from ..stores.base import POLICIES, Backend, Store
from ..stores.caches import backend_for_cache
from ..stores.redis.urls import backend_for_url
from .inherited import configured_cache
from .rates import takes

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY")


def _method(name: str, value: Any) -> str:
    check_choice(name, value.upper() if isinstance(value, str) else value, _METHODS)
    return str(value).upper()


def _some(reader: conf.Reader) -> conf.Reader:
    def read(name: str, value: Any) -> frozenset[Any]:
        if not (items := frozenset(conf.each(reader)(name, value))):
            raise ValueError(f"{name} is empty, so nothing would be counted; use None to count everything")
        return items

    return read


def _headers(name: str, value: Any) -> Any:
    if isinstance(value, bool):
        return None if value else ()
    return conf.each(conf.choice(STYLES))(name, value)


_READERS: dict[str, conf.Reader] = {
    "algorithm": conf.choice(ALGORITHMS),
    "methods": _some(_method),
    "headers": _headers,
    "shadow": conf.flag,
    "ban_for": conf.seconds(0),
    "on_store_error": conf.choice(POLICIES),
    "counted_statuses": _some(conf.whole(100, 599)),
    "before_auth": conf.flag,
}
_HOOKS = {"get_identity": "request, view", "get_cost": "request, view", "get_final_cost": "request, response"}

ATTRIBUTES = (*_READERS, "cost")
_attributes = attrgetter(*_READERS)


class Options:
    def __init__(self, throttle: Any, settings: conf.Settings) -> None:
        cls = type(throttle)
        # Copied, so that a list changed in place no longer matches.
        self.attributes = tuple(
            value.copy() if isinstance(value, (list, set)) else value for value in _attributes(throttle)
        )
        self.cls = cls
        self.final_cost_hook = cls.get_final_cost
        self.settings = settings
        try:
            given = {
                name: None if value is None else reader(f"{cls.__name__}.{name}", value)
                for (name, reader), value in zip(_READERS.items(), self.attributes, strict=True)
            }
            _check_hooks(throttle)
        except ValueError as error:
            raise ImproperlyConfigured(f"{error}. If you mean something else by this name, rename it.") from None
        self.algorithm: str | None = given["algorithm"]
        methods = given["methods"]
        # HEAD runs the GET handler, so leaving it out would be a way around the limit.
        self.methods: frozenset[str] | None = methods | {"HEAD"} if methods and "GET" in methods else methods
        self.shadow = bool(given["shadow"])
        self.headers = () if self.shadow else settings.HEADERS if given["headers"] is None else given["headers"]
        self.ban_ms = check_cost(math.ceil((given["ban_for"] or 0) * 1000))
        self.on_store_error: str = given["on_store_error"] or settings.ON_STORE_ERROR
        if self.shadow and self.on_store_error != "local":
            self.on_store_error = "allow"
        self.counted_statuses: frozenset[int] | None = given["counted_statuses"]
        self.before_auth = bool(given["before_auth"])
        self.has_final_cost = not hasattr(cls.get_final_cost, "is_default")
        self.settles = self.has_final_cost or bool(self.counted_statuses)
        self.needs_middleware = self.settles or self.before_auth
        # A refund from another process can end a refusal at any moment.
        self.deny_cache = 0 if self.settles else settings.DENY_CACHE
        self._bound: tuple[Any, Backend, Store] | None = None

    def backend(self, cache: Any) -> Backend:
        return self.bind(cache)[1]

    def bind(self, cache: Any) -> tuple[Any, Backend, Store]:
        """The cache, its backend, and the store under this throttle's policies."""
        bound = self._bound
        if bound is None or bound[0] is not cache:
            settings = self.settings
            if cache is configured_cache and settings.STORE:
                backend = backend_for_url(settings.STORE, settings.STORE_TIMEOUT)
            else:
                backend = backend_for_cache(cache, settings.STORE_TIMEOUT)
            bound = self._bound = cache, backend, backend.store(self.on_store_error, self.deny_cache)
        return bound


def options_of(throttle: Any) -> Options:
    cls, settings = type(throttle), conf.get_settings()
    options: Options | None = cls._options
    if (
        options is None
        or options.cls is not cls
        or options.settings is not settings
        or options.attributes != _attributes(throttle)
        or options.final_cost_hook is not cls.get_final_cost
    ):
        options = cls._options = Options(throttle, settings)
    return options


def _check_hooks(throttle: Any) -> None:
    cls = type(throttle)
    for name, arguments in _HOOKS.items():
        hook = getattr(throttle, name)
        fits = callable(hook) and takes(getattr(hook, "__func__", hook), 3 if inspect.ismethod(hook) else 2)
        if not fits or inspect.iscoroutinefunction(hook):
            raise ValueError(f"{cls.__name__}.{name} must be a plain method that takes ({arguments})")
    if inspect.getattr_static(cls, "decision") is not None:
        raise ValueError(f"{cls.__name__}.decision is set by the check, and must not be defined")
