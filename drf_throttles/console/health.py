"""Whether each store answers, asked now."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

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
    return list(map(_probe, dict.fromkeys(stores)))


def _probe(store: Store) -> Health:
    entries = [Entry(f"health{number}", str(number), BLOCK, 1, 0) for number in range(PROBES)]
    started, error = time.perf_counter(), ""
    try:
        store.apply(PEEK, [Group(entries, Policy("raise"))], None)
    except StoreUnavailable as outage:
        error = str(outage) or "no answer"
    except Exception as fault:  # one that no wait will mend, such as a wrong password
        error = f"{type(fault).__name__}: {fault}"
    return Health(store.label, error, (time.perf_counter() - started) * 1000, store.per_process)
