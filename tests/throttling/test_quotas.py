"""Quotas that are sold: calendar limits on requests, usage, refusals that explain themselves, and alerts."""

import asyncio
import gc
import json
import re
import tracemalloc
from datetime import datetime, timedelta, timezone

import pytest
from django.core.cache import cache
from django.core.cache.backends.locmem import LocMemCache
from django.test import RequestFactory
from django.urls import path
from drf_spectacular.generators import SchemaGenerator
from rest_framework import throttling as drf
from rest_framework.exceptions import NotFound, Throttled
from rest_framework.response import Response

from drf_throttles import (
    AnonRateThrottle,
    AsyncLimiter,
    BaseThrottle,
    CombinedThrottle,
    ConcurrencyThrottle,
    GlobalRateThrottle,
    Limiter,
    ScopedRateThrottle,
    UserRateThrottle,
    decisions,
    peek,
    per_calendar,
    reset,
    signals,
    throttle_options,
    usage,
)
from drf_throttles.testing import freeze_clock
from drf_throttles.views import UsageView

from .. import servers, setups
from ..helpers import ALGORITHMS, MIDNIGHT, FakeClock, call, in_threads, statuses, throttle, user, view_of
from ..setups import KINDS

DAY = 86_400
FEBRUARY = MIDNIGHT + 16 * DAY
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def frozen():
    with freeze_clock(MIDNIGHT) as clock:
        yield clock


@pytest.fixture
def limiter_on(use_store, settings, name):
    def make(kind, rate, clock):
        use_store(kind)
        store = settings.DRF_THROTTLES.get("STORE", cache)
        return Limiter(rate, store, name=name, clock=clock, on_store_error="raise", store_timeout=20)

    return make


@every_kind
def test_costs_refunds_and_the_turn_of_the_period(limiter_on, kind, clock):
    limiter = limiter_on(kind, "5/calendar month", clock)
    old = limiter.hit(cost=4)
    assert (old.remaining, old.reset_after, limiter.hit(cost=2).retry_after) == (1, 16 * DAY, 16 * DAY)
    limiter.refund(old, 1)
    assert (limiter.peek().used, limiter.hit(cost=6).retry_after) == (3, None)
    clock.now = FEBRUARY
    assert limiter.hit(cost=2).remaining == 3
    limiter.refund(old)
    assert (limiter.peek().used, limiter.peek().reset_after) == (2, 28 * DAY)
    limiter.reset()
    assert limiter.peek().used == 0


@every_kind
def test_clocks_that_differ_around_midnight_wipe_nothing(limiter_on, kind):
    behind, ahead = (limiter_on(kind, "4/calendar day", FakeClock(MIDNIGHT + skew)) for skew in (-0.5, 0.5))
    assert behind.hit(cost=3)
    assert [limiter.hit().allowed for limiter in (ahead, behind) * 4] == [True] * 4 + [False] * 4


@every_kind
@pytest.mark.parametrize("unit", ["day", "year"])
def test_exact_across_threads_on_the_real_clock(limiter_on, kind, unit):
    limiter = limiter_on(kind, per_calendar(unit, 25, start=datetime.now(timezone.utc) - timedelta(hours=1)), None)
    assert sum(in_threads(8, lambda _: sum(limiter.hit().allowed for _ in range(5)))) == 25


def test_a_changed_limit_keeps_the_count_and_a_moved_start_does_not(clock):
    limiter = Limiter(lambda key, rate: rate, clock=clock)
    limiter.hit(cost=3, context="5/calendar month from 2026-01-10")
    rates = [
        "50/calendar month from 2026-01-10",
        "5/calendar month from 2025-06-10",
        "5/calendar month from 2026-01-11",
    ]
    assert [limiter.peek(context=rate).used for rate in rates] == [3, 3, 0]


def test_two_calendars_that_coincide_charge_once():
    limiter = Limiter("4/calendar month; 9/calendar month from 2026-01-01")
    assert sum(limiter.hit().allowed for _ in range(9)) == 4


@pytest.mark.parametrize("refunded", [1, 2])
def test_a_refund_keeps_the_counter_for_a_day_past_its_period(limiter_on, redis_server, refunded):
    limiter = limiter_on("redis", "4/calendar day", FakeClock(MIDNIGHT - 10))
    redis_server("FLUSHDB")
    limiter.refund(limiter.hit(cost=2), refunded)
    (key,) = redis_server("KEYS", "*")
    assert redis_server("TTL", key) > DAY


def test_waiting_lasts_until_the_turn(clock, monkeypatch):
    async def sleep(seconds):
        clock.now += seconds

    monkeypatch.setattr(asyncio, "sleep", sleep)
    limiter = AsyncLimiter("1/calendar month", clock=clock)
    assert [asyncio.run(limiter.acquire()).allowed for _ in range(2)] == [True, True]
    assert clock.now == FEBRUARY


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.slow
def test_a_start_per_customer_leaves_nothing_behind(as_text):
    starts = (datetime(2026, 1, 1) + timedelta(minutes=count) for count in range(10**6))

    def rate(request, view):
        found = per_calendar("month", 5, start=next(starts))
        return str(found) if as_text else found

    view = view_of(throttle(rate=staticmethod(rate), cost=0))

    def size_after(count):
        assert set(statuses(view, count)) == {200}
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    statuses(view, 1100)  # Python 3.10 allocates a function's inline caches at its 1,024th call
    tracemalloc.start()
    try:
        assert -size_after(100) + size_after(600) < 40_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_class_with_a_pace_and_a_quota(use_store, redis_server, frozen, name, algorithm):
    use_store("redis")
    view = view_of(throttle(rate="2/min; 3/calendar month", scope=name, algorithm=algorithm))
    assert statuses(view, 3, user(1)) == [200, 200, 429]
    frozen.advance(DAY)
    with redis_server.watch() as commands:
        last, refusal = call(view, user(1)), call(view, user(1))
    assert (last["X-RateLimit-Reset"], refusal["Retry-After"], len(commands)) == (str(FEBRUARY), str(15 * DAY), 2)
    reset(name, 1)
    assert [limit.used for limit in peek(name, 1).limits] == [0, 0]


def test_debt_lapses_with_its_period(serve, client, frozen, name):
    cls = throttle(rate="5/calendar day", scope=name, get_final_cost=lambda self, request, response: 8)
    serve(path("", view_of(cls)))
    assert ([client.get("/").status_code for _ in range(2)], peek(name, "127.0.0.1").used) == ([200, 429], 8)
    frozen.advance(DAY)
    assert client.get("/").status_code == 200


def refuser(kind):
    def raises(self, request, view):
        raise Throttled(5)

    return {
        "ours": throttle(rate="0/min", scope="pace"),
        "own check": throttle(rate="0/min", scope="pace", allow_request=lambda *a: UserRateThrottle.allow_request(*a)),
        "other store": throttle(rate="0/min", scope="pace", cache=LocMemCache("other", {})),
        "quota": throttle(rate="0/calendar day", scope="pace"),
        "combined": throttle(CombinedThrottle, throttles=[throttle(rate="0/min", scope="pace")]),
        "foreign": throttle(drf.BaseThrottle, allow_request=lambda self, request, view: False),
        "foreign that raises": throttle(drf.BaseThrottle, allow_request=raises),
    }[kind]


@pytest.mark.parametrize("store", ["locmem", "redis", "pymemcache", "url-cluster"])
@pytest.mark.parametrize("quota_first", [True, False])
@pytest.mark.parametrize(
    "kind", ["ours", "own check", "other store", "quota", "combined", "foreign", "foreign that raises"]
)
def test_a_refused_request_costs_no_calendar_quota(use_store, serve, client, name, store, kind, quota_first):
    use_store(store)
    quota = throttle(rate="5/calendar month", scope=name)
    serve(path("", view_of(*[quota, refuser(kind)][:: 1 if quota_first else -1])))
    assert [client.get("/").status_code for _ in range(2)] == [429, 429]
    assert peek(name, "127.0.0.1").used == 0


def test_nor_does_one_that_a_hook_refuses_with_no_middleware(name):
    def refuse(self, request, view):
        raise Throttled(5)

    quota = throttle(rate="5/calendar month", scope=name)
    assert statuses(view_of(quota, throttle(rate="9/min", get_identity=refuse)), 2, user(1)) == [429, 429]
    assert peek(name, 1).used == 0


def own_body(self, *args):
    raise Throttled(detail="Slow down.")


@pytest.mark.parametrize(
    "cls",
    [
        throttle(rate="0/min", allow_request=lambda *args: UserRateThrottle.allow_request(*args) or own_body(*args)),
        throttle(rate="0/min", wait=own_body),
        throttle(rate="0/min", throttle_failure=own_body),
        throttle(BaseThrottle, allow_request=own_body),
    ],
)
@pytest.mark.parametrize("hooks", [{}, {"get_throttles": lambda self: [cls() for cls in self.throttle_classes]}])
def test_nor_one_that_a_subclass_refuses_with_a_body_of_its_own(name, cls, hooks):
    response = call(view_of(throttle(rate="5/calendar month", scope=name), cls, **hooks), user(1))
    assert (response.data, peek(name, 1).used) == ({"detail": "Slow down."}, 0)


def test_a_request_that_is_served_after_all_still_costs_it(name):
    quota = throttle(rate="5/calendar month", scope=name)
    soft = throttle(rate="0/min", scope="soft", throttle_failure=lambda self: True)
    assert statuses(view_of(soft, quota), 6) == [200] * 5 + [429]


def asks_only_the_first(self, request):
    self.format_kwarg = None
    request.version, request.versioning_scheme = self.determine_version(request)
    if not self.get_throttles()[0].allow_request(request, self):
        self.throttled(request, 1)


def raises_the_second_rate(self, request):
    self.format_kwarg = None
    request.version, request.versioning_scheme = self.determine_version(request)
    first, second = self.get_throttles()
    second.rate, (second.num_requests, second.duration) = "99/min", (99, 60)
    if not (first.allow_request(request, self) and second.allow_request(request, self)):
        self.throttled(request, 1)


@pytest.mark.parametrize("store", ["locmem", "redis"])
@pytest.mark.parametrize(("rate", "all_or_nothing"), [("3/calendar month", False), ("3/hour", True)])
@pytest.mark.parametrize(
    ("hooks", "over_the_limit"),
    [
        ({"initial": asks_only_the_first}, 429),
        ({"initial": raises_the_second_rate}, 429),
        ({"throttled": lambda *args: None}, 200),
    ],
)
def test_so_does_one_whose_view_ignores_a_full_class(
    use_store, frozen, name, store, rate, all_or_nothing, hooks, over_the_limit
):
    use_store(store, ALL_OR_NOTHING=all_or_nothing)
    view = view_of(throttle(rate=rate, scope=name), throttle(rate="1/min", scope=f"{name}-pace"), **hooks)
    assert statuses(view, 4, user(1)) == [200, 200, 200, over_the_limit]
    assert peek(name, 1).used == 3


def test_a_combination_that_refuses_costs_nothing_though_its_view_goes_on(name):
    members = [throttle(rate="3/calendar month", scope=name), throttle(rate="0/min", scope="pace")]
    both = throttle(CombinedThrottle, throttles=members)
    view = view_of(get=lambda self, request: Response(both().allow_request(request, self)))
    assert (call(view, user(1)).data, peek(name, 1).used) == (False, 0)


def test_nor_does_one_that_the_same_instance_refuses_at_its_next_rate():
    class InTurn(UserRateThrottle):
        def allow_request(self, request, view):
            for rate in ("5/calendar day", "1/hour"):
                self.rate, (self.num_requests, self.duration) = rate, self.parse_rate(rate)
                if not super().allow_request(request, view):
                    return False
            return True

    assert statuses(view_of(InTurn), 3, user(1)) == [200, 429, 429]
    assert peek("user", 1, rate="5/calendar day").used == 1


@pytest.mark.parametrize("kind", ["locmem", "redis", "pymemcache"])
def test_two_calendars_that_turn_together_charge_once(use_store, frozen, kind):
    use_store(kind)
    view = view_of(throttle(rate="9/calendar month; 4/calendar month from 2026-03-01"))
    assert statuses(view, 5) == [200] * 4 + [429]


def test_a_decision_lists_its_limits(frozen):
    seen = []

    def get(self, request):
        seen.extend(decisions(request))
        return Response()

    classes = throttle(rate="9/calendar day; 3/min", scope="a"), throttle(rate="1/s", scope="b", shadow=True)
    call(view_of(*classes, throttle(rate="7/hour", scope="c", cost=2), get=get))
    assert [(d.scope, str(d.rate), d.used, d.remaining, d.degraded, d.limits == (d,)) for d in seen] == [
        ("a", "9/calendar day", 1, 8, False, True),
        ("a", "3/min", 1, 2, False, True),
        ("c", "7/hour", 2, 5, False, True),
    ]
    whole = Limiter("9/day; 3/min").hit()
    assert (whole.scope, whole.limit, [limit.limit for limit in whole.limits]) == (None, 3, [9, 3])


@pytest.mark.parametrize("policy", ["local", "allow", "deny"])
def test_a_decision_says_when_the_store_did_not_answer(policy):
    assert Limiter("1/s", f"redis://{servers.HOST}:{servers.free_port()}", on_store_error=policy).hit().degraded


def test_the_usage_view(use_store, redis_server, drf_settings, frozen):
    use_store("redis")
    classes = ["drf_throttles.AnonRateThrottle", "drf_throttles.UserRateThrottle", "drf_throttles.GlobalRateThrottle"]
    drf_settings(
        DEFAULT_THROTTLE_CLASSES=[*classes, "rest_framework.throttling.UserRateThrottle"],
        DEFAULT_THROTTLE_RATES={"anon": "1/s", "user": "2/calendar month", "global": "99/min", "uploads": "5/min"},
    )
    assert statuses(view_of(UserRateThrottle, GlobalRateThrottle), 3, user(1)) == [200, 200, 429]
    assert call(view_of(ScopedRateThrottle, throttle_scope="uploads"), user(1)).status_code == 200
    view = UsageView.as_view(scopes=["uploads"])
    answers = [call(view, user(1), path="/?user=2") for _ in range(2)]
    assert (
        answers[0].data
        == answers[1].data
        == {
            "limits": [
                {"scope": "user", "rate": "2/calendar month", "limit": 2, "used": 2, "remaining": 0, "reset": FEBRUARY},
                {"scope": "uploads", "rate": "5/min", "limit": 5, "used": 1, "remaining": 4, "reset": MIDNIGHT + 60},
            ]
        }
    )
    assert {"private", "no-store"} <= set(answers[0]["Cache-Control"].split(", "))
    assert [limit["used"] for limit in call(view, user(2)).data["limits"]] == [0, 0]


def test_usage_runs_the_classes_hooks_but_charges_and_reports_nothing(name):
    class ByPlan(UserRateThrottle):
        scope = name
        rate = "1/min"

        def allow_request(self, request, view):
            self.rate = "3/min"
            self.num_requests, self.duration = self.parse_rate(self.rate)
            return super().allow_request(request, view)

    charges = throttle(drf.BaseThrottle, allow_request=lambda *args: pytest.fail("a foreign class was asked"))
    both = throttle(CombinedThrottle, throttles=[throttle(rate="8/day", methods=["POST"], before_auth=True), charges])

    def get(self, request):
        found = usage(request, [ByPlan, both, charges])
        return Response([[(d.limit, d.used) for d in each] for each in (found, decisions(request))])

    response = call(view_of(ByPlan, get=get), user(1))
    assert (response.data, response["X-RateLimit-Remaining"]) == ([[(3, 1), (8, 0)], [(3, 1)]], "2")


class CopiesDRF(UserRateThrottle):
    def allow_request(self, request, view):
        self.key, self.now = self.get_cache_key(request, view), self.timer()
        self.history = self.cache.get(self.key, [])
        return len(self.history) < self.num_requests and self.throttle_success()


class ChargesDouble(UserRateThrottle):
    def allow_request(self, request, view):
        allowed = super().allow_request(request, view)
        self.cache.set(self.key, [self.now, *self.history], self.duration)
        return allowed


@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("base", [CopiesDRF, ChargesDouble])
def test_usage_leaves_out_a_class_that_would_charge_by_itself(base, combined):
    cls = throttle(base, rate="1/min")
    view = UsageView.as_view(throttles=[throttle(CombinedThrottle, throttles=[cls]) if combined else cls])
    assert call(view).data == {"limits": []}
    assert statuses(view_of(cls), 2) == [200, 429]


def test_usage_leaves_what_a_subclass_reads_after_the_check(frozen):
    class Tells(UserRateThrottle):
        rate = "2/min"

        def allow_request(self, request, view):
            allowed = super().allow_request(request, view)
            view.headers["Seen"] = f"{len(self.history)} by {self.now:.0f}"
            return allowed

    call(view_of(Tells))
    assert call(UsageView.as_view(throttles=[Tells]))["Seen"] == f"1 by {MIDNIGHT}"


@pytest.mark.parametrize("base", [AnonRateThrottle, UserRateThrottle])
def test_usage_shows_a_user_the_address_that_a_guard_counts(serve, client, base):
    guard, own = throttle(base, rate="5/min", scope="guard", before_auth=True), throttle(rate="9/min", scope="own")
    serve(path("", view_of(guard, own)))
    client.get("/")
    for classes in ([own, guard], [throttle(CombinedThrottle, throttles=[own, guard])]):
        limits = call(UsageView.as_view(throttles=classes), user(1)).data["limits"]
        assert [(limit["scope"], limit["used"]) for limit in limits] == [("own", 0), ("guard", 1)]


def test_usage_in_another_scope_than_the_handlers():
    @throttle_options(scope="contacts")
    def get(self, request):
        return Response([limit.scope for limit in usage(request, [ScopedRateThrottle], ["uploads"])])

    assert call(view_of(ScopedRateThrottle, get=get)).data == ["contacts", "uploads"]


def test_usage_looks_through_the_routes_only_once(serve, name):
    made = []
    serve(path("", view := view_of(throttle(rate="2/min", scope=name), __init__=lambda self: made.append(1))))
    call(view, user(1))
    used = [
        call(UsageView.as_view(throttles=[], scopes=[name]), user(pk)).data["limits"][0]["used"] for pk in (1, 2, 1)
    ]
    assert (used, len(made)) == ([1, 0, 1], 1 + 2)  # the request, then GET and POST


def test_usage_of_a_plain_request():
    call(view_of(AnonRateThrottle))
    assert [(d.scope, d.used) for d in usage(RequestFactory().get("/"))] == [("anon", 1), ("user", 0)]


def test_the_usage_view_is_in_the_schema(drf_settings):
    drf_settings(DEFAULT_SCHEMA_CLASS="drf_throttles.openapi.AutoSchema")
    schema = SchemaGenerator(patterns=[path("usage/", UsageView.as_view())]).get_schema(public=True)
    responses = schema["paths"]["/usage/"]["get"]["responses"]
    assert list(responses) == ["200"]
    assert responses["200"]["content"]["application/json"]["schema"] == {"$ref": "#/components/schemas/ThrottleUsage"}
    assert {"scope", "used", "reset"} <= set(schema["components"]["schemas"]["ThrottleLimit"]["required"])


@pytest.fixture
def problems(drf_settings):
    drf_settings(EXCEPTION_HANDLER="drf_throttles.views.exception_handler")

    def last(*classes, **attributes):
        view = view_of(*classes, **attributes)
        response = [call(view, HTTP_ACCEPT="application/json") for _ in range(2)][-1].render()
        return response, json.loads(response.content)

    return last


def test_a_429_names_the_violated_limits(problems, frozen):
    response, body = problems(throttle(rate="1/min", scope="pace"), throttle(rate="9/calendar day", scope="quota"))
    assert (response["Content-Type"], response["Retry-After"]) == ("application/problem+json", "60")
    assert body == {
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "Quota exceeded",
        "status": 429,
        "detail": "Request was throttled. Expected available in 60 seconds.",
        "violated-policies": ["pace"],
        "limits": [
            {"scope": "pace", "rate": "1/min", "limit": 1, "used": 1, "remaining": 0, "reset": MIDNIGHT + 60},
            {
                "scope": "quota",
                "rate": "9/calendar day",
                "limit": 9,
                "used": 1,
                "remaining": 8,
                "reset": MIDNIGHT + DAY,
            },
        ],
    }


@pytest.mark.parametrize(("rate", "scopes"), [("9/min", ["user"]), ("1/min", ["user", "global"])])
def test_a_429_tells_of_everyones_traffic_only_where_that_refused(problems, rate, scopes):
    body = problems(throttle(rate="1/min"), throttle(GlobalRateThrottle, rate=rate))[1]
    assert [limit["scope"] for limit in body["limits"]] == body["violated-policies"] == scopes


def test_the_other_problems(problems, use_store):
    def missing(self, request):
        raise NotFound

    response, body = problems(get=missing)
    assert (response["Content-Type"], body) == ("application/json", {"detail": "Not found."})
    assert problems(refuser("foreign"))[1]["violated-policies"] == []
    assert problems(throttle(rate="1/min", ban_for=300))[1]["type"].endswith("#abnormal-usage-detected")
    use_store(setups.cache(setups.REDIS, f"redis://{servers.HOST}:{servers.free_port()}"), ON_STORE_ERROR="deny")
    body = problems(throttle(rate="1/min"))[1]
    assert (body["status"], body["violated-policies"], body["limits"]) == (503, ["user"], [])
    assert body["type"].endswith("#temporary-reduced-capacity")


@pytest.fixture
def alerts():
    def note(event, **kwargs):
        seen.append((event.identity, event.threshold, event.decision.limit))

    seen = []
    signals.threshold_reached.connect(note)
    yield seen
    signals.threshold_reached.disconnect(note)


@pytest.mark.parametrize("kind", ["locmem", "redis", "pymemcache"])
def test_each_share_is_announced_once_per_client_period_and_limit(use_store, frozen, alerts, kind):
    use_store(kind)
    cls = throttle(rate="99/min; 10/calendar day", alert_at=[0.7, 1.0])
    assert sum(in_threads(4, lambda _: statuses(view_of(cls), 4, user(1)).count(200))) == 10
    assert sorted(alerts) == [("1", 0.7, 10), ("1", 1.0, 10)]
    reset("user", 1, rate=cls.rate)
    statuses(view_of(cls), 11, user(1))
    statuses(view_of(cls), 7, user(2))
    statuses(view_of(throttle(cls, rate="20/calendar day")), 4, user(1))
    frozen.advance(DAY)
    statuses(view_of(cls), 7, user(1))
    assert alerts[2:] == [("2", 0.7, 10), ("1", 0.7, 20), ("1", 0.7, 10)]


def test_a_refusal_by_the_longest_limit_reaches_the_whole(frozen, alerts):
    assert statuses(view_of(throttle(rate="1/min; 2/day", alert_at=[1.0])), 2, user(1)) == [200, 429]
    assert alerts == []
    assert statuses(view_of(throttle(rate="10/day", scope="b", cost=6, alert_at=[1.0])), 3, user(1)) == [200, 429, 429]
    assert alerts == [("1", 1.0, 10)]


def test_an_upgrade_or_a_lowered_limit_past_a_share(frozen, alerts):
    cls = throttle(rate="100/calendar day", alert_at=[0.5])
    statuses(view_of(cls), 6, user(1))
    assert (statuses(view_of(throttle(cls, rate="5/calendar day")), 2, user(1)), alerts) == ([429] * 2, [("1", 0.5, 5)])


@pytest.mark.parametrize(
    ("kind", "quota_first"),
    [("ours", True), ("other store", True), ("combined", True), ("other store", False), ("own check", False)],
)
def test_a_share_is_not_announced_for_a_request_that_is_refunded(alerts, kind, quota_first):
    quota = throttle(rate="2/calendar year", scope="quota", alert_at=[0.5])
    view = view_of(*[quota, refuser(kind)][:: 1 if quota_first else -1])
    assert (statuses(view, 2, user(1)), alerts) == ([429, 429], [])
    assert (call(view_of(quota), user(1)).status_code, alerts) == (200, [("1", 0.5, 2)])


def test_a_share_that_is_crossed_while_a_failing_request_is_in_flight(serve, client, frozen, alerts):
    def fail(self, request):
        client.get("/")
        return Response(status=400)

    cls = throttle(rate="4/calendar day", counted_statuses=[200], alert_at=[0.5])
    serve(path("", view_of(cls, post=fail)), path("bad/", view_of(cls, get=lambda *args: Response(status=400))))
    assert ([client.get(url).status_code for url in ("/", "/bad/")], alerts) == ([200, 400], [])
    assert (client.post("/").status_code, alerts) == (400, [("127.0.0.1", 0.5, 4)])


@pytest.mark.parametrize(
    ("cost", "final", "shares"), [(1, 4, [[], [0.5], [1.0]]), (0, 5, [[0.5], [1.0], []]), (6, 2, [[], [], [0.5]])]
)
def test_shares_go_by_the_final_cost(serve, client, frozen, alerts, cost, final, shares):
    cls = throttle(rate="10/day", cost=cost, get_final_cost=lambda *args: final, alert_at=[0.5, 1.0])
    serve(path("", view_of(cls)))
    for expected in shares:
        client.get("/")
        assert [share for _, share, _ in alerts] == expected
        alerts.clear()


def test_a_share_of_the_requests_in_flight(serve, client, alerts):
    serve(path("", view_of(throttle(ConcurrencyThrottle, max_in_flight=2, alert_at=[0.5, 1.0]))))
    assert ([client.get("/").status_code for _ in range(2)], alerts) == ([200, 200], [("127.0.0.1", 0.5, 2)])


def test_a_combination_watches_the_longest_limit_of_all_and_is_the_sender(frozen):
    members = [throttle(rate="2/min", scope="pace"), throttle(rate="4/calendar month", scope="quota")]
    both, seen = throttle(CombinedThrottle, throttles=members, alert_at=[0.5]), []

    def note(sender, event, **kwargs):
        seen.append((sender, event.scope, event.decision.used))

    signals.threshold_reached.connect(note)
    assert statuses(view_of(both), 3) == [200, 200, 429]
    signals.threshold_reached.disconnect(note)
    assert seen == [(both, "quota", 2)]


def test_alerts_add_no_store_call_to_a_request_that_crosses_nothing(use_store, redis_server, name, alerts):
    use_store("redis")
    view = view_of(throttle(rate="4/calendar year", scope=name, alert_at=[0.5]))
    calls = []
    for _ in range(7):
        with redis_server.watch() as commands:
            call(view, user(1))
        calls.append(commands.count("EVALSHA"))
    assert (calls[1:], len(alerts)) == ([2, 1, 1, 1, 1, 1], 1)


@pytest.mark.parametrize(
    ("attributes", "shown"),
    [
        ({}, "7"),
        ({"get_identity": lambda self, request, view: "team-3"}, "team-3"),
        ({"get_identity": lambda self, request, view: self.get_ident(request)}, "127.0.0.1"),
        ({"get_identity": lambda self, request, view: request.META["HTTP_X_API_KEY"]}, None),
        ({"get_cache_key": lambda self, request, view: f"k:{request.META['HTTP_X_API_KEY']}"}, None),
    ],
)
def test_an_events_identity_is_a_digest_where_it_may_be_a_secret(attributes, shown):
    def note(event, **kwargs):
        seen.append(event.identity)

    seen = []
    signals.decided.connect(note)
    call(view_of(throttle(rate="1/min", **attributes)), user(7), HTTP_X_API_KEY="hunter2hunter2")
    signals.decided.disconnect(note)
    assert seen == [shown] if shown else len(seen[0]) == 16 and "hunter" not in seen[0]


@pytest.mark.parametrize(
    ("get_identity", "shown"),
    [
        (lambda self, request, view: request.data["username"].strip().lower(), None),
        (lambda self, request, view: f"{self.get_ident(request)}-{request.data['email']}", None),
        (lambda self, request, view: request.query_params["api_key"], None),
        (lambda self, request, view: view.kwargs["token"], None),
        (lambda self, request, view: view.kwargs["team"], "the-blue-team"),
        (lambda self, request, view: request.data["topic"], "news"),
    ],
)
@pytest.mark.parametrize("encoding", [{}, {"content_type": "application/json"}])
def test_so_is_one_from_a_login_form_or_a_url(serve, client, get_identity, shown, encoding):
    def note(event, **kwargs):
        seen.append(event.identity)

    seen, body = [], {"username": " Bob", "email": "ann@example.com", "topic": "news"}
    serve(
        path(
            "<team>/<token>/",
            view_of(throttle(rate="1/min", get_identity=get_identity), post=lambda *a, **k: Response()),
        )
    )
    signals.decided.connect(note)
    client.post("/the-blue-team/hunter2/?api_key=a%2Bb%2Fc%2Bd%2Fe", body, **encoding)
    signals.decided.disconnect(note)
    assert seen == [shown] if shown else re.fullmatch(r"[\w-]{16}", seen[0])
