"""Classes side by side share one store call, and nobody can tell."""

import pytest
from django.core.cache import cache
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rest_framework import throttling as drf
from rest_framework.exceptions import PermissionDenied, Throttled
from rest_framework.views import APIView

import drf_throttles as ours
from drf_throttles import peek, signals

from ..helpers import ALGORITHMS, FakeClock, call, statuses, throttle, user, view_of


def one_by_one(self):
    """With its own `get_throttles`, a view's classes are each asked by themselves."""
    return APIView.get_throttles(self)


def own_failure(log, verdict):
    def throttle_failure(self):
        log.append(("failure", self.scope))
        if verdict == "raise":
            raise Throttled(7)
        return verdict

    return throttle_failure


def own_key(log, forbidden):
    def get_cache_key(self, request, view):
        log.append(("key", self.scope))
        if request.META["REMOTE_ADDR"] == forbidden:
            raise PermissionDenied
        return ours.UserRateThrottle.get_cache_key(self, request, view)

    return get_cache_key


def build(spec, log, clock):
    base, rate, algorithm, scope, extra = spec
    extras = {
        "plain": {},
        "cost": {"cost": 2},
        "shadow": {"shadow": True},
        "ban": {"ban_for": 90},
        "posts": {"methods": ["POST"]},
        "quiet": {"headers": False},
        "soft": {"throttle_failure": own_failure(log, True)},
        "hard": {"throttle_failure": own_failure(log, False)},
        "wait": {"wait": lambda self: 1000},
        "key": {"get_cache_key": own_key(log, None)},
        "forbids": {"get_cache_key": own_key(log, "192.0.2.1")},
        "raises": {"throttle_failure": own_failure(log, "raise")},
    }[extra]
    if base is drf.UserRateThrottle:
        return throttle(base, rate="3/min", scope="theirs", timer=clock)
    rates = {"view": rate}
    cls = throttle(base, rate=rate, THROTTLE_RATES=rates, algorithm=algorithm, scope=scope, timer=clock, **extras)
    return throttle(ours.CombinedThrottle, throttles=[cls]) if extra == "cost" and scope == "a" else cls


ADDRESSES = ["192.0.2.0", "192.0.2.1", "2001:db8::1", "2001:db8::2"]
bases = [ours.AnonRateThrottle, ours.ScopedRateThrottle, ours.GlobalRateThrottle, drf.UserRateThrottle]
kinds = ["cost", "shadow", "ban", "posts", "quiet", "soft", "hard", "wait", "key", "forbids", "raises"]
specs = st.tuples(
    st.sampled_from([ours.UserRateThrottle] * 3 + bases),
    st.sampled_from(["1/min", "2/min", "3/min; 5/hour", "0/min", "4/10s", "4/calendar day"]),
    st.sampled_from(ALGORITHMS),
    st.sampled_from("abc"),
    st.sampled_from(["plain"] * 6 + kinds),
)
requests = st.tuples(st.sampled_from([0, 0, 0, 5, 61]), st.integers(0, 2), st.integers(0, 3), st.booleans())


@pytest.fixture(params=[(kind, spares) for kind in ("locmem", "redis") for spares in (False, True)], ids=str)
def all_or_nothing(request, use_store):
    kind, spares = request.param
    use_store(kind, HEADERS=["x-ratelimit", "ietf-draft-10"], ALL_OR_NOTHING=spares)
    return spares


@given(lineup=st.lists(specs, min_size=2, max_size=4), traffic=st.lists(requests, min_size=6, max_size=14))
@settings(max_examples=120, phases=[Phase.generate])
@pytest.mark.slow
def test_together_and_one_by_one_give_the_same(all_or_nothing, lineup, traffic):
    # Classes may share a counter, except one that a refusal spares: how often that was charged on the way would differ.
    def counter(index, base, rate, algorithm, scope, extra):
        return (base is ours.ScopedRateThrottle or scope) if all_or_nothing or "calendar" in rate else index

    lineup = {counter(index, *spec): spec for index, spec in enumerate(lineup)}.values()

    def play(**hooks):
        cache.clear()
        clock, log, seen = FakeClock(), [], []
        view = view_of(*(build(spec, log, clock) for spec in lineup), throttle_scope="view", **hooks)

        def note(event, **kwargs):
            log.append((event.outcome, event.scope, event.identity))

        signals.decided.connect(note)
        for gap, pk, host, post in traffic:
            clock.now += gap
            response = call(view, pk and user(pk), "post" if post else "get", REMOTE_ADDR=ADDRESSES[host])
            # A hook that raises cannot undo the later classes' get_cache_key, which has already run.
            done = [item for item in log if item[0] != "key" or response.get("Retry-After") != "7"]
            seen.append((response.status_code, dict(response.headers), sorted(done, key=str)))
            log.clear()
        signals.decided.disconnect(note)
        return seen

    for together, alone in zip(play(), play(get_throttles=one_by_one), strict=True):
        assert together == alone, f"{together}\n{alone}"


def three(name, **attributes):
    return [throttle(scope=f"{name}{limit}", rate=f"{limit}/min", **attributes) for limit in (3, 1, 2)]


def calls_made(redis_server, view):
    call(view, user("warm"))
    with redis_server.watch() as commands:
        call(view, user(1))
    return len(commands)


def test_one_store_call_where_that_is_safe(use_store, redis_server, name):
    use_store("redis")
    first, second, third = three(name)
    own_check = throttle(second, allow_request=lambda self, request, view: second.allow_request(self, request, view))
    foreign = throttle(drf.BaseThrottle, allow_request=lambda self, request, view: True)
    assert calls_made(redis_server, view_of(first, second, third)) == 1
    assert calls_made(redis_server, view_of(first, second, third, throttle(ours.AnonRateThrottle, rate="1/s"))) == 1
    assert calls_made(redis_server, view_of(first, foreign, second, third)) == 2
    assert calls_made(redis_server, view_of(first, own_check, third)) == 3
    assert calls_made(redis_server, view_of(first, second, third, get_throttles=one_by_one)) == 3


def test_a_view_that_stops_at_the_first_refusal_or_asks_only_one_is_still_limited(name):
    def only_first(self, request):
        if not self.get_throttles()[0].allow_request(request, self):
            self.throttled(request, 1)

    assert statuses(view_of(*three(name), check_throttles=only_first), 4) == [200, 200, 200, 429]


@pytest.mark.parametrize(("spares", "used"), [(False, [3, 1, 2]), (True, [1, 1, 1])])
def test_all_or_nothing(settings, name, spares, used):
    settings.DRF_THROTTLES = {"ALL_OR_NOTHING": spares}
    classes = three(name)
    assert statuses(view_of(*classes), 4, user(1)) == [200, 429, 429, 429]
    assert [peek(cls.scope, 1).used for cls in classes] == used


@pytest.mark.parametrize("place", range(3))
def test_all_or_nothing_covers_a_foreign_refusal(settings, name, place):
    settings.DRF_THROTTLES = {"ALL_OR_NOTHING": True}
    classes = three(name)[:2]
    lineup = [*classes[:place], throttle(drf.BaseThrottle, allow_request=lambda *args: False), *classes[place:]]
    assert statuses(view_of(*lineup), 2, user(1)) == [429, 429]
    assert [peek(cls.scope, 1).used for cls in classes] == [0, 0]


def test_a_class_that_switches_itself_off_leaves_the_one_before_it_on():
    class Off(ours.UserRateThrottle):
        def __init__(self):
            self.allow_request = lambda request, view: True

    assert statuses(view_of(throttle(rate="1/min"), Off), 2) == [200, 429]


def test_a_combination_need_not_be_hashable():
    both = throttle(ours.CombinedThrottle, throttles=[throttle(rate="1/min")], __hash__=None)
    assert statuses(view_of(both, throttle(rate="5/min", scope="other")), 2) == [200, 429]
