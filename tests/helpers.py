import http.client
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

from asgiref.sync import async_to_sync
from django.db import connections
from django.test import AsyncClient, Client
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory, force_authenticate
from rest_framework.views import APIView

from drf_throttles import UserRateThrottle, parse_rates
from drf_throttles.engine.decision import Decision
from drf_throttles.engine.records import Entry, Group, Policy
from drf_throttles.engine.rules import rules_of

from .servers import HOST

ALGORITHMS = ["sliding_log", "sliding_window", "fixed_window", "token_bucket"]
MIDNIGHT = 1_800_057_600  # UTC


class FakeClock:
    def __init__(self, now=MIDNIGHT):
        self.now = now

    def __call__(self):
        return self.now


class Browser:
    """One interface over both of Django's test clients, which reads every body to its end."""

    def __init__(self, asgi):
        self.asgi = asgi

    def __call__(self, url="/", method="get", **options):
        async def ask():
            response = await getattr(AsyncClient(raise_request_exception=False), method)(url, **options)
            if response.streaming:
                content = response.streaming_content
                response.body = b"".join([chunk async for chunk in content] if response.is_async else content)
            return response

        if self.asgi:
            return async_to_sync(ask)()
        response = getattr(Client(raise_request_exception=False), method)(url, **options)
        response.body = response.getvalue()
        return response


def user(pk):
    return SimpleNamespace(pk=pk, is_authenticated=True)


def throttle(base=UserRateThrottle, **attributes):
    return type("Custom", (base,), attributes)


def view_of(*classes, **attributes):
    def get(self, request):
        return Response({"ok": True})

    members = {"throttle_classes": classes, "authentication_classes": (), "get": get, "post": get, **attributes}
    return type("View", (APIView,), members).as_view()


def call(view, who=None, method="get", auth=None, path="/", **meta):
    request = getattr(APIRequestFactory(), method)(path, **meta)
    if who or auth:
        force_authenticate(request, who, auth)
    return view(request)


def statuses(view, count, *args, **kwargs):
    return [call(view, *args, **kwargs).status_code for _ in range(count)]


def entries(key, rate, algorithm=None, cost=1, need=None):
    return [
        Entry(key, key, rule, cost if need is None else need, cost) for rule in rules_of(parse_rates(rate), algorithm)
    ]


def ask(store, mode, asked, now, on_error="raise"):
    """The store operation on one group."""
    return list(map(Decision, store.apply(mode, [Group(asked, Policy(on_error))], now)[0]))


async def aask(store, mode, asked, now):
    return list(map(Decision, (await store.aapply(mode, [Group(asked, Policy("raise"))], now))[0]))


def in_threads(count, work):
    """Run `work(index)` in threads that start together, and return the results."""
    barrier = threading.Barrier(count)

    def run(index):
        barrier.wait()
        try:
            return work(index)
        finally:
            connections.close_all()

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


@contextmanager
def untraced():
    """No coverage here or in new threads. The `no_cover` mark only swaps one of an xdist worker's two tracers."""
    tracer, thread_tracer, pid = sys.gettrace(), threading.gettrace(), os.getpid()
    threading.settrace(None)
    sys.settrace(None)
    try:
        yield
    finally:
        if os.getpid() == pid:
            sys.settrace(tracer)
            threading.settrace(thread_tracer)


def fork():
    """`os.fork`, but the child cannot hang on a lock of coverage's that another thread held."""
    with untraced():
        return os.fork()


def fetch(connection, path, method="GET", body=None, headers=None):
    connection.request(method, path, body, headers or {})
    response = connection.getresponse()
    response.body = response.read()
    return response


def connect(server, **options):
    return closing(http.client.HTTPConnection(HOST, server.port, timeout=60, **options))


def race(server, path, connections=32, each=50, **request):
    def work(index):
        with connect(server) as connection:
            return [fetch(connection, path, **request) for _ in range(each)]

    return [response for responses in in_threads(connections, work) for response in responses]
