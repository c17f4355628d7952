"""A limiter can be handed to a worker process."""

import asyncio
import copy
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import django
import pytest
from django.core.cache import cache, caches
from django.test import override_settings

from drf_throttles import AsyncLimiter, Limiter, per_day

from .. import setups


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield lambda *call: pool.submit(*call).result()


def five_a_day(key, context):
    return "5/day"


def remaining_after_a_hit(limiter):
    decision = limiter.hit("k")
    return (asyncio.run(decision) if isinstance(limiter, AsyncLimiter) else decision).remaining


@pytest.mark.parametrize("kind", [Limiter, AsyncLimiter])
@pytest.mark.parametrize("rate", ["5/day", "5/day burst 5", [per_day(5), "9/week"], five_a_day])
def test_a_spawned_worker_shares_the_quota(worker, redis_server, name, kind, rate):
    limiter = kind(rate, redis_server.url, name=name, store_timeout=20)
    here_and_there = [remaining_after_a_hit(limiter), worker(remaining_after_a_hit, limiter)]
    assert [*here_and_there, remaining_after_a_hit(limiter)] == [4, 3, 2]


def test_in_its_own_memory_each_process_has_one_quota_however_many_tasks_it_runs(worker):
    limiter = Limiter("5/day")
    assert [worker(remaining_after_a_hit, limiter) for _ in range(3)] == [4, 3, 2]
    assert worker(remaining_after_a_hit, Limiter("5/day")) == 4
    copies = [limiter, copy.copy(limiter), copy.deepcopy(limiter), pickle.loads(pickle.dumps(limiter))]
    assert list(map(remaining_after_a_hit, copies)) == [4, 3, 2, 1]


def hit_with_caches(config, pickled):
    django.setup()
    with override_settings(CACHES=config):
        return remaining_after_a_hit(pickle.loads(pickled))


@pytest.mark.parametrize("alias", [None, "other"])
def test_a_django_cache_travels_by_its_name(worker, settings, redis_server, name, alias):
    config = setups.cache(setups.REDIS, redis_server.url)["CACHES"]
    settings.CACHES = config = {**config, "other": {**config["default"], "KEY_PREFIX": "other"}}
    limiter = Limiter("5/day", caches[alias] if alias else cache, name=name, store_timeout=20)
    assert [remaining_after_a_hit(limiter), worker(hit_with_caches, config, pickle.dumps(limiter))] == [4, 3]
