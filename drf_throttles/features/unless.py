"""`unless`: a function that leaves some requests uncounted."""

from __future__ import annotations

from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle
from .key import call, is_request_function, name_of
from .skipping import Skipping


def _read_function(name: str, value: object) -> object:
    if not is_request_function(value):
        raise ValueError(f"{name} must be a plain function of (request, view), not {value!r}")
    return value


class Unless(Skipping):
    options = {"unless": _read_function}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.function = plan.options["unless"]

    def describe(self) -> str:
        return f"unless {name_of(self.function)}"

    def skips(self, claim: Claim) -> bool:
        return bool(call(self.function, claim))
