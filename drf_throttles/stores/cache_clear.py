"""`cache.clear()` also clears what this process remembers of that cache's counters.

Django sends no signal, and makes a cache object per thread, so the backend's class is given a `clear` that tells us.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakSet, ref

from .remote import Remote

_Locator = Callable[[Any], object]

_stores: dict[ref[Remote], object] = {}  # and where the cache of each keeps its data
_wrappers: WeakSet[Callable[..., Any]] = WeakSet()


def forget_on_clear(store: Remote, cache: object, location_of: _Locator) -> None:
    drop = _stores.pop
    _stores[ref(store, lambda gone: drop(gone, None))] = location_of(cache)
    for name in "clear", "aclear":
        clear = inspect.getattr_static(type(cache), name, None)
        if inspect.isfunction(clear) and clear not in _wrappers:
            wrapper = _telling(clear, location_of)
            _wrappers.add(wrapper)
            setattr(type(cache), name, wrapper)


def _telling(clear: Callable[..., Any], location_of: _Locator) -> Callable[..., Any]:
    def forget(cache: object) -> None:
        cleared = location_of(cache)
        for weak, location in _stores.copy().items():
            if location == cleared and (store := weak()) is not None:
                store.forget()

    # In `finally`, since a cache that is down raises.
    def called(cache: object, /, *args: object, **kwargs: object) -> object:
        try:
            return clear(cache, *args, **kwargs)
        finally:
            forget(cache)

    async def awaited(cache: object, /, *args: object, **kwargs: object) -> object:
        try:
            return await clear(cache, *args, **kwargs)
        finally:
            forget(cache)

    return wraps(clear)(awaited if inspect.iscoroutinefunction(clear) else called)
