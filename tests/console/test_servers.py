"""The console's threads, in real servers and on real databases."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import closing

import django
import pytest

from .. import servers
from ..helpers import fetch
from ..servers import HOST, ROOT, until
from .helpers import from_every_worker, project_on

HEAVY, OTHER = "203.0.113.7", "203.0.113.8"


@pytest.mark.parametrize("asgi", [False, True])
def test_workers_start_before_the_migration_then_follow_changes_and_share_figures(own_redis, tmp_path, asgi):
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "db"), "ATOMIC_REQUESTS": True}
    with project_on(own_redis, workers=2, asgi=asgi, DATABASES={"default": database}) as project:
        assert from_every_worker(project, OTHER) == {200}
        project.manage("migrate")
        project.manage("throttles", "block", HEAVY)
        until(lambda: from_every_worker(project, HEAVY) == {403})
        top = until(lambda: json.loads(project.manage("throttles", "top", "--json").stdout)["most_refused"])
        assert ([client["identity"] for client in top], "Traceback" in project.log) == ([HEAVY], False)
        why = until(lambda: json.loads(project.manage("throttles", "why", HEAVY, "--json").stdout)["refusals"])
        assert {(line["cause"], line["route"]) for line in why} == {("block", "/status/")}


def test_the_last_known_overrides_hold_while_the_database_is_frozen_or_dead(own_redis):
    with servers.Postgres() as postgres:
        project = project_on(own_redis, workers=2, DATABASES={"default": postgres.settings})
        project.manage("migrate")
        project.manage("throttles", "block", HEAVY)
        with postgres.frozen(), project:  # workers that have never reached it
            assert from_every_worker(project, OTHER) == {200}
            postgres.signal(signal.SIGCONT)
            until(lambda: from_every_worker(project, HEAVY) == {403})
            for outage in postgres.frozen, postgres.dead:
                with outage():
                    if outage == postgres.dead:
                        until(lambda: project.log.count("the last known hold") == 2)
                    assert (from_every_worker(project, HEAVY), from_every_worker(project, OTHER)) == ({403}, {200})
            project.manage("throttles", "lift", HEAVY)
            until(lambda: from_every_worker(project, HEAVY) == {200})


POOLED = """
from django.contrib.auth.models import User
from django.test import Client
from drf_throttles.console import live

live.PATIENCE = 20  # for a loaded machine
print(Client().get("/status/").status_code, User.objects.count())
"""


@pytest.mark.skipif(django.VERSION < (5, 1), reason="Django has had a pool since 5.1")
def test_the_threads_leave_a_pool_of_one_to_the_project():
    with servers.Postgres() as postgres:
        pooled = {**postgres.settings, "OPTIONS": {"pool": {"min_size": 1, "max_size": 1, "timeout": 5}}}
        project = servers.Project(env={"CONSOLE": "1"}, DATABASES={"default": pooled})
        try:
            project.manage("migrate")
            assert project.manage("shell", "-v0", "-c", POOLED).stdout.split() == ["200", "0"]
        finally:
            project.__exit__()


FORKING = """
import os
from datetime import timedelta
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from drf_throttles.console import figures, live, overrides

live.PATIENCE, live.console._sharing._every = 20, 600  # for a loaded machine

def status():
    with CaptureQueriesContext(connection) as queries:
        code = Client().get("/status/").status_code
    return f"{code}:{len(queries)}"

overrides.block("127.0.0.1")
print(status(), flush=True)  # the process's first request
connection.close()
if not os.fork():
    overrides.lift("127.0.0.1")
    print(status(), flush=True)
    overrides.block("127.0.0.1", expires=timedelta(hours=1))
    print(status(), flush=True)
else:
    os.wait()
    print(figures.top(3600, 1, "anon")[0][0].requests)  # the child's two, which it shared as it left
"""


def test_a_forked_child_has_threads_and_figures_of_its_own_and_no_request_makes_a_query():
    project = servers.Project(env={"CONSOLE": "1"})
    try:
        project.manage("migrate")
        assert project.manage("shell", "-v0", "-c", FORKING).stdout.split() == ["403:0", "200:0", "429:0", "2"]
    finally:
        project.__exit__()


def test_a_project_without_the_console_loads_none_of_it():
    project = servers.Project()
    script = """
import sys, threading
from django.test import Client
print(Client().get("/status/").status_code, threading.active_count(), "drf_throttles.console" in sys.modules)
"""
    try:
        assert project.manage("shell", "-v0", "-c", script).stdout.split() == ["200", "1", "False"]
    finally:
        project.__exit__()


@pytest.mark.skipif("NO_SERVERS" in os.environ, reason="this run starts no server")
def test_the_demo_prints_a_login_that_works():
    command = [sys.executable, ROOT / "testproject/console_demo.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            port, page = re.search(r"http://127\.0\.0\.1:(\d+)(\S+)", demo.stdout.readline()).groups()
            password = demo.stdout.readline().split()[-1]
            with closing(http.client.HTTPConnection(HOST, port, timeout=60)) as connection:
                headers = {"Cookie": f"csrftoken={'a' * 32}", "Content-Type": "application/x-www-form-urlencoded"}
                form = f"username=admin&password={password}&csrfmiddlewaretoken={'a' * 32}"
                cookies = fetch(connection, "/admin/login/", "POST", form, headers).headers.get_all("Set-Cookie")
                session = "; ".join(cookie.partition(";")[0] for cookie in cookies)
                assert b"Heaviest clients" in fetch(connection, page, headers={"Cookie": session}).body
        finally:
            demo.terminate()
