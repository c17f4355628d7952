"""One-line limits where they meet odd requests, each other, and a client that hangs up."""

import json
import socket
import threading
from functools import partial
from uuid import UUID

import pytest
from django.core import checks
from django.core.asgi import get_asgi_application
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from rest_framework.parsers import JSONParser
from rest_framework.response import Response

from drf_throttles import CombinedThrottle, charge, peek, signals, throttle_class, throttle_view

from .helpers import call, statuses, throttle, view_of
from .servers import HOST
from .test_limit_options import HERE, JSON, limit, page  # noqa: F401
from .test_settling import by_length, hung_up_on

FORM = "application/x-www-form-urlencoded"


def test_a_hook_that_reads_the_data_hides_no_field_from_the_key(serve, client):
    serve(path("", throttle_view("1/min", key="post:n", unless=lambda request, view: "x" in request.data)(page)))
    kinds = [JSON, "text/plain", FORM]
    sent = [client.post("/", '{"n": 1}', kind, REMOTE_ADDR=f"192.0.2.{n}").status_code for n, kind in enumerate(kinds)]
    assert [*sent, client.post("/", {"n": 1}).status_code] == [200, 429, 429, 429]


@pytest.mark.parametrize("kind", ["text/plain", FORM, f"{FORM}; charset=latin-1", "multipart/form-data", ""])
@pytest.mark.parametrize("padding", ["", "&a" * 2000], ids=["short", "too many fields"])
def test_json_spends_its_fields_quota_under_any_content_type(limit, client, kind, padding):  # noqa: F811
    limit("1/min", key="post:n")
    body = json.dumps({"n": "ann", "padding": padding})
    assert [client.generic("POST", "/", body, each).status_code for each in (JSON, kind)] == [200, 429]


def two_faced(as_json, as_form):
    return json.dumps({"n": as_json, "padding": f"&n={as_form}&"})


@pytest.mark.parametrize("options", [{}, {"unless": lambda request, view: request.body and "x" in request.data}])
def test_a_body_with_one_value_as_json_and_another_as_a_form_is_rejected(limit, client, options):  # noqa: F811
    limit("3/min", key="post:n", **options)
    sent = [client.post("/", two_faced("ann", other), FORM).status_code for other in ("ann", "bob", "", "cy", "di")]
    assert (sent, peek("it", "ann").used, peek("it", HERE).used) == ([200, 400, 400, 400, 429], 1, 3)


def test_such_a_body_is_a_400_from_charge_too(serve, client):
    serve(path("", lambda request: HttpResponse(charge(request, "9/min", scope="it", key="post:n").used)))
    assert client.post("/", two_faced("ann", "bob"), FORM).status_code == 400


def test_a_parser_may_change_a_json_value(serve, client):
    class Digits(JSONParser):
        def parse(self, *args):
            return {"n": super().parse(*args)["n"].replace("-", "")}

    serve(path("", view_of(throttle_class("1/min", scope="it", key="post:n"), parser_classes=[Digits])))
    assert [client.post("/", {"n": n}, JSON).status_code for n in ("5-55", "55-5")] == [200, 429]


@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
def test_a_plain_views_form_counts_under_any_method(serve, client, method):
    serve(path("", throttle_view("1/min", key="post:n")(lambda request: HttpResponse(request.body))))
    sent = [client.generic(method, "/", body, FORM) for body in ("n=ann", "n=bob", "n=ann")]
    assert ([each.status_code for each in sent], sent[0].content) == ([200, 200, 429], b"n=ann")


def test_a_function_that_gives_the_anonymous_user_counts_by_address():
    view = view_of(throttle_class("1/min", scope="it", key=lambda request, view: request.user))
    assert [call(view, REMOTE_ADDR=f"192.0.2.{n}").status_code for n in (1, 2, 2)] == [200, 200, 429]


def test_an_object_with_no_text_of_its_own_counts_by_address():
    class Account:
        pass

    view = view_of(throttle_class("1/min", scope="it", key=lambda request, view: request.auth))
    assert [call(view, auth=each).status_code for each in (Account(), Account(), UUID(int=1))] == [200, 429, 200]


def test_a_class_that_is_given_another_key_has_that_keys_counter():
    keyed = throttle_class("2/min", scope="it", key="get:q")
    assert statuses(view_of(keyed, throttle_class(keyed, key="user")), 3) == [200, 200, 429]
    assert call(view_of(throttle_class("2/min", scope="it"))).status_code == 429


def test_two_keys_on_a_combination_that_computes_its_members():
    member = throttle(rate="2/min")
    both = throttle(CombinedThrottle, throttles=property(lambda self: [member]))
    assert statuses(view_of(*(throttle_class(both, key=key) for key in ("get:a", "get:b"))), 3) == [200, 200, 429]


def test_a_credential_from_the_classs_own_get_ident_stays_a_digest(monkeypatch):
    seen = []
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda event, **kwargs: seen.append(event.identity), weak=False)
    cls = throttle(rate="1/min", get_ident=lambda self, request: request.headers["X-Api-Key"])
    for each in (cls, throttle_class(cls, key="user")):
        call(view_of(each), HTTP_X_API_KEY="hunter2hunter2")
    assert seen[0] == seen[1] != "hunter2hunter2"


def by(name, request, view):
    return request.GET.get(name)


def factory(name):
    return lambda request, view: request.GET.get(name)


@pytest.mark.parametrize(
    ("keys", "scopes", "warns"),
    [
        ([lambda request, view: 1, lambda request, view: 2], "aa", True),
        ([factory("a"), factory("b")], "aa", True),
        ([["ip", partial(by, "a")], ["ip", partial(by, "b")]], "aa", True),
        ([factory("a"), factory("b")], "ab", False),
        ([factory("a")] * 2, "aa", False),
    ],
)
def test_key_functions_of_one_name_in_one_scope_are_reported(serve, keys, scopes, warns):
    drf_view = view_of(throttle_class("1/min", scope=scopes[0], key=keys[0]))
    serve(path("a/", drf_view), path("b/", throttle_view("1/min", scope=scopes[1], key=keys[1])(page)))
    assert [message.id for message in checks.run_checks(tags=["drf_throttles"])].count("drf_throttles.W003") == warns


def test_a_flagged_response_has_the_quota_headers(limit, client):  # noqa: F811
    limit("1/min", block=False, headers=["x-ratelimit", "ietf-draft-10"])
    flagged = [client.get("/") for _ in range(2)][-1]
    assert (flagged.json(), flagged["X-RateLimit-Remaining"]) == ({"limited": True}, "0")
    assert flagged["RateLimit"].startswith('"it";r=0')
    assert "Retry-After" not in flagged


def test_a_refusal_tells_of_the_limit_that_refused_and_not_of_a_flag():
    view = view_of(throttle_class("1/day", scope="flag", block=False), throttle_class("2/min", scope="it"))
    refusal = [call(view) for _ in range(3)][-1]
    assert (refusal.status_code, refusal["X-RateLimit-Limit"]) == (429, "2")


@pytest.mark.parametrize("options", [{"block": False}, {"shadow": True}])
def test_a_malformed_body_is_not_served_as_empty_once_there_is_no_room(serve, client, options):
    cls = throttle_class("1/min", scope="it", key=lambda request, view: request.data.get("n"), **options)
    serve(path("", view_of(cls, post=lambda self, request: Response(request.data))))
    assert [client.post("/", "{", JSON).status_code for _ in range(2)] == [400, 400]


Priced = throttle(scope="priced", rate="5000/min", get_final_cost=by_length)


def charging(work):
    return lambda *args: charge(args[-1], Priced) and work()


# Whether the site has the limit, and the view around the work.
VIEWS = {
    "drf": (False, lambda work: view_of(Priced, post=work)),
    "plain": (False, lambda work: csrf_exempt(throttle_view(Priced)(work))),
    "charge, drf": (False, lambda work: view_of(post=charging(work))),
    "charge, plain": (False, lambda work: csrf_exempt(throttle_view("9/min")(charging(work)))),
    "site, drf": (True, lambda work: view_of(throttle(rate="9/min"), post=work)),
    "site and drf": (True, lambda work: view_of(Priced, post=work)),
    "site, plain": (True, lambda work: csrf_exempt(throttle_view("9/min")(work))),
}


@pytest.fixture(params=VIEWS)
def make_view(request, settings, db):
    on_site, make = VIEWS[request.param]
    settings.DRF_THROTTLES = {"SITE_THROTTLES": [f"{__name__}.Priced"] if on_site else []}
    return make


def test_a_hang_up_is_settled_wherever_the_limit_is(serve, make_view):
    hung_up_on(serve, make_view, lambda: HttpResponse("x" * 1000))
    assert peek("priced", HERE).used == 1000


@pytest.mark.slow
def test_a_hang_up_on_uvicorn(serve, make_view):
    uvicorn = pytest.importorskip("uvicorn")
    working, hung_up, django_app = threading.Event(), threading.Event(), get_asgi_application()

    def work(*args):
        working.set()
        hung_up.wait(0.5)  # Django 4.2 does not listen for it
        threading.Event().wait(0.05)
        return HttpResponse("x" * 1000)

    async def app(scope, receive, send):
        async def watch():
            message = await receive()
            if message["type"] == "http.disconnect":
                hung_up.set()
            return message

        await django_app(scope, watch, send)

    serve(path("", make_view(work)))
    server = uvicorn.Server(uvicorn.Config(app, lifespan="off", log_config=None, ws="none"))
    with socket.create_server((HOST, 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with socket.create_connection(listener.getsockname()) as client:
                client.sendall(b"POST / HTTP/1.1\r\nHost: testserver\r\nContent-Length: 0\r\n\r\n")
                assert working.wait(30)
        finally:
            server.should_exit = True  # it first waits for the request to end
            thread.join(30)
    assert peek("priced", HOST).used == 1000
