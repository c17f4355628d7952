"""Processes learn of changes and add up their figures through the tables, on SQLite and on PostgreSQL."""

import threading
import time
from datetime import timedelta

import pytest
from django.core.management import call_command
from django.db import connections, transaction
from django.test.utils import CaptureQueriesContext

from drf_throttles.console import figures, live, mirror, models, overrides, refusals
from drf_throttles.console.mirror import Mirror
from drf_throttles.console.models import Change, Figures, Override, Refusal
from drf_throttles.console.tally import Tally
from drf_throttles.testing import freeze_clock

from ..helpers import in_threads

APP = "drf_throttles_console"


@pytest.fixture(params=["sqlite_alias", "postgres_alias"])
def alias(request, settings):
    name, _ = request.getfixturevalue(request.param)
    route = {"db_for_read": lambda self, model, **hints: name, "db_for_write": lambda self, model, **hints: name}
    settings.DATABASE_ROUTERS = [type("Router", (), route)()]
    for app in "auth", APP:
        call_command("migrate", app, database=name, verbosity=0)
    yield name
    call_command("migrate", APP, "zero", database=name, verbosity=0)


def blocked(copy, *hosts):
    copy.refresh()
    return [bool(copy.index.around(f"192.0.2.{host}")) for host in hosts]


def test_one_query_while_nothing_changes_and_no_reload_when_one_does(alias, monkeypatch):
    monkeypatch.setattr(mirror, "PAGE", 7)
    Override.objects.bulk_create(Override(target=f"192.0.2.{host}") for host in range(50))
    copy = Mirror()
    assert all(blocked(copy, *range(50)))
    index = copy.index
    with CaptureQueriesContext(connections[alias]) as idle:
        copy.refresh()
    overrides.lift("192.0.2.1"), overrides.block("192.0.2.99")
    with CaptureQueriesContext(connections[alias]) as busy:
        assert blocked(copy, 0, 1, 99) == [True, False, True]
    assert (len(idle), len(busy), copy.index) == (1, 2, index)


def test_changes_through_the_orm_are_seen(alias):
    copy = Mirror()
    assert blocked(copy, 1) == [False]
    row = Override.objects.create(target="192.0.2.1")
    assert blocked(copy, 1) == [True]
    row.target = "192.0.2.2"
    row.save()
    assert blocked(copy, 1, 2) == [False, True]
    Override.objects.update(target="192.0.2.3")
    assert blocked(copy, 2, 3) == [False, True]
    Override.objects.all().delete()
    assert blocked(copy, 3) == [False]


def test_a_change_that_commits_late_is_not_missed(alias):
    copy, first_is_open = Mirror(), threading.Event()
    copy.refresh()

    def work(index):
        if index == 0:
            with transaction.atomic(alias):
                overrides.block("192.0.2.0")
                first_is_open.set()
                time.sleep(0.3)
            return
        first_is_open.wait()
        overrides.block(f"192.0.2.{index % 2 + 1}")
        if index == 1:
            copy.refresh()

    in_threads(5, work)
    assert (blocked(copy, 0, 1, 2), Override.objects.count()) == ([True] * 3, 3)


def test_a_process_that_fell_behind_or_whose_database_was_restored_reads_all_again(alias, monkeypatch):
    monkeypatch.setattr(models, "CHANGES_KEPT", 20)
    monkeypatch.setattr(mirror, "MAX_CHANGES", 5)
    never, behind, prompt = Mirror(), Mirror(), Mirror()
    never.refresh(), prompt.refresh()
    index = prompt.index
    for host in range(55):
        overrides.block(f"192.0.2.{host}")
        if host % 6 == 0:
            prompt.refresh()
        if host == 0:
            behind.refresh()
    assert Change.objects.count() < 50
    assert [all(blocked(copy, *range(55))) for copy in (never, behind, prompt)] == [True] * 3
    assert prompt.index is index

    with transaction.atomic(alias):
        overrides.block("192.0.2.100")
        prompt.refresh()
        transaction.set_rollback(True, alias)
    overrides.block("192.0.2.101")
    assert blocked(prompt, 100, 101) == [False, True]


def test_ended_overrides_are_deleted_a_day_later(alias):
    with freeze_clock() as clock:
        for host, hours in enumerate([1, 3, None]):
            overrides.block(f"192.0.2.{host}", expires=hours and timedelta(hours=hours))
        clock.advance(timedelta(hours=26))
        live.delete_ended()
    assert sorted(Override.objects.values_list("target", flat=True)) == ["192.0.2.1", "192.0.2.2"]


def test_processes_that_share_at_once_lose_nothing(alias):
    def work(index):
        for _ in range(5):
            tally = Tally()
            for identity in "everywhere", "nul\0 and \ud800", f"only-{index}":
                tally.add("user", identity, refused=identity == "everywhere")
            figures.share(tally.take())

    in_threads(4, work)
    heaviest, most_refused = figures.top(figures.HOUR, 9)
    assert [client.requests for client in heaviest] == [20, 20, 5, 5, 5, 5]
    assert most_refused == [("user", "everywhere", 20, 20)]
    assert sum(sum(row.allowed) for row in Figures.objects.all()) == 40


def test_processes_that_save_refusals_at_once_keep_to_the_cap_and_lose_no_count(alias, monkeypatch):
    monkeypatch.setattr(refusals, "ROWS_A_MINUTE", 10)

    def work(index):
        for turn in range(5):
            names = "everywhere", f"{index}-{turn}"
            refusals.save({refusals.Subject(60, "limit", "user", name): refusals.Note(1) for name in names})

    in_threads(4, work)
    counts = dict(Refusal.objects.values_list("identity", "count"))
    assert (len(counts), counts["everywhere"], counts[""]) == (11, 20, 11)
