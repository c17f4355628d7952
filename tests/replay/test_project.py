"""`manage.py throttles replay`, against the same requests made to the real views."""

import io
import json
import re
from collections import Counter

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.core.cache import cache
from django.core.management import CommandError, call_command
from django.http import HttpResponse
from django.urls import path
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rest_framework import throttling as drf
from rest_framework.authentication import BaseAuthentication
from rest_framework.permissions import IsAuthenticated
from rest_framework.response import Response
from rest_framework.test import APIClient

from drf_throttles import (
    AnonRateThrottle,
    CombinedThrottle,
    GlobalRateThrottle,
    ScopedRateThrottle,
    UserRateThrottle,
    signals,
    throttle_view,
)

from .. import servers
from ..helpers import FakeClock, connect, fetch, in_threads, throttle, user, view_of
from .helpers import NOON, PRECISE, A, B, C, line, top


@pytest.fixture
def manage(write):
    def run(lines, *arguments):
        out, err = io.StringIO(), io.StringIO()
        call_command("throttles", "replay", write(lines), "--json", *arguments, stdout=out, stderr=err)
        return {**json.loads(out.getvalue()), "notes": err.getvalue()}

    return run


def refused(result):
    return {rate["scope"]: rate["refused"] for rate in result["rates"]}


def lineups(clock):
    def limit(scope, rate, base=UserRateThrottle, **options):
        return throttle(base, scope=scope, rate=rate, timer=clock, **options)

    short, long = limit("short", "2/3s"), limit("long", "4/20s")
    turning = limit("quota", "3/calendar day from 2026-01-01T12:00:10")
    watcher = limit("watcher", "1/4s", shadow=True)
    guard = limit("guard", "2/5s", AnonRateThrottle, before_auth=True, counted_statuses=[400], ban_for=7)
    return {
        "side by side": [short, long],
        "combined": [throttle(CombinedThrottle, throttles=[short, long, watcher])],
        "calendar": [turning, short],
        "combined calendar": [throttle(CombinedThrottle, throttles=[turning, long]), short],
        "shadow": [watcher, turning],
        "guard": [long, guard],
        "failures": [limit("failures", "2/9s", counted_statuses=[400]), short],
        "ban": [limit("ban", "2/2s", ban_for=5, algorithm="token_bucket")],
        "growing ban": [limit("ban", "2/2s", ban_for=[1, 4, 9])],
        "whom": [limit("anon", "2/4s", AnonRateThrottle), limit("all", "5/4s", GlobalRateThrottle)],
        "writes": [limit("writes", "5/6s", methods=["POST"], cost=2)],
    }


class Named(BaseAuthentication):
    def authenticate(self, request):
        name = request.META["HTTP_X_USER"]
        return (user(name), None) if name else None


def answer(self, request):
    return Response(status=int(request.query_params["status"]))


visits = st.lists(
    st.tuples(
        st.integers(0, 2),
        st.sampled_from([(A, None), (A, None), (A, "ann"), (B, "ann")]),
        st.sampled_from(["GET", "POST"]),
        st.sampled_from([200, 400]),
    ),
    min_size=12,
    max_size=30,
)


@pytest.mark.slow
@pytest.mark.parametrize("all_or_nothing", [False, True])
@pytest.mark.parametrize("name", lineups(None))
def test_refusals_are_those_of_the_real_views(manage, serve, request, monkeypatch, name, all_or_nothing):
    request.getfixturevalue("settings").DRF_THROTTLES = {"ALL_OR_NOTHING": all_or_nothing}
    monkeypatch.setattr(signals.decided, "receivers", [])
    clock, live, seen = FakeClock(), Counter(), Counter()
    serve(path("", view_of(*lineups(clock)[name], get=answer, post=answer, authentication_classes=[Named])))

    def note(event, **kwargs):
        live[event.scope] += "refused" in event.outcome

    signals.decided.connect(note)

    @settings(max_examples=12, phases=[Phase.generate])
    @given(visits)
    def check(visits):
        cache.clear()
        live.clear()
        clock.now, lines, client = NOON, [], APIClient()
        for pause, (address, who), method, status in visits:
            clock.now += pause
            got = client.generic(method, f"/?status={status}", REMOTE_ADDR=address, HTTP_X_USER=who or "").status_code
            lines.append(line(clock.now - NOON, address, "/", method, got, who or "-"))
        assert +Counter(refused(manage(lines, "--by", "user"))) == +live
        seen.update(+live)

    check()
    assert seen


def test_the_example_project(manage):
    lines = [line(path="/status/?a")] * 101 + [line(path="/contacts/7/"), line(path="/search/"), line(path="/x?key=1")]
    result = manage([*lines, line(path="/report/")])
    assert refused(result) == {"anon": 1, "contacts": 0, "user": 0}
    assert result["rates"][0] == {
        "scope": "anon",
        "rate": "100/day",
        "refused": 1,
        "clients_refused": 1,
        "top": [{"client": A, "requests": 101, "refused": 1}],
    }
    for words in [
        "every request was taken as anonymous",
        "only a request can tell the rate: BurstRateThrottle, QuotaThrottle.",
        "requests in flight: RecordRateThrottle, ReportThrottle.",
        "1 request matched no route, such as /x\n",
        "2 requests went to views with no limit to replay",
    ]:
        assert words in result["notes"]


def test_the_table_and_the_page_are_per_scope(write, tmp_path):
    out, page = io.StringIO(), tmp_path / "page.html"
    log = write([line(path="/login/", method="POST", status=400)] * 5)
    call_command("throttles", "replay", log, "--rate", "4/min", "--html", str(page), stdout=out)
    rows = [" ".join(row.split()) for row in out.getvalue().splitlines()]
    assert {"login 3/min 5 2 (40.0%) 1 (100%)", "4/min 5 1 (20.0%) 1 (100%)", f"{A} 5 2 5"} <= set(rows)
    assert "Refused per second by login: 3/min" in page.read_text()


def never(*arguments, **keywords):
    raise AssertionError("The replay ran the project's code.")


def test_it_runs_no_view_no_hook_and_no_receiver_and_touches_no_counter(manage, serve, use_store, request, monkeypatch):
    use_store("redis")
    hooks = dict.fromkeys(["get_cache_key", "get_cost", "allow_request", "throttle_failure"], never)
    serve(path("", view_of(throttle(scope="own", rate="1/min", alert_at=[1], **hooks), get=never, get_throttles=never)))
    for signal in signals.decided, signals.threshold_reached:
        monkeypatch.setattr(signal, "send_robust", never)
    with request.getfixturevalue("redis_server").watch() as commands:
        result = manage([line()] * 3)
    assert (refused(result), commands) == ({"own": 2}, [])
    for words in "whom these count", "work out a cost", "checks of their own", "choose their throttles":
        assert words in result["notes"]


def test_views_share_a_scope_and_set_a_cost(manage, serve, drf_settings):
    drf_settings(DEFAULT_THROTTLE_RATES={"shared": "4/min", "other": None})
    serve(
        path("a", view_of(ScopedRateThrottle, throttle_scope="shared")),
        path("b", view_of(ScopedRateThrottle, throttle_scope="shared", throttle_cost=3)),
        path("c", view_of(ScopedRateThrottle, throttle_scope="other")),
    )
    assert refused(manage([line(index, path=f"/{name}") for index, name in enumerate("abcab")])) == {"shared": 2}


def test_a_plain_views_outer_refusal_spares_its_inner_limit(manage, serve):
    inner = throttle_view("2/min", scope="inner")(lambda request: HttpResponse())
    serve(path("", throttle_view("3/min", scope="outer")(inner)))
    assert refused(manage([line()] * 6)) == {"outer": 3, "inner": 1}


def test_the_login_guard_is_said_to_be_left_out(manage, settings):
    settings.AUTHENTICATION_BACKENDS = []
    assert "login guard" not in manage([line()])["notes"]
    settings.AUTHENTICATION_BACKENDS = ["drf_throttles.login.LoginGuard"]
    assert "login guard was left out" in manage([line()])["notes"]


def test_drfs_own_classes(manage, serve):
    serve(path("", view_of(throttle(drf.AnonRateThrottle, rate="2/min"), throttle_cost=2)))
    assert refused(manage([line(), line(), line(), line(user="ann")], "--by", "user")) == {"anon": 1}


def test_a_failed_permission_check_comes_before_the_throttles(manage, serve):
    limited = throttle(rate="1/min")
    serve(path("shut", view_of(limited, permission_classes=[IsAuthenticated])), path("open", view_of(limited)))
    result = manage([line(path="/shut", status=status) for status in (401, 403, 200)])
    assert refused(result) == {"user": 0}
    assert "401 or 403" in result["notes"]
    assert refused(manage([line(path="/open", status=401)] * 3)) == {"user": 2}


def test_the_projects_settings_for_addresses(manage, serve, settings):
    settings.DRF_THROTTLES = {"TRUSTED_PROXIES": ["10.0.0.0/8"], "EXEMPT_NETWORKS": [C], "IPV6_PREFIX": 48}
    serve(path("", view_of(throttle(rate="1/min"))))
    chains = ["2001:db8:0:1::1", f"{B}, 2001:db8:0:2::1, 10.0.0.3", C, C]
    assert top(manage([line(client="10.0.0.2", forwarded=chain) for chain in chains])) == [("2001:db8::/48", 2, 1)]


def test_num_proxies_is_not_guessed_to_fit_the_log(manage, drf_settings):
    drf_settings(NUM_PROXIES=1)
    assert "NUM_PROXIES was not applied" in manage([line(forwarded=B)])["notes"]
    assert "NUM_PROXIES" not in manage([line(forwarded=B)], "--proxies", "1")["notes"]


def test_a_script_name_and_languages(manage, serve, settings):
    settings.FORCE_SCRIPT_NAME = "/shop"
    serve(*i18n_patterns(path("a", view_of(throttle(rate="1/min")))))
    assert refused(manage([line(path=path) for path in ("/shop/fr/a", "/shop/de/a", "/nl/a")])) == {"user": 2}


def test_errors(manage, serve):
    with pytest.raises(CommandError, match="has no paths"):
        manage([f"{NOON}.000 {A}"], "--format", PRECISE)
    serve(path("", view_of(ScopedRateThrottle, throttle_scope="missing")))
    with pytest.raises(CommandError, match="missing"):
        manage([line()])


class LoggingNginx(servers.Nginx):
    def command(self):
        conf = self.folder / "nginx.conf"
        conf.write_text(conf.read_text().replace("access_log off", f"access_log {self.folder}/access.log"))
        return super().command()


def test_nginxs_log_gives_the_refusals_of_a_shadow_limit(own_redis, cli):
    classes = {"DEFAULT_THROTTLE_CLASSES": ["tests.replay.shadow.Trial"]}
    env = {"REDIS_URL": own_redis.url, "NUM_PROXIES": "1"}
    strict = {"STORE_TIMEOUT": 20, "ON_STORE_ERROR": "raise"}
    with (
        servers.Project(workers=2, env=env, REST_FRAMEWORK=classes, DRF_THROTTLES=strict) as project,
        LoggingNginx(project.port) as nginx,
    ):

        def visit(index):
            with connect(nginx, source_address=(f"127.0.0.{index + 2}", 0)) as connection:
                return [fetch(connection, path).status for path in ["/status/", "/nowhere/"] * (4 * index + 3)]

        assert Counter(status for each in in_threads(4, visit) for status in each) == {200: 36, 404: 36}
        log = nginx.folder / "access.log"
        servers.until(lambda: log.read_text().count("\n") == 72)
        live = Counter(re.findall(r"shadow_refused (\S+)", project.log))
        keys = own_redis("DBSIZE")
        in_project = project.manage("throttles", "replay", "--json", log, "--no-color").stdout
        alone = cli(log, "--rate", "7/hour", "--path", "/status/", "--json").out
    assert live == {"127.0.0.4": 4, "127.0.0.5": 8}
    for report in in_project, alone:
        assert {client: count for client, _, count in top(json.loads(report))} == live
    assert own_redis("DBSIZE") == keys
