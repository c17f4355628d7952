"""From a user or an identity that someone names, with no request, to its account."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError

from ..compat.built_in import is_project_class
from ..conf import get_settings
from ..engine.addresses import counted_as, parse_address
from ..features.key import Key
from ..inspection import routes
from ..pipeline.identity import is_address, is_short_number
from ..pipeline.plan import plan_of
from ..pipeline.records import Plan
from ..stores.base import digest
from ..throttling.base import SimpleRateThrottle
from .accounts import Account, account_key, account_of
from .models import Usage, database


def account_named(who: object, scope: str) -> Account:
    """Raises ValueError for an unknown scope, or for nobody."""
    plans = _plans_in(scope)
    identity = getattr(who, "pk", who)
    if identity is None or identity == "":
        raise ValueError(f"Credits need a saved user or an identity, not {who!r}.")
    # Classes of one scope may have different keys. Then the account that is in use decides, or else a key's.
    is_user = hasattr(who, "is_authenticated")
    keys = sorted((plan.feature(Key) for plan in plans), key=bool) or [None]
    if is_user:  # never the account of whoever sends a user's primary key in a header
        keys = keys[:1]
    # With no request to compare it with, text that a class picks for itself must be taken for a secret.
    may_be_secret = not plans or any(plan.has_own_identity or plan.keeps_secrets for plan in plans)
    accounts = []
    for text in dict.fromkeys(_counted_text(identity, keyed) for keyed in keys):
        is_plain = is_user or is_address(text) or is_short_number(text)
        accounts.append(account := account_of(scope, text, digest(text) if may_be_secret and not is_plain else text))
        if label := _label_of(account.key):
            return account._replace(label=label)
    return accounts[-1]


def _counted_text(identity: object, keyed: Key | None) -> str:
    if keyed:
        return keyed.identity_named(identity)
    address = parse_address(identity)
    return counted_as(address, get_settings().IPV6_PREFIX) if address else str(identity)


def account_shown_as(who: object, scope: str) -> Account:
    """The same for an operator, who may know a client only by the digest in its rows."""
    key = account_key(scope, str(who))
    return Account(key, scope, label) if (label := _label_of(key)) else account_named(who, scope)


def _label_of(key: str) -> str | None:
    return Usage.objects.using(database()).filter(account=key).values_list("identity", flat=True).first()


def counts_users(scope: str) -> bool:
    """Whether every identity in this scope is a user's primary key or an address."""
    plans = _plans_in(scope)
    return bool(plans) and not any(plan.has_own_identity or plan.feature(Key) for plan in plans)


def user_by_key(text: str) -> object | None:
    if apps.is_installed("django.contrib.auth"):
        users: Any = get_user_model()._default_manager  # noqa: SLF001 - public, despite its name
        with suppress(ValueError, ValidationError, OverflowError):
            user: object = users.filter(pk=text).first()
            return user
    return None


def _plans_in(scope: str) -> list[Plan]:
    return [plan_of(object.__new__(cls)) for cls in classes_in(scope)]


def classes_in(scope: str) -> list[type[SimpleRateThrottle]]:
    """The classes that count in this scope. Empty for one that is only in the ledger, as when it is set per request."""
    found = _declared_in(scope)
    if not found:  # a view may set the scope, and loading the routes may define more classes
        found = [type(throttle) for throttle in routed_quotas() if throttle.scope == scope] or _declared_in(scope)
    stored = Usage.objects.using(database()).filter(scope=scope).values_list("scope", flat=True)
    if not found and scope not in stored.distinct():
        raise ValueError(f"No QuotaThrottle has the scope {scope!r}.")
    return found


def _declared_in(scope: str) -> list[type[SimpleRateThrottle]]:
    """Not QuotaThrottle itself, which a project that names its own scopes would only mean by mistake."""
    classes = [cls for cls in routes.subclasses(SimpleRateThrottle) if cls.drf_throttles_meter.is_durable]
    return [cls for cls in classes if cls.scope == scope and (is_project_class(cls) or scope in cls.THROTTLE_RATES)]


def routed_quotas() -> list[SimpleRateThrottle]:
    return [throttle for route in routes.routes() for throttle in route.throttles() if is_quota(throttle)]


def is_quota(throttle: object) -> bool:
    return isinstance(throttle, SimpleRateThrottle) and throttle.drf_throttles_meter.is_durable
