"""A django-tenants project with a ledger in each schema. It prints what became of each tenant's requests, as JSON."""

import json
import sys

import django
from django.conf import settings

database, redis_url = json.loads(sys.argv[1])
cache = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": redis_url}
settings.configure(
    DATABASES={"default": {**database, "ENGINE": "django_tenants.postgresql_backend"}},
    DATABASE_ROUTERS=["django_tenants.routers.TenantSyncRouter"],
    INSTALLED_APPS=["django_tenants", "django.contrib.contenttypes", "django.contrib.auth", "drf_throttles.ledger"],
    SHARED_APPS=["django_tenants", "django.contrib.contenttypes", "django.contrib.auth"],
    TENANT_APPS=["drf_throttles.ledger"],
    TENANT_MODEL="auth.Group",
    TENANT_DOMAIN_MODEL="auth.Group",
    CACHES={"default": {**cache, "KEY_FUNCTION": "django_tenants.cache.make_key"}},
    DRF_THROTTLES={"STORE_TIMEOUT": 20},
    USE_TZ=True,
)
django.setup()


def main():
    from django.db import connection
    from django_tenants.utils import schema_context

    from drf_throttles.ledger.models import Grant, Usage
    from drf_throttles.ledger.quotas import grant
    from drf_throttles.signals import threshold_reached
    from drf_throttles.testing import freeze_clock
    from tests.helpers import MIDNIGHT, view_of
    from tests.ledger.helpers import ANN, settling, spend

    view, told = view_of(settling(alert_at=[0.5, 1.0])), {"a": {"alerts": []}, "b": {"alerts": []}}

    def in_tenant(request):
        """The tenant is cleared again before our middleware settles."""
        with schema_context(request.GET["tenant"]):
            return view(request)

    def note(event, **kwargs):
        told[event.request.GET["tenant"]]["alerts"].append(event.threshold)

    threshold_reached.connect(note)
    for tenant, credits, requests in ("a", 3, [(9, 6), (1, 7), (1, 1)]), ("b", 1, [(2, 6), (9, 9), (9, 9)]):
        connection.cursor().execute(f"CREATE SCHEMA {tenant}")
        with schema_context(tenant), connection.schema_editor() as editor:
            editor.create_model(Usage)
            editor.create_model(Grant)
        with schema_context(tenant):
            grant(ANN, credits)
        with freeze_clock(MIDNIGHT):
            responses = [spend(in_tenant, cost, final=final, tenant=tenant) for cost, final in requests]
        assert connection.schema_name == "public"
        told[tenant]["statuses"] = [response.status_code for response in responses]
        with schema_context(tenant):
            told[tenant]["rows"] = list(Usage.objects.values_list("used", "from_credits", "overage"))
    print(json.dumps(told))


main()
