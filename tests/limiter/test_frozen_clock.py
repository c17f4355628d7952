"""Waiting for a limiter while `freeze_clock` holds."""

import asyncio
import time

import pytest

from drf_throttles import AsyncLimiter, Limiter, RateLimitExceeded
from drf_throttles.testing import override_rates, reset_limits

from ..helpers import ALGORITHMS, in_threads

pytestmark = pytest.mark.timeout(20)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_acquire_moves_the_clock_by_the_wait(throttle_clock, algorithm):
    limiter, start = Limiter("1/hour", algorithm=algorithm), throttle_clock.now
    limiter.acquire()
    wait = limiter.peek().retry_after
    assert limiter.acquire()
    assert throttle_clock.now - start == pytest.approx(wait, abs=0.001)


def test_threads_and_tasks_take_their_turns(throttle_clock, redis_server, name):
    start, limiter = throttle_clock.now, Limiter("1/hour", redis_server.url, name=name)
    assert all(in_threads(4, lambda _: limiter.acquire()))

    async def main(limiter):
        return await asyncio.gather(*(limiter.acquire() for _ in range(4)))

    assert all(asyncio.run(main(AsyncLimiter("1/hour"))))
    assert throttle_clock.now - start == pytest.approx(6 * 3600, abs=0.1)


def test_a_timeout_that_is_too_short_leaves_the_clock_alone(throttle_clock):
    limiter, start = Limiter("1/hour"), throttle_clock.now
    limiter.acquire()
    with pytest.raises(RateLimitExceeded):
        limiter.acquire(timeout=3000)
    assert throttle_clock.now == start
    assert limiter.acquire(timeout=3601)


def test_a_limiter_with_its_own_clock_waits_for_that(throttle_clock):
    limiter, start = Limiter("1/20ms", clock=lambda: time.time() + 999), throttle_clock.now
    assert all(limiter.acquire() for _ in range(3))
    assert throttle_clock.now == start


def test_which_other_helpers_reach_a_limiter(settings):
    limiter = Limiter("1/hour", name="anon")
    settings.DRF_THROTTLES = {"ENABLED": False}
    with override_rates(anon="9/hour"):
        assert [bool(limiter.hit()) for _ in range(2)] == [True, False]
    reset_limits()
    assert limiter.hit()
