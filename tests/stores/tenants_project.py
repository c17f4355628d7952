"""A django-tenants project on the test's PostgreSQL. It prints what each tenant was told, as JSON."""

import asyncio
import json
import sys

import django
from asgiref.sync import sync_to_async
from django.conf import settings

database, entry = json.loads(sys.argv[1])
settings.configure(
    DATABASES={"default": {**database, "ENGINE": "django_tenants.postgresql_backend"}},
    DATABASE_ROUTERS=["django_tenants.routers.TenantSyncRouter"],
    INSTALLED_APPS=["django_tenants", "django.contrib.contenttypes", "django.contrib.auth"],
    SHARED_APPS=["django_tenants", "django.contrib.contenttypes"],
    TENANT_APPS=["django.contrib.auth"],
    TENANT_MODEL="auth.Group",
    TENANT_DOMAIN_MODEL="auth.Group",
    TENANT_LIMIT_SET_CALLS=True,
    CACHES={"default": entry},
    DRF_THROTTLES={"STORE_TIMEOUT": 20, "DENY_CACHE": 60},
    USE_TZ=True,
)
django.setup()


def main():
    from django.core.cache import cache
    from django.db import connection
    from django_tenants.utils import schema_context

    from drf_throttles import AsyncLimiter, Limiter
    from tests.helpers import in_threads, statuses, throttle, view_of

    schemas = [f"{sys.argv[2]}_{each}" for each in "ab"]
    with connection.cursor() as cursor:
        for schema in schemas:
            columns = "cache_key varchar(255) PRIMARY KEY, value text, expires timestamptz"
            cursor.execute(f"CREATE SCHEMA {schema}; CREATE TABLE {schema}.tenant_cache ({columns})")
    view, limiter = view_of(throttle(rate="10/day")), AsyncLimiter("1/day", cache, store_timeout=20)

    def work(index):
        with schema_context(schemas[index % 2]):
            return statuses(view, 5).count(200)

    async def as_middleware_sets_it(schema):
        await sync_to_async(lambda: connection.set_schema(schema))()
        return (await limiter.hit("first")).allowed

    async def as_a_task_sets_it(schema):
        with schema_context(schema):
            return (await limiter.hit("second")).allowed

    counts = in_threads(8, work)
    told = {"sync": [sum(counts[::2]), sum(counts[1::2])]}
    for way in as_middleware_sets_it, as_a_task_sets_it:
        told[way.__name__] = [asyncio.run(way(schema)) for schema in schemas * 2]
    refunded = Limiter("1/day", cache, name="refunded", store_timeout=20)
    with schema_context(schemas[0]):
        charged = refunded.hit()
    with schema_context(schemas[1]):
        refunded.hit()
        refunded.refund(charged)
        told["late refund"] = [refunded.hit().allowed]
    with schema_context(schemas[0]):
        told["late refund"].append(refunded.hit().allowed)
    with connection.cursor() as cursor:
        told["rows"] = [cursor.execute(f"SELECT * FROM {schema}.tenant_cache").rowcount for schema in schemas]
        if sys.argv[3] == "outage":
            cursor.execute(f"ALTER ROLE test IN DATABASE {database['NAME']} SET default_transaction_read_only = on")
            cursor.execute(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
                " WHERE datname = current_database() AND pid <> pg_backend_pid()"
            )
            view = view_of(throttle(rate="10/hour"))
            counts = in_threads(8, work)
            told["outage"] = [sum(counts[::2]), sum(counts[1::2])]
    print(json.dumps(told))


main()
