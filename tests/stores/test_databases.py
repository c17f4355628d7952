"""DatabaseCache as projects run it: on MariaDB, behind PgBouncer or a pool, per tenant, far away."""

import asyncio
import ctypes
import json
import os
import shutil
import subprocess
import sys
import time

import django
import pymysql
import pytest
from django.core.cache import cache
from django.db import OperationalError, connections
from django.db.backends.postgresql.base import DatabaseWrapper

from drf_throttles import AsyncLimiter, Limiter
from drf_throttles.stores.outages import breaker
from drf_throttles.stores.runtime import workers

from .. import servers, setups
from ..conftest import database_alias
from ..helpers import ALGORITHMS, call, in_threads, statuses, throttle, view_of
from ..servers import HOST, ROOT, until
from ..setups import BUILT_IN
from .test_forks import meanwhile

TABLE = BUILT_IN + "db.DatabaseCache"


class MariaDB(servers.Server):
    def __init__(self):
        self.program, install = servers.program("mariadbd"), servers.program("mariadb-install-db")
        super().__init__()
        self.options = ["--no-defaults", f"--datadir={self.folder / 'data'}", "--innodb-log-file-size=4M"]
        # A starting server deletes the temporary tables in its tmpdir, so two must not share one.
        self.options.append(f"--tmpdir={self.folder}")
        self.options += ["--user=root"] * (os.geteuid() == 0)
        subprocess.run([install, *self.options, "--skip-test-db"], check=True, capture_output=True)
        grants = "CREATE USER IF NOT EXISTS test IDENTIFIED BY 'hunter2';\nGRANT ALL ON app.* TO test;\n"
        (self.folder / "init.sql").write_text(f"CREATE DATABASE IF NOT EXISTS app;\n{grants}")
        login = {"NAME": "app", "USER": "test", "PASSWORD": "hunter2", "HOST": HOST, "PORT": self.port}
        self.settings = {"ENGINE": "django.db.backends.mysql", **login}

    def command(self):
        places = [f"--bind-address={HOST}", f"--port={self.port}", f"--socket={self.folder / 'socket'}"]
        return [self.program, *self.options, *places, f"--init-file={self.folder / 'init.sql'}", "--skip-name-resolve"]

    def ready(self):
        return self.log.count("ready for connections") > 0


class PgBouncer(servers.Server):
    def __init__(self, postgres):
        self.program = servers.program("pgbouncer")
        super().__init__()
        (self.folder / "users").write_text('"test" "hunter2"\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={HOST} port={postgres.port}\n[pgbouncer]\n"
            f"listen_addr = {HOST}\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = md5\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 2\n"
        )
        if os.geteuid() == 0:  # it refuses to run as root
            self.user = "nobody"
            shutil.chown(self.folder, self.user)
        self.settings = {**postgres.settings, "PORT": self.port}

    def command(self):
        return [self.program, "pgbouncer.ini"]


@pytest.fixture(scope="module")
def mariadb():
    pymysql.install_as_MySQLdb()
    with MariaDB() as server:
        yield server


@pytest.fixture(scope="module")
def pgbouncer(postgres):
    with PgBouncer(postgres) as server:
        yield server


@pytest.fixture(params=["mariadb", "pgbouncer"])
def server(request, use_store, django_db_blocker):
    server = request.getfixturevalue(request.param)
    with database_alias("pg", server.settings, django_db_blocker):
        use_store({**setups.cache(TABLE, "throttle_cache"), "DATABASE_ROUTERS": ["tests.backends.PgRouter"]})
        yield server


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_exact(server, algorithm, name):
    limiter = Limiter("25/year", cache, name=name, algorithm=algorithm, store_timeout=20, on_store_error="raise")
    limiter.refund(limiter.hit(cost=3))
    assert sum(in_threads(8, lambda _: sum(limiter.hit().allowed for _ in range(8)))) == 25
    limiter.reset()
    assert limiter.hit().remaining == 24


@pytest.mark.parametrize("fault", ["dead", "frozen"])
def test_falls_back_and_returns(server, fault, name, monkeypatch):
    monkeypatch.setattr(breaker, "COOLDOWN", 0.1)
    limiter = Limiter("3/day", cache, name=name, store_timeout=0.3)
    until(lambda: not limiter.peek().degraded)
    with getattr(server, fault)():
        assert [(d.allowed, d.degraded) for d in [limiter.hit() for _ in range(4)]][2:] == [(True, True), (False, True)]
    until(lambda: not limiter.peek().degraded)


def test_a_wrong_password_is_loud(server):
    connections.settings["pg"]["PASSWORD"] = "wrong"
    with pytest.raises(OperationalError):
        Limiter("1/day", cache, store_timeout=20, on_store_error="allow").hit()


@pytest.mark.skipif(django.VERSION < (5, 1), reason="Django has had a pool since 5.1")
def test_psycopgs_pool_with_every_connection_taken(use_store, name):
    use_store("postgres")
    connection = connections["pg"]
    connection.close()
    connections.settings["pg"]["OPTIONS"] = {"pool": {"min_size": 1, "max_size": 1}}
    try:
        connection.ensure_connection()
        view = view_of(throttle(rate="20/day", scope=name))
        assert sum(in_threads(8, lambda _: statuses(view, 5).count(200))) == 20
        assert connection.pool.get_stats()["requests_num"] == 1
    finally:
        connection.close()
        connection.close_pool()


def test_a_database_that_is_slower_to_connect_than_the_timeout(use_store, monkeypatch, name):
    use_store("postgres")
    connect = DatabaseWrapper.get_new_connection
    monkeypatch.setattr(DatabaseWrapper, "get_new_connection", lambda *args: time.sleep(0.7) or connect(*args))
    monkeypatch.setattr(workers, "IDLE_SECONDS", 0.05)
    monkeypatch.setattr("drf_throttles.stores.runtime.database_connections.KEEP_SECONDS", 5)
    limiter = Limiter("100/day", cache, name=name, store_timeout=0.5)
    assert limiter.hit().degraded
    time.sleep(0.6)
    until(lambda: time.sleep(0.2) or not limiter.hit().degraded)
    time.sleep(0.2)
    assert not any(in_threads(4, lambda _: limiter.hit().degraded))  # further threads connect without holding these up


@pytest.mark.parametrize("kind", ["postgres", "pymemcache", "pylibmc"])
def test_a_view_that_holds_the_gil_is_no_outage(use_store, kind, name):
    use_store(kind, STORE_TIMEOUT=0.1, ON_STORE_ERROR="deny")
    view = view_of(throttle(rate="1000/day", scope=name))
    until(lambda: call(view).status_code == 200)
    hog = ctypes.PyDLL(None).usleep  # a C call that keeps the GIL
    with meanwhile(lambda: (hog(120_000), time.sleep(0.0002))):
        assert statuses(view, 3) == [200] * 3


def test_an_async_caller_is_exact(server, name):
    limiter = AsyncLimiter("5/day", cache, name=name, store_timeout=20, on_store_error="raise")

    async def burst():
        return sum(map(bool, await asyncio.gather(*(limiter.hit() for _ in range(12)))))

    assert asyncio.run(burst()) == 5


@pytest.mark.parametrize("kind", ["table per schema", "key function"])
def test_django_tenants(postgres_alias, own_redis, name, kind):
    connections["pg"].cursor().execute(f"CREATE DATABASE {name}")
    entry, apart = {"BACKEND": TABLE, "LOCATION": "tenant_cache"}, [True, True, False, False]
    expected = {"sync": [10, 10], "as_middleware_sets_it": apart, "as_a_task_sets_it": apart}
    expected["late refund"] = [False, True]
    expected |= {"rows": [4, 4], "outage": [10, 10]} if kind == "table per schema" else {"rows": [0, 0]}
    if kind == "key function":
        entry = {"BACKEND": setups.REDIS, "LOCATION": own_redis.url, "KEY_FUNCTION": "django_tenants.cache.make_key"}
    config = json.dumps([{**postgres_alias[1], "NAME": name}, entry])
    command = [sys.executable, "-m", "tests.stores.tenants_project", config, name, "outage" * ("outage" in expected)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == expected
    assert ("is down" in done.stderr) == ("outage" in expected)
