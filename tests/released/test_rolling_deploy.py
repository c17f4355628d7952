"""A worker on release 1.0 and a worker on this code share their counters."""

import random

import pytest
from django.core.cache import cache

from drf_throttles import Limiter
from drf_throttles.stores.cache_api import CacheApiStore

from ..helpers import ALGORITHMS, MIDNIGHT, in_threads
from ..setups import STORES
from . import worker
from .raw import SHARED
from .releases import RELEASE_1_0, code_of, worker_on

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def released_code(tmp_path_factory):
    return code_of(RELEASE_1_0, tmp_path_factory)


@pytest.fixture(params=SHARED)
def old(request, released_code, use_store, settings):
    config = STORES[request.param](request.getfixturevalue)
    use_store(config)
    with worker_on(released_code, worker, config, settings) as old:
        yield old


@pytest.fixture(params=[("sqlite", "OwnTable"), ("postgres", "OwnTable"), ("files", "OwnFiles")], ids=lambda p: p[0])
def old_on_subclass(request, released_code, use_store, settings):
    kind, subclass = request.param
    config = STORES[kind](request.getfixturevalue)

    def found_in(module):
        return {**config, "CACHES": {"default": {**config["CACHES"]["default"], "BACKEND": f"{module}.{subclass}"}}}

    assert isinstance(use_store(found_in(worker.__name__)), CacheApiStore)
    with worker_on(released_code, worker, found_in("__main__"), settings) as old:
        yield old


def traffic(scope, algorithm):
    """Requests of mixed costs to two classes side by side, one of which bans."""
    chance, now = random.Random(algorithm), MIDNIGHT
    for _ in range(30):
        now += chance.choice([0, 0.25, 1, 7])
        shared = {"algorithm": algorithm, "cost": chance.choice([1, 1, 2])}
        classes = [
            {**shared, "scope": f"{scope}-short", "rate": "3/10s", "ban_for": 12},
            {**shared, "scope": f"{scope}-long", "rate": "9/min; 20/hour"},
        ]
        yield {"classes": classes, "now": now, **chance.choice([{"pk": 7}, {"address": "2001:db8::9"}])}


def assert_counters_are_shared(old, name):
    for algorithm in ALGORITHMS:
        alone = [old.request(**each) for each in traffic(f"{name}-alone-{algorithm}", algorithm)]
        in_turn = [
            (old, worker)[index % 2].request(**each)
            for index, each in enumerate(traffic(f"{name}-{algorithm}", algorithm))
        ]
        assert {status for status, *_ in alone} == {200, 429}
        assert in_turn == alone, algorithm

    # Both at once, neither able to reach the limit alone.
    race = {"count": 60, "rate": "80/day", "key": name}
    old.send(["hits", race])
    assert worker.hits(**race) + old.receive() == 80


def test_old_and_new_workers_share_counters(old, name):
    assert_counters_are_shared(old, name)


def test_a_subclass_carries_on_from_the_released_counters(old_on_subclass, name):
    old = old_on_subclass
    for algorithm in ALGORITHMS:
        alone = [old.request(**each) for each in traffic(f"{name}-alone-{algorithm}", algorithm)]
        for upgrade_at in 8, 20:
            requests = enumerate(traffic(f"{name}-{upgrade_at}-{algorithm}", algorithm))
            assert [(old if index < upgrade_at else worker).request(**each) for index, each in requests] == alone


def test_a_subclass_is_exact_and_resets_after_the_upgrade(old_on_subclass, name):
    old_on_subclass.send(["hits", {"count": 7, "rate": "10/day", "key": name}])
    assert old_on_subclass.receive() == 7
    assert sum(in_threads(4, lambda _: worker.hits(3, "10/day", name))) == 3
    Limiter("10/day", cache, store_timeout=20).reset(name)
    assert worker.hits(11, "10/day", name) == 10
