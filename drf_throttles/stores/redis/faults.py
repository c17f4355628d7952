"""What an error from a server or a driver means for us."""

from __future__ import annotations

import enum
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ...engine.errors import StoreUnavailable


class Fault(enum.Enum):
    """Each value matches the error's class and text, since drivers trade some codes for classes. The first wins."""

    NOT_LOADED = r"^NoScriptError"
    NO_SHEBANG = r"unexpected symbol near '#'"  # before Redis 7
    NO_COMMAND = r"unknown command|unsupported command|permissions to run|^NotImplementedError"
    NO_CLOCK = r"\bNOTIME\b"  # from base.lua
    NO_KEYS = r"permissions to access|can't access at least one of the keys|may not touch our keys"
    CRIPPLED = r"can't run this command|ACL failure in script|Unknown \w+ command called|global (variable )?'\w+'"
    MOVED = r"^MovedError|: MOVED "
    MOVING = r"^(AskError|TryAgainError)|: (ASK|TRYAGAIN) |TTL exhausted"
    CROSS_SLOT = r"^ClusterCrossSlotError|\bCROSSSLOT\b"
    READ_ONLY = r"^ReadOnlyError|\bREADONLY "
    NOT_NOW = (
        r"^(ClusterDown|MasterDown|OutOfMemory|SlotNotCovered)Error"
        r"|\b(BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|NOREPLICAS|OOM) "
        r"|Connection (refused|reset|timed out)|Broken pipe|No route to host|upstream"  # from a proxy
    )
    FORBIDDEN = r"(?i)\b(not allowed|not supported|disabled)\b"  # as hosts word it


_LOST = {"ConnectionError", "TimeoutError", "InvalidResponse", "OSError", "ChildDeadlockedError"}
_DENIED = {"AuthenticationError", "AuthorizationError"}  # filed under ConnectionError, but no wait will mend them


def fault_of(reply: object) -> Fault | None:
    if not isinstance(reply, BaseException):
        return None
    text = f"{type(reply).__name__}: {reply}"
    return next((fault for fault in Fault if re.search(fault.value, text)), None)


def kinds_of(error: BaseException) -> set[str]:
    return {cls.__name__ for cls in type(error).__mro__}


def is_outage(error: BaseException) -> bool:
    """Whether waiting may mend a driver's error. Anything else is a bug or a fault of set-up."""
    kinds = kinds_of(error)
    if isinstance(error, StoreUnavailable):
        return False  # already told apart
    if kinds & _DENIED or "CERTIFICATE_VERIFY_FAILED" in str(error):
        return False
    if kinds & _LOST or fault_of(error) in (Fault.READ_ONLY, Fault.NOT_NOW):
        return True
    # A cluster's client wraps whatever kept it from reading the slot map.
    inner = error.__cause__ or error.__context__
    return bool(inner and kinds & {"RedisClusterException", "ValkeyClusterException"} and is_outage(inner))


def to_raise(error: Exception) -> Exception:
    if not is_outage(error):
        return error
    # Sentinel's errors go on to describe its clients, settings and all.
    outage = StoreUnavailable(f"{type(error).__name__}: {str(error).partition(' : ')[0]}")
    outage.__cause__ = error
    return outage


@contextmanager
def outages() -> Iterator[None]:
    """Turn a driver's errors into StoreUnavailable, where they mean that."""
    try:
        yield
    except Exception as error:
        if is_outage(error):
            raise to_raise(error) from error
        raise
