"""What a worker does in a rolling deploy. Run as a script, it takes its settings and then orders as lines of JSON."""

import json
import sys
from types import SimpleNamespace

import django
from django.conf import settings
from django.core.cache import caches
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.filebased import FileBasedCache

import drf_throttles


class OwnSet:
    def set(self, *args, **kwargs):
        return super().set(*args, **kwargs)


class OwnTable(OwnSet, DatabaseCache):
    pass


class OwnFiles(OwnSet, FileBasedCache):
    pass


def request(classes, now=None, pk=None, address="203.0.113.9"):
    """One request to a view with a throttle for each dictionary of attributes: its status and what remains."""
    from rest_framework.response import Response
    from rest_framework.test import APIRequestFactory, force_authenticate
    from rest_framework.views import APIView

    clock = {} if now is None else {"timer": staticmethod(lambda: now)}

    class View(APIView):
        authentication_classes = ()
        throttle_classes = [type("Custom", (drf_throttles.UserRateThrottle,), {**each, **clock}) for each in classes]

        def get(self, request):
            return Response()

    asked = APIRequestFactory().get("/", REMOTE_ADDR=address)
    if pk:
        force_authenticate(asked, SimpleNamespace(pk=pk, is_authenticated=True))
    response = View.as_view()(asked)
    return [response.status_code, response["X-RateLimit-Remaining"], response.get("Retry-After")]


def hits(count, rate, key):
    """How many of `count` hits a Limiter admits, on the store's own clock."""
    store = settings.DRF_THROTTLES.get("STORE") or caches["default"]
    limiter = drf_throttles.Limiter(rate, store, on_store_error="raise", store_timeout=20)
    return sum(limiter.hit(key).allowed for _ in range(count))


if __name__ == "__main__":
    settings.configure(INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"], **json.loads(input()))
    django.setup()
    print(json.dumps(drf_throttles.__file__), flush=True)
    for line in sys.stdin:
        job, arguments = json.loads(line)
        print(json.dumps({"request": request, "hits": hits}[job](**arguments)), flush=True)
