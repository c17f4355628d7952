"""What arguments a function takes, found without evaluating its annotations."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from functools import lru_cache


def signature_of(function: Callable[..., object], follow_wrapped: bool = True) -> inspect.Signature:
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        # Python 3.14 evaluates annotations here, which fails on a name that is imported only for type checkers.
        return inspect.signature(function, follow_wrapped=follow_wrapped, annotation_format=Format.FORWARDREF)
    return inspect.signature(function, follow_wrapped=follow_wrapped)


@lru_cache(maxsize=512)
def takes(function: Callable[..., object], count: int, exactly: bool = False) -> bool:
    """Whether it can be called with `count` positional arguments; with `exactly`, and not with fewer."""
    try:
        signature_of(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    return not exactly or not takes(function, count - 1)
