"""What the sections share: a Django project on a Redis of its own, timing and tables."""

import random
import time
from contextlib import contextmanager
from importlib import import_module
from statistics import quantiles
from types import SimpleNamespace

import django
from django.conf import settings
from django.test import RequestFactory

from drf_throttles import signals
from tests.servers import Redis

ALGORITHMS = ["sliding_log", "sliding_window", "fixed_window", "token_bucket"]

# DRF's throttles would otherwise forget all but 300 clients.
LOCMEM = {"BACKEND": "django.core.cache.backends.locmem.LocMemCache", "OPTIONS": {"MAX_ENTRIES": 10**7}}


def report_of(section, **options):
    return import_module(f"benchmarks.{section}").report(**options)


def redis_cache(server):
    return {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": server.url}


@contextmanager
def project(**rest_framework):
    """Set Django up, and give its Redis. DRF reads the settings as it is imported, so import it afterwards."""
    outages = []

    def note(event, **kwargs):
        outages.append(event.error)

    with Redis() as server:
        settings.configure(
            INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
            CACHES={"default": redis_cache(server), "locmem": LOCMEM},
            REST_FRAMEWORK=rest_framework,
        )
        django.setup()
        signals.store_down.connect(note)
        yield server
    assert not outages, f"The fallback answered in place of Redis, so the times are false: {outages}"


def throttle(base, **attributes):
    return type(base.__name__, (base,), attributes)


def user(pk):
    return SimpleNamespace(pk=pk, is_authenticated=True)


def arrival(view_class, who, **meta):
    """A new request and view, as they stand when DRF is about to check the throttles."""
    view = view_class(args=(), kwargs={})
    request = view.request = view.initialize_request(RequestFactory().get("/", **meta))
    request.user, view.headers = who, view.default_response_headers
    return request, view


def view_with(*classes, **attributes):
    """A view that does as little as it can, behind these throttle classes."""
    from rest_framework.response import Response
    from rest_framework.views import APIView

    class View(APIView):
        authentication_classes = ()
        throttle_classes = classes

        def perform_authentication(self, request):
            request.user = request._request.visitor

        def get(self, request):
            return Response()

    return type("View", (View,), attributes).as_view()


def serve(view, who, clock=time.perf_counter, **meta):
    """The response to a new request, and the microseconds of the whole `view(request)`.

    A throttle also works outside `check_throttles`: ours put their headers on the response in `finalize_response`.
    """
    request = RequestFactory().get("/", **meta)
    request.visitor = who
    start = clock()
    response = view(request)
    return response, (clock() - start) * 1e6


def added(times, unthrottled):
    """What the throttles add in each round: its time, less that of the view with no throttle in the same round."""
    return [whole - bare for whole, bare in zip(times, unthrottled, strict=True)]


def in_rounds(rounds, cases):
    """Call every case once a round, in a new order each time, and give each one's results."""
    chance, results = random.Random(0), {name: [] for name in cases}
    for _ in range(rounds):
        for name in chance.sample(list(cases), len(cases)):
            results[name].append(cases[name]())
    return results


def timed(call, arguments):
    """Mean microseconds per call."""
    start = time.perf_counter()
    for each in arguments:
        call(*each)
    return (time.perf_counter() - start) / len(arguments) * 1e6


def spread(values, digits=1):
    """The median, and the quartiles."""
    low, middle, high = quantiles(values, method="inclusive")
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def times_faster(ours, theirs):
    """Taken within each round, which cancels a drift in the machine's speed."""
    return spread([other / own for own, other in zip(ours, theirs, strict=True)], 2)


def table(head, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [head, ["---"] * len(head), *rows])
