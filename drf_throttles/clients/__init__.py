"""Pacing for outbound HTTP: `aiohttp`, `httpx` and `requests`, each imported when used."""

from importlib import import_module
from typing import TYPE_CHECKING

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in ("aiohttp", "httpx", "requests"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(f".{name}", __name__)
