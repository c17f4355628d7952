"""What the system checks share. docs/reference.md lists them by number."""

from __future__ import annotations

from collections.abc import Iterator

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.utils.module_loading import import_string

from ..engine.rules import rates_of
from ..pipeline.rates import function_of, misread
from ..pipeline.records import MIDDLEWARE

Messages = Iterator[CheckMessage]

MIDDLEWARE_HINT = f"Add {MIDDLEWARE!r} to MIDDLEWARE."
SWITCH_HINT = "Import it, or its base class, from drf_throttles."
PROXY_HINT = "Set REST_FRAMEWORK['NUM_PROXIES'] (0 with no proxy) or DRF_THROTTLES['TRUSTED_PROXIES']."


def say(code: str, message: str, hint: str) -> CheckMessage:
    return (Error if code[0] == "E" else Warning)(message, hint=hint, id=f"drf_throttles.{code}")


def has_middleware() -> bool:
    classes = [base for path in settings.MIDDLEWARE or () for base in getattr(import_string(path), "__mro__", ())]
    return any(f"{cls.__module__}.{cls.__name__}" == MIDDLEWARE for cls in classes)


def check_rate(where: str, rate: object, throttle: object = None) -> Messages:
    try:
        if function_of(rate, throttle):
            return
        rates_of(rate)
    except ValueError as error:
        yield say("E002", f"{where}: {error}", "Correct the rate.")
    else:
        if isinstance(rate, str) and (warning := misread(rate)):
            yield say("W001", f"{where}: {warning}", "Change the spelling.")
