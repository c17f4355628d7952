"""What a forked child needs. It has only the thread that forked, so no other will release or finish anything."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable

PATIENCE = 1.0  # seconds that a fork waits for a lock, whose holder may be the very thread that forks

_locks: set[weakref.ref[threading.Lock]] = set()
_hooks: dict[object, weakref.WeakMethod[Callable[[], None]]] = {}
_taken: dict[int, list[threading.Lock]] = {}  # by the thread that is forking


def fork_safe_lock() -> threading.Lock:
    """A lock for short work. A fork waits for it, so the child finds it free and what it guards whole."""
    lock = threading.Lock()
    _locks.add(weakref.ref(lock, _locks.discard))
    return lock


def after_fork(method: Callable[[], None]) -> None:
    """Call this bound method in every child, for as long as its object lives."""
    key, forget = object(), _hooks.pop
    _hooks[key] = weakref.WeakMethod(method, lambda _: forget(key))


def _live_locks() -> list[threading.Lock]:
    # In one order, so that two threads that fork at once do not wait for each other.
    return sorted((lock for ref in _locks.copy() if (lock := ref()) is not None), key=id)


def _before() -> None:
    _taken[threading.get_ident()] = [lock for lock in _live_locks() if lock.acquire(timeout=PATIENCE)]


def _in_parent() -> None:
    for lock in _taken.pop(threading.get_ident(), ()):
        lock.release()


def _in_child() -> None:
    _taken.clear()
    for lock in _live_locks():
        if lock.locked():
            lock.release()
    for hook in _hooks.copy().values():
        if method := hook():
            method()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
