"""SITE_THROTTLES, under WSGI and ASGI."""

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse
from django.urls import path
from rest_framework import throttling as drf

from drf_throttles import CombinedThrottle, charge, peek, throttle_class, throttle_view
from drf_throttles.middleware import ThrottleMiddleware

from .helpers import Browser, throttle, view_of

HERE = "127.0.0.1"


def page(request):
    return HttpResponse("ok")


@pytest.fixture(params=["wsgi", "asgi"])
def browse(request, db):
    return Browser(request.param == "asgi")


@pytest.fixture
def site(settings, drf_settings, serve, monkeypatch):
    drf_settings(NUM_PROXIES=None)

    def use(cls, view=page):
        monkeypatch.setitem(globals(), "Site", cls)
        settings.DRF_THROTTLES = {"SITE_THROTTLES": [f"{__name__}.Site"]}
        serve(path("", view))

    return use


def check_messages():
    return {message.id.partition(".")[2]: message.msg for message in checks.run_checks(tags=["drf_throttles"])}


def test_every_request_counts_with_or_without_a_route(site, browse):
    site(throttle_class("3/min", scope="site", message="Slow down."))
    sent = [browse(url, headers={"Accept": "application/json"}) for url in ("/", "/nothing", "/", "/nothing")]
    assert [(each.status_code, each["X-RateLimit-Remaining"]) for each in sent] == [
        (200, "2"),
        (404, "1"),
        (200, "0"),
        (429, "0"),
    ]
    assert (sent[-1].json(), sent[-1].has_header("Retry-After")) == ({"detail": "Slow down."}, True)


def test_only_404s_may_count(site, browse):
    site(throttle_class("2/min", scope="site", counted_statuses=[404]))
    assert [browse(url).status_code for url in ("/", "/", "/", "/a", "/b", "/")] == [200, 200, 200, 404, 404, 429]


def test_neither_a_session_nor_a_forged_header_is_a_way_around(site, admin_client):
    site(throttle(rate="2/min", scope="site"))
    sent = [admin_client.get("/", headers={"X-Forwarded-For": f"192.0.2.{n}"}).status_code for n in range(3)]
    assert (sent, peek("site", HERE).used) == ([200, 200, 429], 2)


@pytest.mark.parametrize("options", [{}, {"before_auth": True}, {"counted_statuses": [200]}])
@pytest.mark.parametrize("combine", [False, True])
@pytest.mark.parametrize("make_view", [view_of, lambda cls: throttle_view(cls)(page)])
def test_a_class_that_the_view_also_lists_is_charged_once(site, browse, make_view, combine, options):
    cls = throttle(rate="3/min", scope="site", **options)
    cls = throttle(CombinedThrottle, throttles=[cls]) if combine else cls
    site(cls, make_view(cls))
    assert [browse().status_code for _ in range(4)] == [200, 200, 200, 429]


def test_a_call_of_charge_still_counts(site, browse):
    cls = throttle_class("9/min", scope="site")
    site(cls, lambda request: HttpResponse(charge(request, cls).used))
    assert browse().content == b"2"


@pytest.mark.parametrize(("own", "shown"), [("2/min", "2"), ("9/min", "5")])
def test_the_headers_tell_of_the_closest_limit(site, browse, own, shown):
    site(throttle_class("5/min", scope="site"), view_of(throttle(rate=own)))
    assert browse()["X-RateLimit-Limit"] == shown


def test_a_site_limit_may_only_flag(site, browse):
    site(throttle_class("1/min", scope="site", block=False), lambda request: HttpResponse(str(request.limited)))
    assert [browse().content for _ in range(2)] == [b"False", b"True"]


def test_with_none_set_the_middleware_calls_the_view_directly():
    assert ThrottleMiddleware(page)._get_response is page


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: throttle_class("1/min", scope="site", key="post:email"), "post:email"),
        (lambda: throttle_class("1/min", throttle(rate="1/s"), scope="site", key=["ip", "url:pk"]), "url:pk"),
        (lambda: drf.AnonRateThrottle, "not a rate throttle"),
    ],
)
def test_a_class_that_cannot_run_there_is_an_error(site, make, says):
    site(make())
    with pytest.raises(ImproperlyConfigured, match=f"SITE_THROTTLES.*{says}"):
        ThrottleMiddleware(page)
    assert says in check_messages()["E001"]


@pytest.mark.parametrize("value", ["a.B", ["no.such.Class"], [5]])
def test_a_bad_setting_is_named(settings, value):
    settings.DRF_THROTTLES = {"SITE_THROTTLES": value}
    assert "SITE_THROTTLES" in check_messages()["E001"]


def test_the_checks_want_the_middleware_and_the_proxies(site, settings):
    site(throttle_class("1/min", scope="site"))
    settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if "ThrottleMiddleware" not in name]
    assert {"E005", "W005"} <= set(check_messages())
