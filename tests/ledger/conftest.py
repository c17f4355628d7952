import pytest
from django.core.management import call_command
from django.db import connections

from drf_throttles.conf import get_settings
from drf_throttles.ledger.models import Grant, Usage
from drf_throttles.testing import freeze_clock

from ..conftest import database_alias
from ..helpers import MIDNIGHT
from ..stores.test_databases import MariaDB, pymysql
from .helpers import quota


class Router:
    def db_for_write(self, model, **hints):
        return "books" if model._meta.app_label == "drf_throttles_ledger" else None

    db_for_read = db_for_write


@pytest.fixture(scope="package")
def mariadb():
    pymysql.install_as_MySQLdb()
    with MariaDB() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres", "mariadb"])
def books(request, settings, tmp_path, django_db_blocker):
    """An empty ledger in a real database, outside any test transaction. Gives its server, or None for SQLite."""
    server = None if request.param == "sqlite" else request.getfixturevalue(request.param)
    config = server.settings if server else {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "books")}
    settings.DATABASE_ROUTERS = [f"{__name__}.Router"]
    settings.DRF_THROTTLES = {"STORE_TIMEOUT": 20}
    with database_alias("books", config, django_db_blocker):
        if Usage._meta.db_table not in connections["books"].introspection.table_names():
            call_command("migrate", "drf_throttles_ledger", database="books", verbosity=0)
        Usage.objects.all().delete()
        Grant.objects.all().delete()
        yield server


@pytest.fixture(autouse=True)
def declared_quota():
    """`grant` and `balance` know a scope only while one of the project's classes has it."""
    return quota()


@pytest.fixture
def time():
    """The middle of January 2027."""
    with freeze_clock(MIDNIGHT) as clock:
        yield clock


@pytest.fixture
def with_console(monkeypatch):
    from drf_throttles.console.live import console

    monkeypatch.setattr("drf_throttles.console.apps.ConsoleConfig.throttles_console", lambda self: console)
    get_settings.cache_clear()
    yield
    console.tally.take()
