"""What projects import: `QuotaThrottle`, and prepaid credits."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..conf import get_settings
from ..engine.addresses import counted_as, parse_address
from ..inspection import routes
from ..pipeline.identity import is_address
from ..pipeline.throttle import Meter
from ..stores.base import digest
from ..throttling.classes import UserRateThrottle
from .accounts import Account, account_of
from .credits import add_credits
from .features import with_ledger
from .models import Usage, database
from .tables import Tables

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

__all__ = ["QuotaThrottle", "balance", "grant"]


class QuotaThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts per user. Its calendar limits count in the database, and any others in the cache.

    A charge takes from the plan, then from credits, then from overage.
    """

    scope: str | None = "quota"

    drf_throttles_meter = Meter(is_durable=True)
    drf_throttles_features = with_ledger(UserRateThrottle.drf_throttles_features)

    def get_overage(self, request: Request, view: APIView) -> int | None:
        """The units that this client may use in a period beyond its plan and credits. None is no cap."""
        return 0


def grant(identity: object, amount: int, *, scope: str = "quota", reference: str | None = None) -> bool:
    """Give `amount` prepaid credits in `scope`, as part of the caller's transaction.

    `identity` is a user, or whatever the class's `get_identity` returns. A `reference`, such as an invoice number, is
    honoured once for each client and scope. Returns whether credits were added. Raises ValueError for a bad amount,
    or a scope that no QuotaThrottle has.
    """
    return add_credits(account_named(identity, scope), amount, reference)


def balance(identity: object, *, scope: str = "quota") -> int:
    """The credits that this user or identity has left in `scope`. Raises ValueError for an unknown scope."""
    return Tables(database()).credits(account_named(identity, scope).key)


def account_named(who: object, scope: str) -> Account:
    classes = classes_in(scope)
    identity = getattr(who, "pk", who)
    if identity is None or identity == "":
        raise ValueError(f"Credits need a saved user or an identity, not {who!r}.")
    address = parse_address(identity)
    text = counted_as(address, get_settings().IPV6_PREFIX) if address else str(identity)
    # With no request to compare it with, text that a class picks for itself must be taken for a secret.
    picks_own = any(cls.drf_throttles_overrides("get_identity", "get_cache_key", "get_ident") for cls in classes)
    is_plain = hasattr(who, "is_authenticated") or is_address(text) or (text.isdigit() and len(text) < 8)
    account = account_of(scope, text, text if is_plain or (classes and not picks_own) else digest(text))
    shown = Usage.objects.using(database()).filter(account=account.key).values_list("identity", flat=True).first()
    return account._replace(label=shown or account.label)


def classes_in(scope: str) -> list[type[QuotaThrottle]]:
    """The classes that count in this scope. Empty for one that is only in the ledger, as when it is set per request."""
    found = [cls for cls in routes.subclasses(QuotaThrottle) if cls.scope == scope]
    found = found or [type(throttle) for throttle in routed_quotas() if throttle.scope == scope]
    # Loading the routes may have defined more classes.
    found = found or [cls for cls in routes.subclasses(QuotaThrottle) if cls.scope == scope]
    if not found and not Usage.objects.using(database()).filter(scope=scope).exists():
        raise ValueError(f"No QuotaThrottle has the scope {scope!r}.")
    return found


def routed_quotas() -> list[QuotaThrottle]:
    return [each for route in routes.routes() for each in route.throttles() if isinstance(each, QuotaThrottle)]
