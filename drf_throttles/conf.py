"""The DRF_THROTTLES setting, read on first use."""

from __future__ import annotations

import difflib
import ipaddress
import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed

from .engine.addresses import X_FORWARDED_FOR, Network, Networks, parse_address
from .engine.algorithms import ALGORITHMS
from .engine.rules import check_choice
from .stores.base import POLICIES
from .stores.redis.urls import store_for_url

X_RATELIMIT, IETF_DRAFT_10 = STYLES = ("x-ratelimit", "ietf-draft-10")

_WIDEST = {4: 8, 6: 16}  # prefix lengths, by IP version


@dataclass(frozen=True, eq=False)
class Settings:
    ENABLED: bool = True
    CACHE: str = "default"
    STORE: str | None = None
    ALGORITHM: str = "sliding_log"
    HEADERS: tuple[str, ...] = (X_RATELIMIT,)
    TRUSTED_PROXIES: Networks | None = None
    CLIENT_IP_HEADER: str = X_FORWARDED_FOR  # as a key of request.META
    IPV6_PREFIX: int = 64
    EXEMPT_NETWORKS: Networks | None = None
    ON_STORE_ERROR: str = "local"
    STORE_TIMEOUT: float = 0.5
    DENY_CACHE: float = 0
    ALL_OR_NOTHING: bool = False
    TOP_CLIENTS: bool = True
    LOGIN_BAN_FOR: float | tuple[float, ...] | None = None
    SITE_THROTTLES: tuple[str | type, ...] = ()

    def __repr__(self) -> str:
        return "Settings(...)"  # STORE may hold a password, and error reports print local variables


# Each reader takes a name and a value, and returns what to use or raises a ValueError.
Reader = Callable[[str, object], Any]


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return value


def choice(choices: Collection[str]) -> Reader:
    def read(name: str, value: object) -> object:
        check_choice(name, value, choices)
        return value

    return read


def each(reader: Reader) -> Reader:
    def read(name: str, value: object) -> tuple[object, ...]:
        if not isinstance(value, (list, tuple, set, frozenset, range)):
            raise ValueError(f"{name} must be a list, not {value!r}")
        return tuple(reader(f"Each of {name}", item) for item in value)

    return read


def at_least_one(reader: Reader) -> Reader:
    def read(name: str, value: object) -> frozenset[object]:
        if not (items := frozenset(each(reader)(name, value))):
            raise ValueError(f"{name} is empty, so nothing would be counted; use None to count everything")
        return items

    return read


def whole(least: int, most: int) -> Reader:
    def read(name: str, value: object) -> int:
        if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
            raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
        return value

    return read


def seconds(least: float) -> Reader:
    def read(name: str, value: object) -> float:
        if not isinstance(value, (int, float)) or isinstance(value, bool) or not least <= value < math.inf:
            raise ValueError(f"{name} must be a number of seconds, at least {least}, not {value!r}")
        return value

    return read


def ban_lengths(name: str, value: object) -> object:
    """A number of seconds, or a list of them for each ban in turn."""
    if isinstance(value, (list, tuple)) and value:
        return each(seconds(0.001))(name, value)
    return seconds(0)(name, value)


def network(name: str, value: object) -> Network:
    try:
        found = ipaddress.ip_network(str(value), strict=False)
    except ValueError:
        raise ValueError(f"{name} must be an address or a network such as '10.0.0.0/8', not {value!r}") from None
    if found.version == 6 and found.prefixlen >= 96 and (mapped := found.network_address.ipv4_mapped):
        return ipaddress.IPv4Network((mapped, found.prefixlen - 96))
    return found


def slip_in(text: str) -> str:
    """What is wrong with a very wide network that is not written by its first address, as in /2 for /24; else ""."""
    found = network("The network", text)
    if found.prefixlen >= _WIDEST[found.version] or parse_address(text.partition("/")[0]) == str(found[0]):
        return ""
    return f"{text} would cover all of {found}."


def _networks(reader: Reader) -> Reader:
    return lambda name, value: Networks(found) if (found := each(reader)(name, value)) else None


def _header(name: str, value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9-]+", value):
        raise ValueError(f"{name} must be a header name such as 'X-Forwarded-For', not {value!r}")
    return "HTTP_" + value.upper().replace("-", "_")


def _store(name: str, value: object) -> str | None:
    if value is None or value == "":  # as an unset environment variable gives
        return None
    if not isinstance(value, str):
        raise ValueError(f"{name} must be a URL or None, not a {type(value).__name__}")
    try:
        store_for_url(value, Settings.STORE_TIMEOUT)
    except (ValueError, ImportError) as error:
        raise ValueError(f"{name}: {error}".rstrip(".")) from None
    return value


def _class_name(name: str, value: object) -> object:
    if not isinstance(value, (str, type)):
        raise ValueError(f"{name} must be the dotted name of a throttle class, not {value!r}")
    return value


_READERS: dict[str, Reader] = {
    "ENABLED": flag,
    "CACHE": lambda name, value: choice(settings.CACHES)(name, value),
    "STORE": _store,
    "ALGORITHM": choice(ALGORITHMS),
    "HEADERS": each(choice(STYLES)),
    "TRUSTED_PROXIES": _networks(lambda name, value: value if value == "unix" else network(name, value)),
    "CLIENT_IP_HEADER": _header,
    "IPV6_PREFIX": whole(1, 128),
    "EXEMPT_NETWORKS": _networks(network),
    "ON_STORE_ERROR": choice(POLICIES),
    "STORE_TIMEOUT": seconds(0.001),
    "DENY_CACHE": seconds(0),
    "ALL_OR_NOTHING": flag,
    "TOP_CLIENTS": flag,
    "LOGIN_BAN_FOR": lambda name, value: None if value is None else ban_lengths(name, value),
    "SITE_THROTTLES": each(_class_name),
}


def read_settings() -> tuple[Settings, list[str]]:
    """The valid settings, and a message for each that is not."""
    given = getattr(settings, "DRF_THROTTLES", {})
    if not isinstance(given, dict):
        return Settings(), [f"DRF_THROTTLES must be a dict, not a {type(given).__name__}."]
    values, problems = {}, []
    for key, value in given.items():
        name = f"DRF_THROTTLES[{key!r}]"
        if key not in _READERS:
            close = difflib.get_close_matches(str(key).upper(), _READERS, n=1)
            problems.append(f"{name} is not a setting." + "".join(f" Did you mean {near!r}?" for near in close))
            continue
        try:
            values[key] = _READERS[key](name, value)
        except ValueError as error:
            problems.append(f"{error}.")
    return Settings(**values), problems


@cache
def get_settings() -> Settings:
    valid, problems = read_settings()
    if problems:
        raise ImproperlyConfigured(" ".join(problems))
    return valid


def _forget(setting: str, **kwargs: object) -> None:
    if setting in ("DRF_THROTTLES", "CACHES", "DATABASE_ROUTERS", "INSTALLED_APPS"):
        get_settings.cache_clear()


setting_changed.connect(_forget)
