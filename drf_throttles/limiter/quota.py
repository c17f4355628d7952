"""A limiter's configuration, and all of its work but the I/O."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from ..engine.algorithms import ALGORITHMS, BLOCK, Rule
from ..engine.decision import Decision, answer_of, receipt_of
from ..engine.rates import MAX_COUNT
from ..engine.records import Entry, Group, Policy, check_cost, micros, refunds
from ..engine.rules import RateLike, check_choice, has_calendar, rates_of, rules_at, rules_of
from ..stores.base import POLICIES, Store, wall_clock
from ..stores.memory import MemoryStore, steady_clock
from ..stores.redis.urls import store_for_url
from ..stores.runtime.forks import fork_safe_lock
from .sandbox import sandbox

_refund_lock = fork_safe_lock()

# A pool pickles a limiter anew for each task, and each copy must not bring a fresh allowance in its own memory.
_pickled: WeakValueDictionary[bytes, Quota] = WeakValueDictionary()
_kept_between_tasks: deque[Quota] = deque(maxlen=128)


class Options(NamedTuple):
    """A limiter's arguments, as given."""

    rate: RateLike
    store: object
    name: str | None
    algorithm: str | None
    clock: Callable[[], float] | None
    on_store_error: str
    store_timeout: float


class Quota:
    def __init__(self, options: Options, token: bytes | None = None) -> None:
        rate, store, name, algorithm, clock, on_store_error, store_timeout = self._options = options
        self._token = token or os.urandom(16)  # the same in all its copies
        if algorithm is not None:
            check_choice("algorithm", algorithm, ALGORITHMS)
        check_choice("on_store_error", on_store_error, POLICIES)
        if not isinstance(store_timeout, (int, float)) or not 0 < store_timeout < math.inf:
            raise ValueError(f"store_timeout must be a positive number of seconds, not {store_timeout!r}")
        if clock is not None and not callable(clock):
            raise ValueError(f"clock must be a function that returns seconds, not {clock!r}")
        if store is not None and not ("://" in store if isinstance(store, str) else _is_cache(store)):
            raise ValueError("store must be a URL like 'redis://host/0', or a Django cache like caches['default']")
        self.algorithm = algorithm
        self.function = rate if callable(rate) else None
        self.rules = () if self.function else rules_of(rates_of(rate), algorithm)
        self.has_calendar = has_calendar(self.rules)
        # In memory, an entry and its lists per call would cost more than the decision, so plain hits share one.
        plain = len(self.rules) == 1 and not self.has_calendar
        self.plain_hit = Entry("", "", self.rules[0], 1, 1) if plain else None
        if name is None:
            if self.function and store is not None:
                raise ValueError("name is required for a rate function on a shared store")
            name = "" if self.function else "; ".join(map(str, rates_of(rate)))
        self.prefix = "" if store is None else f"L{len(name)}:{name}:"  # its own memory holds nobody else's keys
        self.policy = Policy(on_store_error)
        self.clock = clock
        self.memory: MemoryStore | None = None
        self.store: Callable[[], Store]
        if store is None:
            memory = self.memory = MemoryStore((lambda: micros(clock())) if clock else steady_clock)
            self.store = lambda: memory
        elif isinstance(store, str):
            found = store_for_url(store, store_timeout)
            self.store = lambda: found
        else:
            from ..stores.caches import store_for_cache

            # Looked up on each call: settings may not exist yet, or may be overridden.
            self.store = partial(store_for_cache, store, store_timeout)

    def __reduce__(self) -> tuple[object, ...]:
        options, alias = self._options, None
        if _is_cache(options.store) and (alias := self._alias()) is not None:
            options = options._replace(store=None)
        _pickled[self._token] = self
        return _unpickle, (self._token, options, alias)

    def __deepcopy__(self, memo: object) -> Quota:
        return self

    def _alias(self) -> str | None:
        """The entry of CACHES that the store is. A cache itself holds connections, and cannot be pickled."""
        from django.core.cache import caches

        from ..stores.caches import store_for_cache

        store, timeout = self.store(), self._options.store_timeout
        return next((alias for alias in caches if store_for_cache(_cache_named(alias), timeout) is store), None)

    def line(self, key: str) -> Hashable:
        """Equal for callers who wait for the same counters. A cache's key function may tell tenants apart."""
        store = self.store()
        return store, store.name(Entry(key, key, BLOCK, 0, 0))  # under a fixed rule, as a key's rate may vary

    def now(self) -> int | None:
        """What to tell the store about the time. A limiter's own memory reads `clock` itself."""
        if self.clock is None:
            return sandbox.now
        return None if self.memory is not None else micros(self.clock())

    def entries(self, rate: object, key: object, cost: int) -> list[Entry]:
        """What a call asks for. `rate` is what the rate function gave, if there is one."""
        if type(cost) is not int or not 0 <= cost <= MAX_COUNT:
            cost = check_cost(cost)
        rules: Sequence[Rule] = self.rules
        if self.function:
            rules = (_recent_rules if type(rate) is str and "from" not in rate else _rules)(rate, self.algorithm)
        if self.function or self.has_calendar:
            now = micros(self.clock()) if self.clock else wall_clock() if sandbox.now is None else sandbox.now
            rules = rules_at(rules, now)
        text = f"{sandbox.salt}{self.prefix}{'' if key is None else key}"
        return [Entry(text, text, rule, cost, cost) for rule in rules]

    def groups(self, entries: Sequence[Entry]) -> list[Group]:
        return [Group(entries, self.policy)]

    def refunds(self, decision: Decision, cost: int | None) -> list[Entry]:
        answers = [answer_of(limit) for limit in decision.limits]
        receipt = receipt_of(decision)  # the store, paired with the key where the entry is a shared one
        store, key = receipt if isinstance(receipt, tuple) else (receipt, None)
        if store is not self.store() and any(answer.stamp is not None for answer in answers):
            raise ValueError("This decision was made on another store; refund it through its own limiter.")
        with _refund_lock:
            entries = refunds(answers, MAX_COUNT if cost is None else check_cost(cost))
        for entry in entries:
            entry.key = entry.key if key is None else key
        return entries


def _unpickle(token: bytes, options: Options, alias: str | None) -> Quota:
    quota = _pickled.get(token)
    if quota is None:
        options = options if alias is None else options._replace(store=_cache_named(alias))
        quota = _pickled.setdefault(token, Quota(options, token))
        _kept_between_tasks.append(quota)
    return quota


def _cache_named(alias: str) -> object:
    from django.core.cache import caches
    from django.utils.connection import ConnectionProxy

    return ConnectionProxy(caches, alias)


def _rules(rate: object, algorithm: str | None) -> tuple[Rule, ...]:
    return rules_of(rates_of(rate), algorithm)


_recent_rules = lru_cache(maxsize=512)(_rules)


def _is_cache(store: object) -> bool:
    return type(store).__name__.endswith("Proxy") or hasattr(store, "make_key")
