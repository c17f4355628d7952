"""The helpers in `drf_throttles.testing`, on classes as well as functions."""

import asyncio
import unittest
from datetime import datetime, timedelta, timezone

import pytest
from django.test import SimpleTestCase, override_settings
from django.urls import path

from drf_throttles import AnonRateThrottle, ScopedRateThrottle
from drf_throttles.testing import freeze_clock, override_rates, reset_limits

from .helpers import MIDNIGHT, call, statuses, throttle, view_of


def spend():
    view = view_of(AnonRateThrottle)
    assert statuses(view, 2) == [200, 429]
    assert call(view)["X-RateLimit-Reset"] == str(MIDNIGHT + 60)


@pytest.mark.parametrize("base", [unittest.TestCase, SimpleTestCase])
def test_the_helpers_hold_for_each_test_of_a_test_case(base):
    class Inherited(base):
        def test_inherited(self):
            spend()

    @override_rates(anon="1/min")
    @freeze_clock(MIDNIGHT)
    @reset_limits()
    class Case(Inherited):
        def setUp(self):
            assert AnonRateThrottle().rate == "1/min"

        def test_own(self):
            spend()

        def test_failing(self):
            self.fail("it ran")

    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(Case).run(result)
    assert (result.testsRun, len(result.failures), result.errors) == (3, 1, [])
    assert AnonRateThrottle().rate == "100/day"


@override_rates(anon="1/min")
@freeze_clock(datetime.fromtimestamp(MIDNIGHT, timezone.utc))
class TestAPlainClass:
    @pytest.mark.parametrize("turn", range(2))
    def test_each(self, turn, name):
        spend()


def test_reset_limits_on_a_class_refills_before_each_test():
    @reset_limits()
    class Case:
        def test(self):
            return statuses(view_of(throttle(rate="1/min")), 2)

    assert Case().test() == Case().test() == [200, 429]


def test_an_async_test_runs_inside_them():
    @override_rates(anon="1/min")
    @freeze_clock(MIDNIGHT)
    async def test():
        spend()
        return "ran"

    assert asyncio.run(test()) == "ran"


@pytest.mark.parametrize("zone", [None, timezone(timedelta(hours=2))])
def test_freeze_clock_takes_a_datetime(zone):
    with freeze_clock(datetime(2027, 1, 16, 2 if zone else 0, tzinfo=zone)) as clock:
        assert clock.now == MIDNIGHT


def test_an_unknown_scope_is_named():
    with pytest.warns(UserWarning, match="'annon'"), override_rates(annon="1/min"):
        call(view_of(AnonRateThrottle))


def test_a_scope_that_is_used_or_declared_is_not(serve):
    declared = throttle(scope="by_a_class", rate="1/min")
    serve(path("", view_of(ScopedRateThrottle, throttle_scope="by_a_route")))
    with override_rates(by_use="1/min", by_a_route="1/min", **{declared.scope: "2/min"}):
        assert statuses(view_of(ScopedRateThrottle, throttle_scope="by_use"), 2) == [200, 429]


def test_other_rates_survive_an_override_inside_override_settings():
    with override_settings(REST_FRAMEWORK={"PAGE_SIZE": 2}), override_rates(user="1/min"):
        assert AnonRateThrottle().rate == "100/day"


@pytest.mark.parametrize("helper", [freeze_clock, override_rates, reset_limits])
def test_a_decorator_without_its_brackets_does_not_swallow_the_tests(helper):
    with pytest.raises(TypeError):
        helper(type("Case", (unittest.TestCase,), {}))
