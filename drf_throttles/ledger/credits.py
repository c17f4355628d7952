"""Adding credits."""

from __future__ import annotations

import uuid

from django.db import DataError, IntegrityError, transaction

from .. import conf
from ..engine.rates import MAX_COUNT
from ..engine.records import MICROS
from ..features.overrides import override_clock
from ..stores.base import digest
from .accounts import Account, hex_digest, storable
from .models import Grant, database, moment
from .tables import Tables


def credits_of(account: Account) -> int:
    """On the caller's connection, so that it includes a grant which the caller has not yet committed."""
    return Tables(database()).credits(account.key)


def amount_in(text: str) -> int:
    """An amount that an operator has typed."""
    return _checked(int(text) if text.strip().isdecimal() else text)


def _checked(amount: object) -> int:
    return int(conf.whole(1, MAX_COUNT)("The amount", amount))


def add_credits(account: Account, amount: object, reference: object) -> bool:
    """False if the account has had this reference before. It only inserts, so it locks nothing that a charge needs."""
    units = _checked(amount)
    # Another object's text may differ each time, or be the same for every payment.
    if isinstance(reference, bool) or not isinstance(reference, str | int | uuid.UUID | None):
        raise ValueError(f"The reference must be text, a number or a UUID, not a {type(reference).__name__}.")
    if not str(reference).strip():  # as from a missing field; every later grant like it would be dropped as a repeat
        raise ValueError("The reference is empty. Give None for a grant that has none.")
    key = uuid.uuid4().hex if reference is None else hex_digest(f"{account.key}:{reference}")
    row = Grant(key=key, account=account.key, scope=account.scope, identity=account.label, amount=units)
    row.reference = "" if reference is None else storable(str(reference))
    row.created = moment(override_clock() / MICROS)
    try:
        return _insert(row)
    except DataError:  # a MySQL whose character set cannot hold the text. It is only a label, and the key is intact
        row.identity, row.reference = (
            text if text.isascii() else digest(text) for text in (row.identity, row.reference)
        )
        return _insert(row)


def _insert(row: Grant) -> bool:
    try:
        with transaction.atomic(database()):
            row.save(using=database())
    except IntegrityError:
        return False
    return True
