"""A refund or a debt reaches the counter that was charged, though the tenant has been cleared since."""

import threading

import pytest
from django.core.cache import cache
from django.urls import path
from rest_framework.response import Response

from drf_throttles import ConcurrencyThrottle, Limiter

from ..helpers import throttle, view_of
from ..setups import KINDS, STORES
from .backends import tenant

local = threading.local()


def local_key(key, prefix, version):
    return f"{getattr(local, 'tenant', '')}:{key}"


def tenants(get_response):
    def respond(request):
        local.tenant = request.GET["tenant"]
        token = tenant.set(local.tenant)
        try:
            return get_response(request)
        finally:
            tenant.reset(token)
            del local.tenant

    return respond


CACHES = [kind for kind in KINDS if kind != "url-cluster"]
SETUPS = [
    *((kind, "tests.stores.backends.tenant_key") for kind in CACHES),
    *((kind, f"{__name__}.local_key") for kind in CACHES if kind != "plain"),
]


def use_tenants(request, kind, key_function):
    config = STORES[kind](request.getfixturevalue)
    config["CACHES"]["default"]["KEY_FUNCTION"] = key_function
    settings = request.getfixturevalue("settings")
    settings.MIDDLEWARE = ["drf_throttles.middleware.ThrottleMiddleware", f"{__name__}.tenants"]
    request.getfixturevalue("use_store")(config)


@pytest.mark.parametrize(("kind", "key_function"), SETUPS)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"rate": "2/hour", "counted_statuses": [400]}, [200, 200, 200]),
        ({"base": ConcurrencyThrottle, "max_in_flight": 1}, [200, 200, 200]),
        ({"rate": "4/hour", "get_final_cost": lambda self, request, response: 2}, [200, 200, 429]),
    ],
    ids=["refund", "slot", "debt"],
)
def test_settling(request, serve, client, name, kind, key_function, options, expected):
    use_tenants(request, kind, key_function)
    serve(path("", view_of(throttle(scope=name, **options), get=lambda self, request: Response())))
    for each in "xy":
        assert [client.get("/", {"tenant": each}).status_code for _ in expected] == expected


@pytest.mark.parametrize("kind", ["locmem", "redis", "plain"])
def test_a_limiters_refund_credits_no_other_tenant(request, name, kind):
    use_tenants(request, kind, "tests.stores.backends.tenant_key")
    limiter = Limiter("1/day", cache, name=name, algorithm="fixed_window", store_timeout=20)
    token = tenant.set("b")
    charged = limiter.hit()
    tenant.reset(token)
    assert limiter.hit()
    limiter.refund(charged)
    assert not limiter.hit()
    token = tenant.set("b")
    again = limiter.hit()
    tenant.reset(token)
    assert again
