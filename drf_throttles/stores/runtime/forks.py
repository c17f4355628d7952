"""What a forked child needs. It has only the thread that forked, so no other will release or finish anything."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable

PATIENCE = 1.0  # seconds that a fork waits for a lock, whose holder may be the very thread that forks

_locks: dict[weakref.ref[threading.Lock], None] = {}
_hooks: dict[object, weakref.WeakMethod[Callable[[], None]]] = {}
_taken: dict[int, list[threading.Lock]] = {}  # by the thread that is forking


def fork_safe_lock() -> threading.Lock:
    """A lock for short work. A fork waits for it, so the child finds it free and what it guards whole.

    A fork takes them oldest first, so of two that are held together, make the outer one first.
    """
    lock = threading.Lock()
    _locks[weakref.ref(lock, _locks.pop)] = None
    return lock


def after_fork(method: Callable[[], None]) -> None:
    """Call this bound method in every child, for as long as its object lives."""
    key, forget = object(), _hooks.pop
    _hooks[key] = weakref.WeakMethod(method, lambda _: forget(key))


def _live_locks() -> list[threading.Lock]:
    return [lock for ref in _locks.copy() if (lock := ref()) is not None]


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
