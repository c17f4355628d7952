"""Django's database cache drops a write, without an error, while another connection is writing to SQLite."""

import sqlite3
from contextlib import closing, contextmanager

import pytest
from django.core.cache import cache
from django.core.cache.backends.db import DatabaseCache
from django.db import connections, router

from drf_throttles import Limiter
from drf_throttles.engine.errors import StoreUnavailable
from drf_throttles.stores import cache_api

from ..setups import STORES


class BusyTable(DatabaseCache):
    busy_for = {}  # how many of the next calls of each method meet another writer

    def set(self, *args):
        with self.other_writer("set"):
            return super().set(*args)

    def add(self, *args):
        with self.other_writer("add"):
            return super().add(*args)

    @contextmanager
    def other_writer(self, method):
        path = connections[router.db_for_write(self.cache_model_class)].settings_dict["NAME"]
        with closing(sqlite3.connect(path)) as other:
            if self.busy_for.get(method):
                self.busy_for[method] -= 1
                other.execute("BEGIN IMMEDIATE")
            yield


@pytest.fixture
def limiter(request, use_store, monkeypatch):
    monkeypatch.setattr(BusyTable, "busy_for", {})
    config = STORES["sqlite"](request.getfixturevalue)
    config["CACHES"]["default"]["BACKEND"] = f"{__name__}.BusyTable"
    use_store(config)
    return Limiter("3/day", cache, on_store_error="raise", store_timeout=20)


@pytest.mark.parametrize("method", ["set", "add"])
def test_a_dropped_write_is_neither_a_free_request_nor_an_outage(limiter, name, method):
    assert limiter.hit(name).allowed
    BusyTable.busy_for[method] = 4
    assert [limiter.hit(name).allowed for _ in range(4)] == [True, True, False, False]
    assert BusyTable.busy_for[method] == 0


def test_a_table_that_takes_no_write_is_down(limiter, name, monkeypatch):
    monkeypatch.setattr(cache_api, "BUSY_SECONDS", 0.05)
    BusyTable.busy_for["add"] = 10**6
    with pytest.raises(StoreUnavailable, match="stores nothing"):
        limiter.hit(name)
