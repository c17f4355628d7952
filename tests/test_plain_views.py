"""`throttle_view`, under WSGI and ASGI."""

import io
import json
import threading
from functools import partial
from types import SimpleNamespace

import pytest
from django.contrib import admin
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.http import HttpResponse
from django.test import Client, RequestFactory
from django.urls import include, path, reverse
from django.utils.decorators import method_decorator
from django.views import View
from django.views.decorators.cache import cache_page
from django.views.decorators.csrf import csrf_exempt
from rest_framework import throttling as drf
from rest_framework.decorators import api_view
from rest_framework.exceptions import Throttled
from rest_framework.views import APIView

from drf_throttles import (
    AnonRateThrottle,
    CombinedThrottle,
    ConcurrencyThrottle,
    Limiter,
    ScopedRateThrottle,
    peek,
    per_min,
    reset,
    signals,
    throttle_view,
    usage,
)
from drf_throttles.inspection import routes
from drf_throttles.testing import override_rates

from . import servers, setups
from .helpers import Browser, throttle, view_of
from .replay.helpers import line, text_of

HERE = "127.0.0.1"
PAGE = f"{__name__}.page"


def page(request, **kwargs):
    return HttpResponse("ok", status=int(request.GET.get("status", 200)))


async def async_page(request):
    return HttpResponse("ok")


class Page(View):
    def get(self, request):
        return HttpResponse("ok")

    def post(self, request):
        return HttpResponse("ok")


class AsyncPage(View):
    async def get(self, request):
        return HttpResponse("ok")


class Feed:
    def __call__(self, request):
        return HttpResponse("ok")


def child(base, name="Child"):
    return type(name, (base,), {"__module__": "shop"})


@pytest.fixture(params=["wsgi", "asgi"])
def browse(request, db):
    return Browser(request.param == "asgi")


@pytest.fixture
def limit(serve):
    return lambda *limits, view=page, **options: serve(path("", throttle_view(*limits, **options)(view)))


def codes(browse, count, *args, **kwargs):
    return [browse(*args, **kwargs).status_code for _ in range(count)]


def check_ids():
    return [message.id.partition(".")[2] for message in checks.run_checks(tags=["drf_throttles"])]


FORMS = {
    PAGE: lambda limit: limit(page),
    f"{__name__}.async_page": lambda limit: limit(async_page),
    f"{__name__}.Page": lambda limit: limit(Page.as_view()),
    f"{__name__}.AsyncPage": lambda limit: limit(AsyncPage.as_view()),
    f"{__name__}.Feed": lambda limit: limit(Feed()),
    f"{__name__}.codes": lambda limit: limit(partial(copy_of(page, "codes"), flavour=1)),
    "shop.Whole": lambda limit: limit(child(Page, "Whole")).as_view(),
    "shop.WholeAsync": lambda limit: limit(child(AsyncPage, "WholeAsync")).as_view(),
    "shop.Sync": lambda limit: method_decorator(limit, name="dispatch")(child(Page, "Sync")).as_view(),
    "shop.Async": lambda limit: method_decorator(limit, name="dispatch")(child(AsyncPage, "Async")).as_view(),
    "shop.Child.get": lambda limit: method_decorator(limit, name="get")(child(Page)).as_view(),
    "shop.Listed": lambda limit: method_decorator([limit, csrf_exempt], "dispatch")(child(Page, "Listed")).as_view(),
    "shop.Heir": lambda limit: child(method_decorator(limit, name="dispatch")(child(Page)), "Heir").as_view(),
    "shop.Site.post": lambda limit: method_decorator(limit, name="post")(child(Page, "Site"))().post,
}


def copy_of(function, name):
    copied = type(function)(function.__code__, function.__globals__)
    copied.__qualname__ = name
    return copied


@pytest.mark.parametrize("scope", FORMS)
@pytest.mark.usefixtures("throttle_clock")
def test_every_form_of_view_is_limited_under_its_dotted_name(serve, browse, scope):
    serve(path("", FORMS[scope](throttle_view("2/min"))))
    responses = [browse() for _ in range(3)]
    assert [(r.status_code, r["X-RateLimit-Remaining"]) for r in responses] == [(200, "1"), (200, "0"), (429, "0")]
    assert responses[2]["Retry-After"] == "60"
    (route,) = [route for route in routes.routes() if route.method == "GET"]
    assert [each.scope for each in route.throttles()] == [scope]
    reset(scope, HERE)
    assert (browse().status_code, check_ids()) == (200, [])


@pytest.mark.parametrize("scope", [scope for scope in FORMS if "sync" in scope and scope != "shop.Sync"])
def test_an_async_view_is_checked_off_the_loop(serve, db, scope):
    def timer(self):
        threads.append(threading.current_thread())
        return 1000

    threads = []
    serve(path("", FORMS[scope](throttle_view(throttle(rate="1/min", timer=timer)))))
    assert codes(Browser(asgi=True), 2) == [200, 429]
    assert set(threads) == {threading.current_thread()}  # async_to_sync runs the loop in another


def test_a_user_is_counted_wherever_they_are(serve, admin_user, client):
    serve(path("", throttle_view("1/min")(async_page)))
    assert [client.get("/", REMOTE_ADDR=address).status_code for address in (HERE, "192.0.2.1", HERE)] == [
        200,
        200,
        429,
    ]
    client.force_login(admin_user)
    assert [client.get("/", REMOTE_ADDR=address).status_code for address in (HERE, "192.0.2.2")] == [200, 429]


@pytest.mark.parametrize(
    "limits",
    [
        [per_min(2)],
        ["9/s", "2/min"],
        [["9/s", per_min(2)], "5/day"],
        ["2/calendar day"],
        [lambda request, view: f"{view.kwargs['count']}/min"],
        [f"{__name__}.two_a_minute"],
        ["9/min", throttle(rate="2/min")],
        [throttle(drf.UserRateThrottle, rate="2/min")],
        [throttle(CombinedThrottle, throttles=[throttle(rate="2/min"), throttle(rate="9/day", scope="day")])],
    ],
)
def test_any_rate_or_class(serve, browse, limits):
    serve(path("<int:count>/", throttle_view(*limits)(page)))
    assert codes(browse, 3, "/2/") == [200, 200, 429]


def two_a_minute(request, view):
    return "2/min"


@pytest.mark.parametrize("limits", [[], [ScopedRateThrottle]])
def test_a_scope_alone_takes_its_rate_from_the_settings(limit, browse, limits):
    limit(*limits, scope="uploads", cost=10)
    assert codes(browse, 3) == [200, 200, 429]
    limit(*limits, scope="unheard-of")
    assert (browse().status_code, check_ids()) == (500, ["E003"])


def test_options_hold_for_a_class_and_leave_it_as_it_was(limit, browse):
    cls = throttle(rate="4/min")
    limit(cls, methods=["post"], cost=2, ban_for=300, scope="mine")
    assert codes(browse, 3) + codes(browse, 2, method="post") == [200] * 5
    assert browse(method="post")["Retry-After"] == "300"
    assert (cls.methods, cls.scope, peek("mine", HERE).remaining) == (None, "user", 0)


def test_limits_for_different_methods_do_not_share_a_counter(limit, browse):
    limit("3/min", methods=["GET"], view=throttle_view("1/min", methods=["POST"])(page))
    assert codes(browse, 2) + codes(browse, 2, method="post") == [200, 200, 200, 429]
    assert (codes(browse, 2, method="head"), check_ids()) == ([200, 429], [])
    reset(PAGE, HERE)
    assert codes(browse, 1) + codes(browse, 1, method="post") == [200, 200]


def test_the_response_settles_the_charge(limit, browse):
    limit("2/min", throttle(ConcurrencyThrottle, max_in_flight=1), counted_statuses=[400])
    assert codes(browse, 3) + codes(browse, 3, "/?status=400") == [200, 200, 200, 400, 400, 429]


def test_a_before_auth_class_sees_no_user(limit, admin_client):
    limit(throttle(AnonRateThrottle, rate="2/min", before_auth=True), throttle(rate="9/min"))
    assert codes(admin_client.get, 3, "/") == [200, 200, 429]


def refuse(self, request, view):
    raise Throttled(5)


@pytest.mark.parametrize("middleware", [True, False])
@pytest.mark.parametrize("quota_is", ["inside", "outside"])
def test_a_calendar_limit_is_not_charged_for_what_another_refuses(serve, browse, settings, quota_is, middleware):
    settings.MIDDLEWARE = settings.MIDDLEWARE[not middleware :]
    quota = throttle_view("100/calendar month", scope="quota")
    for other in throttle_view("1/min"), throttle_view(throttle(allow_request=refuse)):
        inner, outer = (quota, other) if quota_is == "inside" else (other, quota)
        serve(path("", outer([path("", inner(async_page))])[0].callback))
        assert codes(browse, 3)[1:] == [429, 429]
        assert peek("quota", HERE).used == 1


def test_nested_limits_report_the_closest(limit, browse):
    limit("9/min", scope="outer", view=throttle_view("1/min")(page))
    assert [browse()["X-RateLimit-Limit"] for _ in range(2)] == ["1", "1"]
    assert peek("outer", HERE).used == 2


def test_one_request_object_may_be_sent_many_times():
    view, request = throttle_view("2/min")(page), RequestFactory().get("/")
    assert codes(view, 3, request) == [200, 200, 429]


def test_a_cached_page_does_not_replay_a_quota(serve, client):
    serve(path("", cache_page(60)(throttle_view("5/min")(page))))
    assert [client.get("/").get("X-RateLimit-Remaining") for _ in range(2)] == ["4", None]


def test_an_include_keeps_its_names_and_marks(serve, db):
    inner = [path("open/", csrf_exempt(page), {"a": 1}, name="open"), path("closed/", page, name="closed")]
    app = ([path("deep/", include((inner, "deep")))], "app")
    serve(path("a/", throttle_view("2/min", scope="app")(include(app, "a"))), path("b/", include(app, "b")))
    client = Client(enforce_csrf_checks=True)
    assert (reverse("a:deep:open"), client.post("/a/deep/closed/").status_code) == ("/a/deep/open/", 403)
    assert [client.post("/a/deep/open/").status_code, *codes(client.get, 2, "/a/deep/closed/")] == [200, 200, 429]
    assert codes(client.get, 3, "/b/deep/open/") == [200] * 3


def test_the_admin_and_djangos_own_urls(serve, browse):
    serve(
        path("admin/", throttle_view("2/min", scope="admin")(admin.site.urls)),
        path("accounts/", throttle_view("1/min")(include("django.contrib.auth.urls"))),
    )
    urls = [reverse(name) for name in ("admin:login", "admin:auth_user_changelist", "admin:index")]
    assert [browse(url).status_code for url in urls] == [200, 302, 429]
    assert codes(browse, 2, reverse("password_reset")) + codes(browse, 1, reverse("password_change")) == [200, 429, 302]
    assert peek("django.contrib.auth.views.PasswordResetView", HERE).remaining == 0
    assert checks.run_checks() == []


def test_one_decorator_on_a_view_and_on_its_include_charges_once(serve, client):
    limit = throttle_view("2/min", scope="once")
    serve(*limit([path("", limit(page))]))
    assert codes(client.get, 3, "/") == [200, 200, 429]


@pytest.mark.parametrize(
    ("accept", "kind"),
    [
        ("application/json", "application/json"),
        ("application/json, text/plain, */*", "application/json"),
        ("text/html;q=0.5, application/problem+json", "application/json"),
        ("text/html,application/xhtml+xml,application/json;q=0.9,*/*;q=0.8", "text/html"),
        ("application/json;q=0", "application/json"),
        ("*/*", "application/json"),
        ("", "application/json"),
        (";;q=nan,/,a/b;x*=junk''%ff;q=1e9", "application/json"),
    ],
)
@pytest.mark.usefixtures("throttle_clock")
def test_the_refusal_is_what_the_client_asks_for(limit, client, accept, kind):
    limit("1/min")
    _, refusal = [client.get("/", headers={"Accept": accept}) for _ in range(2)]
    assert (refusal.status_code, refusal["Content-Type"].partition(";")[0]) == (429, kind)
    assert b"Request was throttled. Expected available in 60 seconds." in refusal.content


@pytest.mark.usefixtures("throttle_clock")
def test_the_projects_own_page(limit, browse, settings, tmp_path):
    (tmp_path / "429.html").write_text("Wait {{ retry_after }} s at {{ request.path }}")
    settings.TEMPLATES = [{**settings.TEMPLATES[0], "DIRS": [tmp_path]}]
    limit("1/min", view=async_page)
    assert [browse().content for _ in range(2)] == [b"ok", b"Wait 60 s at /"]


def test_a_hook_may_read_the_body_and_leaves_it_for_the_view(limit, browse):
    def echo(request):
        return HttpResponse(request.FILES["file"].size if request.FILES else len(request.read()))

    limit(throttle(rate="1/min", get_identity=lambda self, request, view: request.data.get("name")), view=echo)
    post = partial(browse, method="post", content_type="application/json")
    assert browse(method="post", data={"name": "a", "file": io.BytesIO(b"x" * 3_000_000)}).content == b"3000000"
    assert [post(data={"name": "a"}).status_code, post(data={"name": "b"}).content] == [429, b"13"]
    for body in "{", "[]", "[" * 100_000, " " * 3_000_000:
        reset("user", HERE)
        assert [post(data=body).content, post(data=body).status_code] == [b"%d" % len(body), 429]


@pytest.mark.parametrize(("policy", "expected"), [("local", [200, 429]), ("allow", [200, 200]), ("deny", [503, 503])])
def test_an_outage(limit, browse, use_store, policy, expected):
    use_store(setups.store(f"redis://{servers.HOST}:{servers.free_port()}/0"))
    limit("1/min", on_store_error=policy)
    assert codes(browse, 2) == expected


def test_signals_usage_and_the_test_helpers(limit, client, monkeypatch):
    events = []
    monkeypatch.setattr(signals.decided, "receivers", [])
    signals.decided.connect(lambda event, **kwargs: events.append((event.scope, event.outcome)), weak=False)
    limit("100/min")
    with override_rates({PAGE: "1/min"}):
        assert codes(client.get, 2, "/") == [200, 429]
    assert events == [(PAGE, "allowed"), (PAGE, "refused")]
    assert [limit.remaining for limit in usage(RequestFactory().get("/"), scopes=[PAGE]) if limit.scope == PAGE] == [99]


def test_the_command(serve, client, use_store, name, tmp_path):
    def manage(*arguments):
        call_command("throttles", *arguments, "--json", stdout=(out := io.StringIO()), stderr=io.StringIO())
        return json.loads(out.getvalue())

    use_store("redis")
    view = throttle_view("9/min")(throttle_view("1/min", scope=name, methods=["POST"])(Page.as_view()))
    serve(path("", view), path("free/", page))
    rows = [row for row in manage("list") if row["route"].startswith("/")]
    assert [(row["route"], row["methods"], [each["rate"] for each in row["throttles"]]) for row in rows] == [
        ("/", ["GET"], ["9/min"]),
        ("/", ["POST"], ["9/min", "1/min"]),
        ("/free/", [], []),
    ]
    client.post("/")
    assert manage("show", name, HERE)["limits"][0]["remaining"] == 0
    manage("reset", name, HERE)
    assert client.post("/").status_code == 200
    (log := tmp_path / "log").write_text(text_of([line(method="POST")] * 3))
    refused = {rate["scope"]: rate["refused"] for rate in manage("replay", str(log))["rates"]}
    assert refused == {f"{__name__}.Page": 0, name: 2}


@pytest.mark.parametrize(
    "target",
    [view_of(), csrf_exempt(view_of()), child(APIView), include([path("", view_of())]), api_view()(page)],
)
def test_on_a_drf_view_it_is_an_error(target):
    with pytest.raises(ImproperlyConfigured, match="throttle_classes"):
        throttle_view("1/min")(target)


@pytest.mark.parametrize(
    "make",
    [
        lambda limit: api_view()(limit(page)),
        lambda limit: view_of(get=limit(lambda self, request: HttpResponse())),
        lambda limit: view_of(get=method_decorator(limit)(Page.get)),
        lambda limit: method_decorator(limit, name="dispatch")(child(view_of().cls)).as_view(),
    ],
)
def test_inside_a_drf_view_it_is_an_error_too(serve, client, make):
    serve(path("", make(throttle_view("1/min"))))
    assert check_ids() == ["E010"]
    with pytest.raises(ImproperlyConfigured, match="throttle_classes"):
        client.get("/")


@pytest.mark.parametrize(
    ("mistake", "says"),
    [
        (lambda: throttle_view(), "needs a rate"),
        (lambda: throttle_view(page), "brackets"),
        (lambda: throttle_view("5/fortnite"), "5/fortnite"),
        (lambda: throttle_view(None, scope="")(page), "scope"),
        (lambda: throttle_view("5/min", method=["POST"]), "no option 'method'"),
        (lambda: throttle_view("5/min", methods="POST"), "methods must be a list"),
        (lambda: throttle_view("5/min", cost=-1), "cost"),
        (lambda: throttle_view(Page), "Page is neither"),
        (lambda: throttle_view(drf.UserRateThrottle, methods=["POST"]), "cannot apply"),
        (lambda: throttle_view("5/min")("shop.urls"), "include"),
        (lambda: throttle_view("5/min")(Page.get)(Page(), RequestFactory().get("/")), "method_decorator"),
        (lambda: throttle_view(None), "needs a rate"),
    ],
)
def test_a_mistake_is_a_clear_error(mistake, says):
    with pytest.raises((TypeError, ImproperlyConfigured), match=says):
        mistake()


def test_the_checks_see_a_plain_view(limit, settings):
    limit("1/min", counted_statuses=[400], view=throttle_view("no.such.function", scope="other")(page))
    settings.MIDDLEWARE = []
    assert check_ids() == ["E005", "E002"]


@pytest.mark.usefixtures("throttle_clock")
def test_a_limiters_refusal_becomes_a_429(serve, browse):
    limited = Limiter("1/min").limit(timeout=0)
    work = SimpleNamespace(run=limited(lambda: HttpResponse()))
    serve(path("", limited(page)), path("api/", view_of(get=lambda self, request: work.run())))
    assert [(r.status_code, r.get("Retry-After")) for r in (browse(), browse())] == [(200, None), (429, "60")]
    assert [browse("/api/") for _ in range(2)][1].json()["detail"].startswith("Request was throttled.")
