"""Who is asking: the client's address under the project's settings, or a stable name for its credential."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from urllib.parse import unquote

from django.core.exceptions import ImproperlyConfigured
from rest_framework.settings import api_settings

from ..conf import Settings
from ..engine.addresses import MAX_HOPS, Client, client_of, counted_as, parse_address, whole_chain
from ..stores.base import digest

_CREDENTIAL_HEADER = re.compile(r"HTTP_.*(AUTH|KEY|TOKEN|SECRET|SESSION|COOKIE|SIGNATURE)")
_CREDENTIAL_FIELD = re.compile(r"user|mail|login|account|phone|pass|token|key|secret|code|otp", re.IGNORECASE)
_CREDENTIAL = re.compile(r"[^\s=;,]{8,}")


def num_proxies() -> int | None:
    count: object = api_settings.NUM_PROXIES
    if count is None or (isinstance(count, int) and 0 <= count <= MAX_HOPS):
        return count
    raise ImproperlyConfigured(
        f"REST_FRAMEWORK['NUM_PROXIES'] must be None or a whole number from 0 to {MAX_HOPS}, not {count!r}."
    )


def proxies_configured(settings: Settings) -> bool:
    return settings.TRUSTED_PROXIES is not None or num_proxies() is not None


def client(meta: Mapping[str, object], settings: Settings) -> Client:
    """The client's address, which a forged header cannot change where `vouched` is true."""
    header, trusted = settings.CLIENT_IP_HEADER, settings.TRUSTED_PROXIES
    return client_of(meta.get("REMOTE_ADDR"), meta.get(header), header, trusted, None if trusted else num_proxies())


def client_ident(meta: Mapping[str, object], settings: Settings, trust_any_header: bool) -> str | None:
    header, trusted = settings.CLIENT_IP_HEADER, settings.TRUSTED_PROXIES
    count = None if trusted else api_settings.NUM_PROXIES
    if count is not None and not (type(count) is int and 0 <= count <= MAX_HOPS):
        count = num_proxies()
    address, vouched = client_of(meta.get("REMOTE_ADDR"), meta.get(header), header, trusted, count)
    if vouched or not trust_any_header or trusted or count is not None:
        return address
    return whole_chain(str(meta[header]), header) or address


def counted_address(meta: Mapping[str, object], settings: Settings) -> str | None:
    """The client's address as it is counted, which for IPv6 is its network."""
    address = client(meta, settings)[0]
    return address and counted_as(address, settings.IPV6_PREFIX)


def is_exempt(meta: Mapping[str, object], settings: Settings) -> bool:
    address, vouched = client(meta, settings)
    return vouched and address in (settings.EXEMPT_NETWORKS or ())


def is_address(identity: str) -> bool:
    address, _, prefix = identity.partition("/")
    return parse_address(address) == address and (not prefix or (prefix.isdigit() and len(prefix) < 4))


def is_short_number(identity: str) -> bool:
    """Such an identity is taken for a primary key, and may be shown. A longer number may be a secret."""
    return identity.isdigit() and len(identity) < 8


def holds_credential(identity: str, request: object) -> bool:
    """Whether an identity of the project's own making repeats something that the client authenticates with."""
    meta = getattr(request, "META", {})
    sent = [str(value) for name, value in meta.items() if _CREDENTIAL_HEADER.match(name)]
    query = str(meta.get("QUERY_STRING", "")).replace("&", " ")
    sent += [query, unquote(query), str(getattr(request, "_auth", None) or "")]
    words = _CREDENTIAL.findall(" ".join(sent))
    # The body only if a hook has read it, and the URL's arguments.
    match = getattr(request, "resolver_match", None)
    for fields in (getattr(request, "_full_data", None), getattr(match, "kwargs", None)):
        if isinstance(fields, Mapping):
            named = (value for name, value in fields.items() if _CREDENTIAL_FIELD.search(str(name)))
            words += [str(value).strip() for value in named if isinstance(value, (str, int))]
    folded = identity.casefold()
    return any(len(word) > 2 and word.casefold() in folded for word in words)


def credential_ident(auth: object) -> str | None:
    """A digest that is the same on every request with this credential; None if it has no stable part."""
    claims = getattr(auth, "payload", auth)  # a JWT
    if isinstance(claims, Mapping):
        name = json.dumps(dict(claims), sort_keys=True, default=str)
    elif isinstance(auth, (str, bytes)):
        name = repr(auth)
    else:
        parts = (getattr(auth, field, None) for field in ("pk", "id", "key", "token"))
        part = next((part for part in parts if part is not None), None)
        if part is not None:
            name = f"{type(auth).__qualname__}:{part}"
        elif any("__str__" in vars(cls) for cls in type(auth).__mro__[:-1]):
            name = str(auth)
        else:
            return None
    return f"key-{digest(name)}" if auth else None
