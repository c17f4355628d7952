"""Guessing from a project's bytecode what its classes do. Only system checks and reports use this, never a request."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

_LIBRARIES = ("builtins", "rest_framework", "adrf", "drf_throttles")
_LIST_EDITS = {"append", "clear", "extend", "insert", "pop", "remove", "reverse", "sort"}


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


def changes_what_counts(cls: type) -> bool:
    """Whether the class edits its history, or has a `throttle_success` that skips its parent's."""
    # An edit in `wait` changes only the list that it reads itself, since nothing saves it afterwards.
    in_wait = [code for code in methods_of(cls, "wait") if "set" not in code.co_names]
    edits = any(edits_history(code) for code in methods_of(cls) if code not in in_wait)
    return edits or not calls_parent(cls, "throttle_success")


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
        if step.opname != "LOAD_ATTR" or str(rest[0].argval) in _LIST_EDITS or _assigns_item(rest):
            return True
        if rest[0].opname.startswith("STORE_FAST") and _edits_variable(_variables(rest[0])[0], rest):
            return True  # history = self.history, and later history.pop()
    return False


def _variables(step: dis.Instruction) -> tuple[str, ...]:
    """Python 3.13 loads or stores two variables in one step."""
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def _edits_variable(name: str, steps: list[dis.Instruction]) -> bool:
    for index, step in enumerate(steps[:-1]):
        rest = steps[index + 1 :]
        loads_it = "LOAD_FAST" in step.opname and _variables(step)[-1] == name
        if loads_it and (str(rest[0].argval) in _LIST_EDITS or _assigns_item(rest)):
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
