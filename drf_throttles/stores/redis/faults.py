"""The error replies that leave another way to decide. Whether any other is an outage is for `outages/classify.py`."""

from __future__ import annotations

import enum
import re
from functools import partial

from ..outages.classify import UNWELL, outages

redis_outages = partial(outages, redis_words=True)


class Fault(enum.Enum):
    """Each value matches the error's class and text, since drivers trade some codes for classes. The first wins."""

    NOT_LOADED = r"^NoScriptError"
    NO_SHEBANG = r"unexpected symbol near '#'"  # before Redis 7
    NO_COMMAND = r"unknown command|unsupported command|permissions to run|^NotImplementedError"
    NO_CLOCK = r"\bNOTIME\b"  # from step.lua
    NO_KEYS = r"permissions to access|can't access at least one of the keys|may not touch our keys"
    CRIPPLED = r"can't run this command|ACL failure in script|Unknown \w+ command called|global (variable )?'\w+'"
    MOVED = r"^MovedError|: MOVED "
    MOVING = r"^(AskError|TryAgainError)|: (ASK|TRYAGAIN) |TTL exhausted"
    CROSS_SLOT = r"^ClusterCrossSlotError|\bCROSSSLOT\b"
    READ_ONLY = r"^ReadOnlyError|\bREADONLY "
    NOT_NOW = rf"^(ClusterDown|MasterDown|OutOfMemory|SlotNotCovered)Error|{UNWELL}"
    FORBIDDEN = r"(?i)\b(not allowed|not support(ed)?|disabled)\b"  # as hosts word it


def fault_of(reply: object) -> Fault | None:
    if not isinstance(reply, BaseException):
        return None
    text = f"{type(reply).__name__}: {reply}"
    return next((fault for fault in Fault if re.search(fault.value, text)), None)
