"""Reading a project's class: which of our names it uses for something else, and what its methods do."""

from __future__ import annotations

import dis
import hashlib
import inspect
import numbers
from collections.abc import Callable, Iterator
from datetime import timedelta
from types import CodeType
from typing import Any

from .parents import Throttle
from .rates import takes

HOOKS = {"get_identity": "request, view", "get_cost": "request, view", "get_final_cost": "request, response"}

_LIBRARIES = ("builtins", "rest_framework", "adrf", "drf_throttles")
_SETTING_LIKE = (str, bytes, numbers.Number, list, tuple, set, frozenset, range, timedelta, type(None))
_LIST_EDITS = {"append", "clear", "extend", "insert", "pop", "remove", "reverse", "sort"}


def is_theirs(name: str, value: object) -> bool:
    """Whether a class written for DRF has this name for its own purpose. A wrong value meant for us is not."""
    if name == "algorithm" and isinstance(value, str):
        return value.lower() in hashlib.algorithms_guaranteed or value[:2] in ("HS", "RS", "ES")
    if name == "headers" and isinstance(value, (list, tuple, set)):  # names of request headers
        return bool(value) and all(str(item)[:1].isupper() and "ratelimit" not in str(item).lower() for item in value)
    return not isinstance(value, _SETTING_LIKE)


def displaced_hooks(cls: type) -> dict[str, Callable[..., object]]:
    """Our own version of each hook whose name the class uses for something else."""
    return {
        name: next(vars(base)[name] for base in cls.__mro__ if _is_library(base) and name in vars(base))
        for name in HOOKS
        if not _is_hook(inspect.getattr_static(cls, name, None))
    }


def _is_hook(member: object) -> bool:
    function = getattr(member, "__func__", member)
    arguments = 3 if inspect.isfunction(member) or isinstance(member, classmethod) else 2
    return callable(function) and (not inspect.isfunction(function) or takes(function, arguments))


def hidden_by_ours(cls: type) -> Iterator[tuple[str, object]]:
    """What a mixin that is listed after our class has under our names. DRF's class hid none of it."""
    for base in custom_bases(cls):
        for name, member in list(vars(base).items()):
            first = next(each for each in cls.__mro__ if name in vars(each))
            if first is Throttle or (name in HOOKS and _is_library(first) and not _is_hook(member)):
                yield name, member


def _is_library(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in _LIBRARIES


def custom_bases(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if not _is_library(base)]


def is_custom(cls: type, *names: str) -> bool:
    """Whether the project, rather than DRF or this package, defines any of these."""
    return any(name in vars(base) for base in custom_bases(cls) for name in names)


def methods_of(cls: type, name: str | None = None) -> Iterator[CodeType]:
    """The code of the project's own methods, or of those with this name."""
    for base in custom_bases(cls):
        for key, member in vars(base).items():
            function = getattr(member, "__func__", member)
            if name in (None, key) and inspect.isfunction(function):
                yield getattr(inspect.unwrap(function), "__code__", function.__code__)


def words_of(cls: type) -> set[str]:
    """The names and strings in the project's own methods."""
    return {word for code in methods_of(cls) for word in (*code.co_names, *code.co_consts) if isinstance(word, str)}


def calls_parent(cls: type, name: str) -> bool:
    """Whether each of the project's own versions of this method hands on to a parent's."""
    return all(name in code.co_names for code in methods_of(cls, name))


def keeps_own_list(cls: type) -> bool:
    """Whether `throttle_success` does more than ours could: it records nothing, or the class edits the history."""
    if not any(methods_of(cls, "throttle_success")):
        return False
    return not calls_parent(cls, "throttle_success") or any(map(edits_history, methods_of(cls)))


def charges_by_itself(cls: Any) -> bool:
    """Whether running its own `allow_request` may count a request, even where ours only looks."""
    if not is_custom(cls, "allow_request"):
        return False
    edits = any(map(edits_history, methods_of(cls, "allow_request")))
    return edits or "allow_request" not in words_of(cls) or inspect.iscoroutinefunction(cls.allow_request)


def counts_in_cache(cls: type) -> bool:
    """Whether the project's code reads a count from a cache and writes it back, with no limiter's help."""
    steps = [step for code in methods_of(cls) for step in dis.get_instructions(code)]
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")}
    if not any(methods_of(cls, "allow_request")) or attributes & {"allow_request", "hit", "acquire"}:
        return False
    names = [step.argval.lower() for step in steps if isinstance(step.argval, str) and step.opname != "LOAD_CONST"]
    uses_cache = any("cache" in name for name in names if name != "get_cache_key")
    return uses_cache and bool(attributes & {"get", "get_or_set"}) and "set" in attributes


def edits_history(code: CodeType) -> bool:
    if "history" not in code.co_names:
        return False
    steps = list(dis.get_instructions(code))
    for index, step in enumerate(steps[:-1]):
        rest = steps[index + 1 :]
        if step.argval == "set" and [each.argval for each in rest[1:2]] == ["key"] and _is_variable(rest[2]):
            return True  # cache.set(self.key, ...)
        if step.argval != "history" or not step.opname.endswith("_ATTR"):
            continue
        if step.opname != "LOAD_ATTR" or rest[0].argval in _LIST_EDITS or _assigns_item(rest):
            return True
        if rest[0].opname.startswith("STORE_FAST") and _LIST_EDITS & set(code.co_names):
            return True
    return False


def _is_variable(step: dis.Instruction) -> bool:
    """Whether a new argument begins here, so that the key before it is not part of a longer text."""
    return step.opname.startswith(("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "BUILD_LIST"))


def _assigns_item(steps: list[dis.Instruction]) -> bool:
    """Whether these steps set or delete an item of the value that has just been loaded."""
    above = 0
    for step in steps:
        if step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE"):
            return above == (2 if step.opname == "STORE_SLICE" else 1)
        above += dis.stack_effect(step.opcode, step.arg)
        if above < 1:
            break
    return False
