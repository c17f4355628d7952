"""Whether an error from a store is an outage."""

from __future__ import annotations

import re

_OUTAGE = re.compile(
    "OSError|Connection|Timeout|Unavailable|UnexpectedClose|Server(Down|Dead|Error)|NoServers|HostLookup"
    "|(Read|Write)(Error|Failure)|OperationalError|InterfaceError|servers seem to be down"
)
_MISCONFIGURED = re.compile("auth|no such table|no password|access denied", re.IGNORECASE)


def is_outage(error: Exception) -> bool:
    kinds = " ".join(cls.__name__ for cls in type(error).__mro__)
    if "MemcacheError" in kinds or "DatabaseError" in kinds:  # these have one class for many causes
        kinds += f" {error}"
    return bool(_OUTAGE.search(kinds)) and not _MISCONFIGURED.search(kinds)
