"""Assembles the Redis script from `step.lua` and the twins of the algorithms that a call uses.

Redis makes every function and table of a script anew on each call, which would cost more than the decision. So a twin
is not a table of functions but a file of parts, each under a "--: name" line, and a "--> name" line pastes one in.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from .base import Algorithm

_PART = re.compile(r"^--: (\w+)\n(.*?)(?=^--: |\Z)", re.MULTILINE | re.DOTALL)
_PASTE = re.compile(r"^ *--> (\w+)$", re.MULTILINE)
_DECLARATIONS = ("helpers", "state")  # pasted once from each file, where all the other parts can see them


def assemble(algorithms: Iterable[Algorithm], read: Callable[[str], str]) -> str:
    """The script for keys of these algorithms, whatever their order. `read` gives a Lua file's text by its name."""
    twins = {ord(algorithm.letter): algorithm.twin for algorithm in sorted(algorithms, key=lambda each: each.letter)}
    files = {file: dict(_PART.findall(read(file))) for twin in twins.values() for file in twin}

    def part(name: str, twin: tuple[str, ...]) -> str:
        text = "".join(files[file].get(name, "") for file in twin)
        return _PASTE.sub(lambda line: part(line[1], twin), text)

    def for_each_algorithm(line: re.Match[str]) -> str:
        if line[1] in _DECLARATIONS:
            return part(line[1], tuple(files))
        branches = [f"if algorithm == {letter} then\n{part(line[1], twin)}" for letter, twin in twins.items()]
        return "else".join(branches) + "end"

    return _PASTE.sub(for_each_algorithm, read("step"))
