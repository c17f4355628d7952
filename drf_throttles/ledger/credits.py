"""Adding credits."""

from __future__ import annotations

import uuid

from django.db import IntegrityError, transaction

from .. import conf
from ..engine.rates import MAX_COUNT
from ..engine.records import MICROS
from ..features.overrides import override_clock
from .accounts import Account, hex_digest, storable
from .models import Grant, database, moment


def add_credits(account: Account, amount: object, reference: object) -> bool:
    """False if the account has had this reference before. It only inserts, so it locks nothing that a charge needs."""
    units = conf.whole(1, MAX_COUNT)("The amount", amount)
    if reference == "":  # as from a missing field; every later grant like it would be dropped as a repeat
        raise ValueError("The reference is empty. Give None for a grant that has none.")
    key = uuid.uuid4().hex if reference is None else hex_digest(f"{account.key}:{reference}")
    row = Grant(key=key, account=account.key, scope=account.scope, identity=account.label, amount=units)
    row.reference = "" if reference is None else storable(str(reference))
    row.created = moment(override_clock() / MICROS)
    try:
        with transaction.atomic(database()):
            row.save(using=database())
    except IntegrityError:
        return False
    return True
