"""Whose rows they are. Keys are hexadecimal digests, because MySQL takes "Dana" and "dána" for the same text."""

from __future__ import annotations

from hashlib import blake2b
from typing import NamedTuple

from ..stores.base import digest
from .models import MAX_TEXT


class Account(NamedTuple):
    """One client in one scope."""

    key: str
    scope: str
    label: str  # for people to read, so never a secret


def account_of(scope: str, identity: str, label: str) -> Account:
    return Account(account_key(scope, digest(identity)), storable(scope), storable(label))


def account_key(scope: str, identity_digest: str) -> str:
    """Made from the identity's digest, since that is all an operator is shown of a secret identity."""
    return hex_digest(f"{identity_digest}:{scope}")


def hex_digest(text: str) -> str:
    return blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


def storable(text: str) -> str:
    """Text that is too long or odd for a database, or for a terminal, is known by its digest."""
    return text if len(text) <= MAX_TEXT and text.isprintable() else digest(text)
