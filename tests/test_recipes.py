"""The manual's recipes for other packages, run with those packages."""

import json
import re
from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync
from asgiref.testing import ApplicationCommunicator
from django.contrib import admin
from django.db import connection
from django.test import RequestFactory
from django.urls import path

from .helpers import call, user, view_of
from .servers import ROOT


@pytest.fixture
def recipes(throttle_clock, name):
    names = {"__name__": name}  # Celery wants each task's name to be new
    text = (ROOT / "docs/recipes.md").read_text("utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), names)
    return SimpleNamespace(**names)


def test_each_api_key_has_its_own_quota(recipes, settings, request, db):
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "rest_framework_api_key"]
    from rest_framework_api_key.models import APIKey
    from rest_framework_api_key.permissions import HasAPIKey

    request.addfinalizer(lambda: admin.site.unregister(APIKey))
    connection.cursor().execute(connection.schema_editor().table_sql(APIKey)[0])
    first, second = (APIKey.objects.create_key(name=name)[1] for name in "ab")
    view = view_of(recipes.PerApiKey, permission_classes=[HasAPIKey])
    sent = [call(view, HTTP_AUTHORIZATION=f"Api-Key {first}", REMOTE_ADDR=f"192.0.2.{n}") for n in range(11)]
    assert [response.status_code for response in sent][-2:] == [200, 429]
    assert call(view, HTTP_AUTHORIZATION=f"Api-Key {second}x").status_code == 403
    assert call(view, HTTP_AUTHORIZATION=f"Api-Key {second}", REMOTE_ADDR="192.0.2.1")["X-RateLimit-Remaining"] == "9"


def test_the_wait_for_a_code_grows(recipes, serve, client, throttle_clock):
    serve(path("", recipes.send_code))
    waits = []
    for _ in range(6):
        assert client.post("/", {"phone": "555"}).status_code == 200
        waits.append(int(client.post("/", {"phone": "555"}, REMOTE_ADDR="192.0.2.1")["Retry-After"]))
        throttle_clock.advance(waits[-1])
    assert waits == [60, 60, 3480, 60, 60, 82680]
    assert [client.post("/", {"phone": number}).status_code for number in range(21)][-2:] == [200, 429]


def test_ninja(recipes, serve, client, name):
    from ninja import NinjaAPI

    api = NinjaAPI(urls_namespace=name)
    api.add_router("", recipes.router)
    serve(path("", api.urls))
    sent = [client.get("/reports") for _ in range(11)]
    assert [(each.status_code, each["X-RateLimit-Remaining"]) for each in sent[-3:]] == [
        (200, "1"),
        (200, "0"),
        (429, "0"),
    ]


@pytest.mark.django_db(transaction=True)  # a consumer closes old connections
def test_channels(recipes):
    async def chat(count, **scope):
        scope = {"type": "websocket", "path": "/chat/", "headers": [], "client": ["192.0.2.1", 1], **scope}
        socket = ApplicationCommunicator(recipes.Chat.as_asgi(), scope)
        await socket.send_input({"type": "websocket.connect"})
        await socket.receive_output(10)
        answers = []
        for _ in range(count):
            await socket.send_input({"type": "websocket.receive", "text": '"hello"'})
            answers.append(json.loads((await socket.receive_output(10))["text"]))
        await socket.send_input({"type": "websocket.disconnect", "code": 1000})
        await socket.wait(10)
        return answers

    assert async_to_sync(chat)(21)[-2:] == ["hello", {"retry_after": 60}]
    assert async_to_sync(chat)(1, user=user(1)) == async_to_sync(chat)(1, client=["192.0.2.2", 1]) == ["hello"]


def test_graphql(recipes):
    from graphql import build_schema, graphql_sync

    schema = build_schema("type Query { orders(first: Int!): [Int] }")
    schema.query_type.fields["orders"].resolve = recipes.resolve_orders
    query = "{ a: orders(first: 600) b: orders(first: 600) c: orders(first: -5) }"
    result = graphql_sync(schema, query, context_value=RequestFactory().post("/"))
    assert [orders and len(orders) for orders in result.data.values()] == [600, None, 1]
    assert [error.message for error in result.errors] == ["This query costs more than you have left."]


def test_celery(recipes, admin_user, throttle_clock):
    from celery.signals import task_retry

    waits = []

    def wait(reason, **kwargs):  # `apply` runs a retry at once
        waits.append(reason.when)
        throttle_clock.advance(reason.when)

    task_retry.connect(wait)
    try:
        assert [recipes.export.apply([admin_user.pk]).get() for _ in range(6)] == ["exported"] * 6
    finally:
        task_retry.disconnect(wait)
    assert waits == [3600]
