"""django-tenants, which keeps the present tenant on the thread's database connection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from asgiref.sync import sync_to_async
from django.conf import settings
from django.db import connections

from ...engine.records import Group, Mode
from ..base import Answers, Store


class Schema(NamedTuple):
    name: str
    includes_public: bool
    tenant: object


def schema_of(alias: str) -> Schema | None:
    """Where this thread's connection looks for tables, if that depends on a tenant."""
    connection: Any = connections[alias]
    if not hasattr(connection, "set_tenant"):
        return None
    return Schema(connection.schema_name, connection.include_public_schema, connection.tenant)


def enter(alias: str, schema: Schema | None) -> None:
    connection: Any = connections[alias]
    # Only on a change, since it empties Django's cache of content types.
    if schema is not None and (connection.schema_name, connection.include_public_schema) != schema[:2]:
        connection.set_tenant(schema.tenant, schema.includes_public)


def follow_into_async(store: Store) -> None:
    """An async view's tenant was set in the request's sync thread, so decide there, as `cache.aget` would."""
    if not settings.configured or not any(app.startswith("django_tenants") for app in settings.INSTALLED_APPS):
        return
    alias = getattr(settings, "TENANT_DB_ALIAS", "default")
    public = getattr(settings, "PUBLIC_SCHEMA_NAME", "public")
    in_loop, in_thread = store.aapply, sync_to_async(store.apply)

    async def aapply(mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        schema = schema_of(alias)
        return await (in_thread if schema is not None and schema.name == public else in_loop)(mode, groups, now)

    store.aapply = aapply  # type: ignore[method-assign]
