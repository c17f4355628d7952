"""Whether each store answers, asked now."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured

from ..compat.cache import computes_cache
from ..engine.algorithms import BLOCK
from ..engine.errors import StoreUnavailable
from ..engine.records import PEEK, Entry, Group, Policy
from ..inspection.routes import store_of
from ..stores.base import Store
from ..throttling.base import SimpleRateThrottle
from .scopes import Scope

PROBES = 16  # keys to look at, so as to reach each server of a store that has a few


class Health(NamedTuple):
    label: str
    error: str
    milliseconds: float
    per_process: bool


def of_stores(scopes: Iterable[Scope]) -> list[Health]:
    throttles = [throttle for scope in scopes for throttle in scope.throttles]
    stores = []
    for throttle in throttles or [object.__new__(SimpleRateThrottle)]:
        if not computes_cache(type(throttle)):
            with suppress(ImproperlyConfigured):  # the system checks report it
                stores.append(store_of(throttle))
    found = [_probe(store.label, partial(_peek, store), store.per_process) for store in dict.fromkeys(stores)]
    if any(throttle.drf_throttles_meter.is_durable for throttle in throttles):
        hooks = [getattr(app, "throttles_probe", None) for app in apps.get_app_configs()]
        found += [_probe(*hook()) for hook in hooks if hook]
    return found


def _peek(store: Store) -> None:
    entries = [Entry(f"health{number}", str(number), BLOCK, 1, 0) for number in range(PROBES)]
    store.apply(PEEK, [Group(entries, Policy("raise"))], None)


def _probe(label: str, ask: Callable[[], object], per_process: bool = False) -> Health:
    started, error = time.perf_counter(), ""
    try:
        ask()
    except StoreUnavailable as outage:
        error = str(outage) or "no answer"
    except Exception as fault:  # one that no wait will mend, such as a wrong password
        error = f"{type(fault).__name__}: {fault}"
    return Health(label, error, (time.perf_counter() - started) * 1000, per_process)
