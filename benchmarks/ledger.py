"""What a charge in the ledger costs on PostgreSQL, and how many one customer can make."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection

from tests.servers import Postgres

from .common import LOCMEM, added, in_rounds, serve, spread, table, throttle, timed, user, view_with

ROUNDS, CALLS, MANY = 41, 20, 1_000_000
PROCESSES, SECONDS = 4, 3
IN_PLAN, IN_OVERAGE = "1000000000/calendar month", "0/calendar month"

FILL = f"""
INSERT INTO drf_throttles_ledger_usage
    (key, account, scope, identity, starts, ends, "limit", used, from_credits, overage, waived, from_plan, resets,
     awaits_cache)
SELECT lpad(to_hex(n), 32, '0') || ':0:0', lpad(to_hex(n), 32, '0'), 'quota', n, now(), now(), 1000, 1, 0, 0, 0, 1, 0,
    false
FROM generate_series(1, {MANY}) n
"""


class DurablePostgres(Postgres):
    """Waits for the disk at each commit, as one in production does."""

    def command(self):
        return [word for word in super().command() if word != "-F"]


def set_up(database):
    settings.configure(
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "drf_throttles.ledger"],
        DATABASES={"default": database},
        CACHES={"default": LOCMEM},
        DRF_THROTTLES={"STORE_TIMEOUT": 20},
        USE_TZ=True,
    )
    django.setup()


def quota_view(rate):
    from drf_throttles.ledger.quotas import QuotaThrottle

    return view_with(throttle(QuotaThrottle, rate=rate, get_overage=lambda *_: None))


def request_time(view, who):
    response, micros = serve(view, who)
    assert response.status_code == 200
    return micros


def bare_update():
    with connection.cursor() as cursor:
        cursor.execute("UPDATE bare SET used = used + 1 WHERE id = %s", [1])


def bare_view():
    from rest_framework.throttling import BaseThrottle

    return view_with(throttle(BaseThrottle, allow_request=lambda *_: bare_update() or True))


def ledger_statement():
    """The statement of a charge inside the plan, as a function that runs it on this thread's connection."""
    from drf_throttles.ledger.features import current_database
    from drf_throttles.pipeline.records import exchange_of

    response, _ = serve(quota_view(IN_PLAN), user("statement"))
    (claim,) = exchange_of(response.renderer_context["request"]).claims
    tables, quota = current_database().tables, claim.entries[0].rule

    def charge():
        assert tables.charge_in_plan(quota, 1, 1)

    return charge


def one_charge(rows):
    views = {"none": view_with(), "bare": bare_view(), "plan": quota_view(IN_PLAN), "overage": quota_view(IN_OVERAGE)}
    cases = {
        name: lambda view=view, pk=name: sum(request_time(view, user(pk)) for _ in range(CALLS)) / CALLS
        for name, view in views.items()
    }
    for name, statement in ("bare alone", bare_update), ("plan alone", ledger_statement()):
        cases[name] = partial(timed, statement, [()] * CALLS)
    times = in_rounds(ROUNDS, cases)
    bare, plan, overage = (added(times[name], times["none"]) for name in ("bare", "plan", "overage"))
    return [
        [rows, "The statement alone", *compared(times["bare alone"], times["plan alone"]), ""],
        [rows, "Added to a request", *compared(bare, plan), f"{median(overage):.0f}"],
    ]


def compared(bare, ours):
    ratios = [own / other for own, other in zip(ours, bare, strict=True)]
    return f"{median(bare):.0f}", f"{median(ours):.0f}", spread(ratios, 2)


def charges_a_second(rate):
    view, who, count = quota_view(rate), user(rate), 0
    request_time(view, who)
    end = time.monotonic() + SECONDS
    while time.monotonic() < end:
        request_time(view, who)
        count += 1
    return count / SECONDS


def report():
    with DurablePostgres() as server:
        set_up(server.settings)
        call_command("migrate", verbosity=0)
        with connection.cursor() as cursor:
            cursor.execute("CREATE TABLE bare (id int PRIMARY KEY, used bigint); INSERT INTO bare VALUES (1, 0)")
            rows = one_charge("3")
            for statement in FILL, "ANALYZE", "CHECKPOINT":
                cursor.execute(statement)
            rows += one_charge(f"{MANY:,}")
        with ProcessPoolExecutor(PROCESSES, get_context("spawn"), set_up, [server.settings]) as pool:
            plan, overage = (sum(pool.map(charges_a_second, [rate] * PROCESSES)) for rate in (IN_PLAN, IN_OVERAGE))
    head = ["Rows", "Timed", "Bare `UPDATE`, µs", "Inside the plan, µs", "Times the bare `UPDATE`", "In overage, µs"]
    return (
        f"{table(head, rows)}\n\nFrom {PROCESSES} processes on {os.cpu_count()} cores, one customer made "
        f"{plan:,.0f} charges a second inside the plan, and {overage:,.0f} in overage."
    )
