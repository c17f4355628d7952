"""`throttle_class`, and the options `key`, `unless`, `message` and `block`."""

import json
from functools import partial

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.core.files.uploadedfile import SimpleUploadedFile
from django.http import HttpResponse, JsonResponse
from django.urls import path
from django.utils import translation
from rest_framework import throttling as drf
from rest_framework.response import Response

from drf_throttles import (
    EXEMPTED,
    AnonRateThrottle,
    CombinedThrottle,
    GlobalRateThrottle,
    ScopedRateThrottle,
    SimpleRateThrottle,
    peek,
    reset,
    signals,
    throttle_class,
    throttle_view,
)

from . import servers, setups
from .helpers import Browser, call, statuses, throttle, user, view_of

HERE, JSON = "127.0.0.1", "application/json"


def page(request, **kwargs):
    return JsonResponse({"limited": getattr(request, "limited", None)})


def handler(self, request, **kwargs):
    return Response({"limited": getattr(request, "limited", None)})


@pytest.fixture(params=["plain", "drf"])
def limit(request, serve):
    """Serve one limit at / and /NAME/, on a view of either kind."""

    def use(*limits, **options):
        if request.param == "plain":
            view = throttle_view(*limits, scope="it", **options)(page)
        else:
            view = view_of(throttle_class(*limits, scope="it", **options), get=handler, post=handler)
        serve(path("", view), path("<name>/", view))

    return use


def post(client, body, **meta):
    return client.post("/", body if isinstance(body, (str, bytes)) else json.dumps(body), JSON, **meta).status_code


def test_a_posted_field_is_one_counter_however_it_is_written(limit, client):
    limit("4/min", key="post:email")
    sent = [
        post(client, {"email": "Straße@example.com"}),
        post(client, {"email": " STRASSE@example.com\n"}, REMOTE_ADDR="192.0.2.1"),
        client.post("/", {"email": "strasse@example.com"}).status_code,
        client.post("/", "email=x&email=strasse@example.com", "application/x-www-form-urlencoded").status_code,
        post(client, {"email": "strasse@example.com"}),
        post(client, {"email": "other@example.com"}),
    ]
    assert sent == [200, 200, 200, 200, 429, 200]


@pytest.mark.parametrize("number", [5551234, 0, 1.5, True])
def test_a_json_scalar_equals_its_text(limit, client, number):
    limit("1/min", key="post:n")
    assert [post(client, {"n": number}), post(client, {"n": json.dumps(number)}), post(client, {})] == [200, 429, 200]


BODIES = ["", "{", "[1]", "7", "null", "{}", b"\xff\xfe\x00", "[" * 100_000, '{"n": ' + "9" * 5000 + "}"]
BODIES += [json.dumps({"n": value}) for value in (None, "", " ", [], ["a"], {"a": 1})]


def test_a_body_with_no_value_counts_by_address(limit, client):
    limit("99/min", key="post:n")
    sent = [post(client, body) for body in BODIES]
    for kind in ("multipart/form-data", "multipart/form-data; boundary=x", "text/plain", "a/b; charset=nothing"):
        sent.append(client.generic("POST", "/", "junk", kind).status_code)
    sent.append(client.post("/", "a&" * 2000, "application/x-www-form-urlencoded").status_code)
    sent.append(client.post("/", {"n": SimpleUploadedFile("a", b"a")}).status_code)
    assert (set(sent), peek("it", HERE).used) == ({200}, len(sent))


def test_any_text_is_a_value(limit, client):
    limit("1/min", key="post:n")
    assert [post(client, {"n": "\ud800\0%s\n" * 999}) for _ in range(2)] == [200, 429]


def test_a_plain_view_reads_json_under_any_content_type(serve, client):
    serve(path("", throttle_view("1/min", key="post:n")(page)))
    kinds = [JSON, "text/plain", "application/x-www-form-urlencoded"]
    assert [client.post("/", '{"n": 1}', kind).status_code for kind in kinds] == [200, 429, 429]


@pytest.mark.parametrize("asgi", [False, True])
@pytest.mark.parametrize("size", [10, 5000])
def test_the_view_gets_the_whole_body(serve, settings, db, asgi, size):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = settings.FILE_UPLOAD_MAX_MEMORY_SIZE = 1000
    limit, browse = throttle_class("1/min", scope="it", key="post:n"), Browser(asgi)

    def upload(request):
        return HttpResponse(request.FILES["file"].read())

    serve(
        path("plain/", throttle_view(limit)(upload)),
        path("drf/", view_of(limit, post=lambda self, request: upload(request))),
        path("plain-raw/", throttle_view(limit)(lambda request: HttpResponse(request.read()))),
        path("drf-raw/", view_of(limit, post=lambda self, request: HttpResponse(request.stream.read()))),
    )
    for url in ("/plain/", "/drf/"):
        sent = [browse(url, "post", data={"n": url, "file": SimpleUploadedFile("a", b"x" * size)}) for _ in range(2)]
        assert (sent[0].content, sent[1].status_code, peek("it", url).used) == (b"x" * size, 429, 1)
    for url in ("/plain-raw/", "/drf-raw/"):
        body = json.dumps({"n": url, "padding": "x" * size})
        assert browse(url, "post", data=body, content_type=JSON).content.decode() == body
        assert peek("it", url).used + peek("it", HERE).used == 1
        reset("it", HERE)


def test_padding_is_no_way_around_a_field_that_the_view_can_read(serve, client, settings):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 1000
    view = view_of(throttle_class("1/min", scope="it", key="post:n"), post=lambda _, request: Response(request.data))
    serve(path("", view))
    assert post(client, {"n": "a"}) == 200
    assert post(client, {"n": "a", "padding": "x" * 5000}) in (400, 429)  # by DRF's version


def test_a_drf_view_still_meets_its_own_parse_error(serve, client):
    view = view_of(throttle_class("1/min", scope="it", key="post:n"), post=lambda _, request: Response(request.data))
    serve(path("", view))
    assert [post(client, "{"), post(client, "{")] == [400, 429]


@pytest.mark.parametrize(
    ("key", "send", "folds_case"),
    [
        ("get:q", lambda client, value: client.get("/", {"q": value}), True),
        ("header:X-Key", lambda client, value: client.get("/", headers={"x-key": value}), False),
        ("url:name", lambda client, value: client.get(f"/{value}/" if value else "/"), False),
        (lambda request, view: request.GET.get("q"), lambda client, value: client.get("/", {"q": value}), False),
        ("post:q", lambda client, value: client.post("/", {"q": value}), True),
    ],
)
def test_each_source(limit, client, key, send, folds_case):
    limit("1/min", key=key)
    assert [send(client, value).status_code for value in ("a", "a", "b", "", "")] == [200, 429, 200, 200, 429]
    assert send(client, "A").status_code == (429 if folds_case else 200)
    assert [send(client, value).status_code for value in ("192.0.2.1", "=192.0.2.1")] == [200, 200]
    assert client.get("/", REMOTE_ADDR="192.0.2.1").status_code == 200
    reset("it", "a")
    assert [send(client, "a").status_code, send(client, "b").status_code] == [200, 429]


def test_too_many_query_fields_count_by_address(serve, client):
    serve(path("", throttle_view("1/min", key="get:q")(page)))
    assert [client.get("/?" + "a&" * 2000).status_code for _ in range(2)] == [200, 429]


def test_ip_is_the_vouched_address_whoever_is_logged_in(drf_settings):
    drf_settings(NUM_PROXIES=None)
    view = view_of(throttle_class("1/min", scope="it", key="ip"))
    assert [call(view, user(n), HTTP_X_FORWARDED_FOR=f"192.0.2.{n}").status_code for n in (1, 2)] == [200, 429]
    assert [call(view, REMOTE_ADDR=f"2001:db8::{n}").status_code for n in (1, 2)] == [200, 429]


@pytest.mark.parametrize(("key", "warns"), [("user", False), (["ip", "get:q"], True)])
def test_ip_wants_the_proxies_configured(limit, drf_settings, key, warns):
    drf_settings(NUM_PROXIES=None)
    limit("1/min", key=key)
    assert ("drf_throttles.W005" in [message.id for message in checks.run_checks(tags=["drf_throttles"])]) is warns


def test_user_is_the_default_key():
    views = [view_of(throttle_class("2/min", scope="it", key=key)) for key in (None, "user", ["user"])]
    assert [call(view, user(1)).status_code for view in views] == [200, 200, 429]
    assert [call(view, REMOTE_ADDR=f"2001:db8::{n}").status_code for n, view in enumerate(views)] == [200, 200, 429]


def test_a_list_counts_the_combination(limit, client):
    limit("1/min", key=[lambda request, view: request.GET["a"], lambda request, view: request.GET["b"], "get:c"])
    values = ["x,y z 1", "x y,z 1", "x y,z 2", "x y,z 2", "x y 1"]
    sent = [client.get("/", dict(zip("abc", each.split(), strict=True))).status_code for each in values]
    assert (sent, peek("it", "x,y,1").used) == ([200, 200, 200, 429, 200], 1)


def first(request, view):
    return "same"


def second(request, view):
    return "same"


@pytest.mark.parametrize("query", ["", "?a=same&b=same&100%=same"])
def test_different_keys_never_share_a_counter(query):
    keys = ["user", "ip", "get:a", "get:b", "get:100%", "post:a", "url:a", first, partial(second), ["get:a", "get:b"]]
    view = view_of(*(throttle_class("2/min", scope="it", key=key) for key in keys))
    assert statuses(view, 3, path=f"/{query}") == [200, 200, 429]


def test_a_function_may_give_an_object_or_exempt():
    view = view_of(throttle_class("1/min", scope="it", key=lambda request, view: request.auth))
    assert [call(view, auth=user(7)).status_code, call(view, auth=7).status_code] == [200, 429]
    assert statuses(view, 2, auth=EXEMPTED) == [200, 200]


@pytest.mark.parametrize("option", ["key", "unless"])
@pytest.mark.parametrize("read", [lambda request: request.data, lambda request: json.loads(request.body)])
def test_a_body_that_makes_a_function_raise_is_counted(limit, client, option, read):
    limit("2/min", **{option: lambda request, view: read(request)["n"]})
    assert [post(client, body) for body in ("[]", "{}", "{")] == [200, 200, 429]


def test_a_key_on_a_class_keeps_its_exemptions_and_reaches_its_members():
    view = view_of(throttle_class(throttle(AnonRateThrottle, rate="1/min"), key="get:q"))
    assert statuses(view, 2, user(1)) + statuses(view, 2) == [200, 200, 200, 429]
    both = throttle(CombinedThrottle, throttles=[throttle(GlobalRateThrottle, rate="1/min"), throttle(rate="9/day")])
    view = view_of(throttle_class(both, key="get:q"))
    assert [call(view, path=f"/?q={q}").status_code for q in ("a", "a", "b", "")] == [200, 429, 200, 200]
    assert call(view_of(both)).status_code == 200


@pytest.mark.parametrize("key", ["post:n", "get:n", "header:N", ["ip", "get:n"]])
def test_a_value_appears_only_as_a_digest(limit, client, monkeypatch, key):
    seen = []
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda event, **kwargs: seen.extend([event.identity, event.throttle.key]), weak=False)
    limit("1/min", key=key)
    client.post("/?n=hunter2", {"n": "hunter2"}, headers={"N": "hunter2"})
    assert "hunter2" not in str(seen)
    assert peek("it", seen[0]).used == 1


def test_unless(limit, client):
    limit("1/min", unless=lambda request, view: "free" in request.GET)
    assert [client.get(url).status_code for url in ("/?free", "/", "/?free", "/")] == [200, 200, 200, 429]


async def later(request, view):
    return False


def test_an_async_answer_is_an_error_and_not_an_exemption():
    with pytest.raises(ImproperlyConfigured, match="async"):
        call(view_of(throttle_class("1/min", scope="it", unless=partial(lambda *args: later(*args)))))


def test_message(limit, client, throttle_clock):
    limit("0/min", message=translation.gettext_lazy("Not found."))
    with translation.override("de"):
        assert client.get("/", headers={"Accept": JSON}).json() == {"detail": "Nicht gefunden."}
    limit("1/min", message="<b>Slow</b>")
    refusal = [client.get("/") for _ in range(2)][-1]
    assert (refusal.status_code, refusal["Retry-After"]) == (429, "60")
    assert ("&lt;b&gt;Slow" if "html" in refusal["Content-Type"] else "<b>Slow") in refusal.content.decode()


def test_a_message_is_shown_only_for_its_own_refusal_and_keeps_the_longest_wait(throttle_clock):
    rates = {"minute": "2/min", "hour": "3/hour"}
    view = view_of(*(throttle_class(rate, scope=name, message=name) for name, rate in rates.items()))
    sent = [call(view) for _ in range(4)]
    assert [(each.data["detail"], each["Retry-After"]) for each in sent[2:]] == [("minute", "60"), ("hour", "3600")]
    assert sent[2].data["detail"].code == "throttled"
    view = view_of(throttle_class("9/min", scope="wide", message="wide"), throttle(rate="0/min"))
    assert "throttled" in call(view).data["detail"]


def test_block_false_flags_the_request(limit, client, settings):
    limit("1/min", block=False, methods=["GET"])
    assert [client.get("/").json()["limited"] for _ in range(2)] == [False, True]
    assert client.post("/").json()["limited"] is False
    settings.DRF_THROTTLES = {"ENABLED": False}
    assert client.get("/").json()["limited"] is False


def test_the_flag_outlasts_a_later_limit_that_has_room(serve, client):
    serve(path("", throttle_view("1/min", block=False)(throttle_view("9/min", block=False)(page))))
    assert [client.get("/").json()["limited"] for _ in range(2)] == [False, True]


def test_block_false_still_gives_the_503(limit, client, use_store):
    use_store(setups.store(f"redis://{servers.HOST}:{servers.free_port()}/0"), ON_STORE_ERROR="deny")
    limit("1/min", block=False, message="Slow")
    assert client.get("/").status_code == 503


def test_a_class_takes_its_rate_from_the_settings_and_goes_into_them(drf_settings, monkeypatch):
    from rest_framework.settings import api_settings

    monkeypatch.setitem(globals(), "Named", throttle_class(scope="named", key="ip"))
    drf_settings(DEFAULT_THROTTLE_CLASSES=[f"{__name__}.Named"], DEFAULT_THROTTLE_RATES={"named": "1/min"})
    assert statuses(view_of(*api_settings.DEFAULT_THROTTLE_CLASSES), 2) == [200, 429]


def test_several_limits_in_one_class_each_have_a_counter():
    assert statuses(view_of(throttle_class("3/min", throttle(rate="2/min"), scope="it")), 3) == [200, 200, 429]


@pytest.mark.parametrize("make", [throttle_view, partial(throttle_class, scope="it")])
@pytest.mark.parametrize(
    ("options", "says"),
    [
        *(({"key": key}, "'post:NAME', 'get:NAME'") for key in ("", "IP", "post", "post:", "header:a b", [], 5, later)),
        ({"key": ["ip", ["user"]]}, "a list of these"),
        ({"key": lambda request: 1}, r"\(request, view\)"),
        *(({"unless": unless}, r"\(request, view\)") for unless in (True, "is_staff", later, lambda request: 1)),
        *(({"unless": unless}, r"\(request, view\)") for unless in (partial(first, 1), Browser(0).__init__, Browser)),
        *(({"message": message}, "text") for message in ("", 5, {"a": 1})),
        ({"block": "no"}, "True or False"),
    ],
)
def test_a_bad_option_is_an_error_when_it_is_given(make, options, says):
    with pytest.raises(ImproperlyConfigured, match=says):
        make("1/min", **options)


@pytest.mark.parametrize(
    ("mistake", "says"),
    [
        (lambda: throttle_class("1/min"), "throttle_class needs a scope"),
        (lambda: throttle_class("1/min", scope="it", keys="ip"), "throttle_class has no option 'keys'"),
        (lambda: throttle_class(ScopedRateThrottle, scope="it"), "scope alone"),
        (lambda: throttle_class(throttle(CombinedThrottle, throttles=[drf.UserRateThrottle]), block=False), "apply"),
    ],
)
def test_a_mistake_in_a_class(mistake, says):
    with pytest.raises(TypeError, match=says):
        mistake()


def test_a_class_may_use_the_options_names_for_itself():
    assert not any(hasattr(SimpleRateThrottle, name) for name in ("key", "unless", "message", "block"))
    assert statuses(view_of(throttle(rate="1/min", block=False, unless=lambda *args: True)), 2) == [200, 429]


@pytest.mark.parametrize("options", [{}, {"scope": "it"}, {"methods": ["GET"]}, {"key": "ip"}])
@pytest.mark.parametrize("rates", [("10/min", "4/min"), ("4/min", "10/min"), ("10/min", "9/min", "4/min")])
def test_stacked_limits_each_have_a_counter(serve, client, rates, options):
    view = page
    for rate in reversed(rates):
        view = throttle_view(rate, **options)(view)
    serve(path("", view))
    assert [client.get("/").status_code for _ in range(5)] == [200] * 4 + [429]
    reset(options.get("scope", f"{__name__}.page"), HERE)
    assert [client.get("/").status_code for _ in range(5)] == [200] * 4 + [429]


def test_the_outermost_limit_keeps_the_released_key(serve, client):
    serve(path("", throttle_view("10/min")(throttle_view("4/min")(page))))
    for _ in range(6):
        client.get("/")
    assert call(view_of(throttle(rate="10/min", scope=f"{__name__}.page")))["X-RateLimit-Remaining"] == "3"


@pytest.mark.parametrize("wrap", [lambda cls: cls, lambda cls: throttle(CombinedThrottle, throttles=[cls])])
def test_a_class_with_no_scope_has_a_counter_per_view(serve, client, wrap):
    limit = throttle_view("9/min", wrap(throttle(SimpleRateThrottle, rate="2/min", get_identity=lambda *args: None)))
    serve(path("a/", limit(page)), path("b/", limit(lambda request: HttpResponse())))
    assert [client.get(url).status_code for url in ("/a/", "/b/") for _ in range(3)] == [200, 200, 429] * 2
