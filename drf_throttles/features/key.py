"""`key`: whom to count, said in one word such as "ip" or "post:email"."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote

from django.core.exceptions import ImproperlyConfigured, TooManyFieldsSent
from django.core.files import File
from rest_framework import throttling as drf

from ..engine.addresses import counted_as, parse_address
from ..engine.rules import EXEMPTED
from ..engine.signatures import takes
from ..pipeline.claim import ask_for_key
from ..pipeline.feature import Feature
from ..pipeline.identity import counted_address, is_address
from ..pipeline.keys import key_of
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle
from ..stores.base import digest
from .request_body import field_in, readings_of

_FORMS = (
    "'user', 'ip', 'post:NAME', 'get:NAME', 'header:NAME', 'url:NAME', "
    "a plain function of (request, view), or a list of these"
)
_WORD = re.compile(r"user|ip|(post|get|url):\S(.*\S)?|header:[A-Za-z0-9-]+")
_DIGEST = re.compile(r"digest-[\w-]{16}", re.ASCII)
_SECRET_SOURCES = ("post", "get", "header")
_NOT_SCALAR = (Mapping, list, set, File)


class Part(NamedTuple):
    """One item of a key."""

    source: str  # "user", "ip", "post", "get", "header", "url" or "function"
    name: str = ""
    function: Callable[[Any, Any], object] | None = None

    def __str__(self) -> str:
        return f"{self.source}:{self.name}" if self.name else self.source


def is_request_function(value: Any) -> bool:
    """Whether it takes (request, view) and answers at once. Nothing would await an async one."""
    if not callable(value) or inspect.iscoroutinefunction(value):
        return False
    try:
        return takes.__wrapped__(value, 2)  # not through its cache, which would keep a closure and its request alive
    except ValueError:  # a compiled function may have no signature
        return True


def call(function: Callable[[Any, Any], object], claim: Claim) -> object:
    result = function(claim.request, claim.view)
    if inspect.iscoroutine(result):  # it is always true, and never equal to another
        result.close()
        raise ImproperlyConfigured(f"{type(claim.throttle).__name__}: a key or unless function must not be async.")
    return result


def name_of(function: object) -> str:
    if name := getattr(function, "drf_throttles_name", None):  # what `charge` puts in a function's place
        return str(name)
    function = getattr(function, "func", function)  # a partial
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"


def read_key(name: str, value: object) -> tuple[Part, ...]:
    parts = []
    items: Any = value if isinstance(value, (list, tuple)) and value else [value]
    for item in items:
        if isinstance(item, str) and _WORD.fullmatch(item):
            source, _, field = item.partition(":")
            parts.append(Part(source, field.lower() if source == "header" else field))
        elif is_request_function(item):
            parts.append(Part("function", name_of(item), item))
        else:
            raise ValueError(f"{name} must be {_FORMS}, not {item!r}")
    return tuple(parts)


def format_for_key(cache_format: str, options_before: Mapping[str, object], key: object) -> str:
    """A `cache_format` that names the key, so that two keys in one scope have two counters even for one address."""
    old_key = options_before.get("key", "user")
    return cache_format if key == old_key else _prefix(key) + cache_format.replace(_prefix(old_key), "", 1)


def _prefix(key: object) -> str:
    label = "+".join(quote(str(part), safe=":<>") for part in read_key("key", key))
    return "" if label == "user" else f"{label}_".replace("%", "%%")


class Key(Feature):
    options = {"key": read_key}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.parts: tuple[Part, ...] = plan.options["key"]
        self.sources = {part.source for part in self.parts}
        self.ipv6_prefix = plan.settings.IPV6_PREFIX
        # The key says whom to count, but a class may still exempt a request, as AnonRateThrottle does a user's.
        self.class_may_exempt = plan.has_own_identity or isinstance(throttle, drf.AnonRateThrottle)
        # Only these values are kept as text. The others are addresses, primary keys, or digests already.
        has_own_ident = "user" in self.sources and throttle.drf_throttles_overrides("get_ident")
        plan.has_own_identity = has_own_ident or bool(self.sources & {"url", "function"})
        plan.keeps_secrets = plan.keeps_secrets and plan.has_own_identity

    def describe(self) -> str:
        return "by " + " and ".join(part.name if part.function else str(part) for part in self.parts)

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        return None if claim.throttle.rate is None else self.ask(claim)

    def ask(self, claim: Claim) -> object:
        """Stands in for `ask_for_key`."""
        throttle = claim.throttle
        if self.class_may_exempt and ask_for_key(throttle, claim.request, claim.view) is None:
            return None
        readings = readings_of(claim.request) if "post" in self.sources else []
        texts = [self._text(part, claim, readings) for part in self.parts]
        throttle.key = key = None if None in texts else key_of(throttle, _joined(list(map(str, texts))))
        return key

    def _text(self, part: Part, claim: Claim, readings: list[Mapping[str, object]]) -> str | None:
        """The part's share of the identity; None to leave the request uncounted."""
        if part.source == "user":
            return self._user_or_address(claim)
        address = str(counted_address(claim.request.META, claim.plan.settings))
        value = _value(part, claim, readings)
        if value is EXEMPTED:
            return None
        text = _as_text(getattr(value, "pk", value))  # an anonymous user's is None
        if not text.strip():
            return address
        if part.source in _SECRET_SOURCES:
            return _hidden(part, text)
        if part.function and parse_address(text) and counted_as(text, self.ipv6_prefix) == address:
            return address
        # The mark keeps a value that spells someone's address from spending that address's quota.
        return f"={text}" if is_address(text) or text.startswith("=") else text

    def _user_or_address(self, claim: Claim) -> str:
        user = claim.request.user
        if user and user.is_authenticated:
            return str(user.pk)
        ident = claim.throttle.get_ident(claim.request)
        claim.throttle.drf_throttles_address = None
        return counted_as(ident, self.ipv6_prefix) if ident and parse_address(ident) == ident else str(ident)

    def identity_named(self, who: object) -> str:
        """The identity for a value that an operator gives. For a list of keys, the values have commas between."""
        texts = str(getattr(who, "pk", who)).split(",", len(self.parts) - 1)
        return _joined([self._named(part, text) for part, text in zip(self.parts, texts, strict=False)])

    def _named(self, part: Part, text: str) -> str:
        if address := parse_address(text):
            return counted_as(address, self.ipv6_prefix)
        is_counted_form = is_address(text) or _DIGEST.fullmatch(text)
        return _hidden(part, text) if part.source in _SECRET_SOURCES and not is_counted_form else text


def _value(part: Part, claim: Claim, readings: list[Mapping[str, object]]) -> object:
    if part.function:
        return call(part.function, claim)
    if part.source == "post":
        return field_in(readings, part.name)
    if part.source == "header":
        return claim.request.headers.get(part.name)
    if part.source == "url":
        return getattr(claim.view, "kwargs", {}).get(part.name)
    if part.source == "get":
        with suppress(TooManyFieldsSent):
            return claim.request.GET.get(part.name)
    return None  # "ip"


def _as_text(value: object) -> str:
    """Empty unless it is a scalar. Python's default text for an object is its place in memory, new on each request."""
    text = "" if value is None or isinstance(value, _NOT_SCALAR) else str(value)
    return "" if text == object.__repr__(value) else text


def _hidden(part: Part, text: str) -> str:
    text = text.strip() if part.source == "header" else text.strip().casefold()
    return "digest-" + digest(f"{part}\0{text}")


def _joined(texts: list[str]) -> str:
    if len(texts) == 1:
        return texts[0]
    return ",".join(text.replace("%", "%25").replace(",", "%2C") for text in texts)
