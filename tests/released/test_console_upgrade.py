"""Release 1.1's overrides through the migration to layers, while its workers keep serving."""

import json
from contextlib import ExitStack

import pytest

from .. import servers
from ..stores.test_databases import MariaDB
from . import worker_1_1 as script
from .releases import worker_on
from .test_upgrade_from_1_1 import released_code  # noqa: F401

pytestmark = pytest.mark.slow

APPS = ["django.contrib.auth", "django.contrib.contenttypes", "drf_throttles", "drf_throttles.console"]


@pytest.fixture(params=["sqlite", "postgres", "mariadb"])
def database(request, tmp_path):
    if request.param == "sqlite":
        yield {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "db.sqlite3")}
        return
    with (servers.Postgres if request.param == "postgres" else MariaDB)() as server:
        yield server.settings


def test_overrides_hold_and_old_workers_keep_serving(released_code, database, settings):  # noqa: F811
    settings.DRF_THROTTLES = {}
    config = {"INSTALLED_APPS": APPS, "DATABASES": {"default": database}}

    def status(worker, **client):
        return int(worker.do("visit", **{"address": "192.0.2.1", "rate": "9999/min", **client})[:3])

    def report(*words):
        return json.loads(new.do("command", words=["throttles", *words, "--json"]))

    with ExitStack() as stack:
        old, new = (
            stack.enter_context(worker_on(code, script, config, settings)) for code in (released_code, servers.ROOT)
        )
        old.do("command", words=["migrate"])
        old.do("override", action="block", who="203.0.113.7", reason="scraping")
        old.do("override", action="block", who="Acme", scope="user")
        old.do("override", action="set_rate", who="José", rate="0/min", scope="user")
        servers.until(lambda: status(old, address="203.0.113.7") == 403)

        assert "0002" in new.do("command", words=["migrate"])
        for worker in old, new:
            servers.until(lambda w=worker: status(w, address="203.0.113.7") == 403)
            assert [status(worker, pk=pk) for pk in ("Acme", "José", "other")] == [403, 429, 200]

        # Names that MariaDB takes for one stay apart.
        for who in "jose", "José ":
            new.do("override", action="exempt", who=who, scope="user")
        assert report("lift", "acme", "--scope", "user") == []
        assert [status(new, pk=pk) for pk in ("Acme", "acme", "José", "jose")] == [403, 200, 429, 200]
        new.do("save_figures")
        assert [len(report("why", who, "--scope", "user")["refusals"]) > 0 for who in ("José", "jose")] == [True, False]

        # An old worker reads layers, and its own write flattens them.
        new.do("override", action="block", who="203.0.113.7", hours=1)
        new.do("override", action="block", who="203.0.113.8")
        servers.until(lambda: status(old, address="203.0.113.8") == 403)
        assert (status(old, address="203.0.113.7"), len(report("overrides"))) == (403, 7)
        old.do("override", action="block", who="203.0.113.7", hours=2)
        servers.until(lambda: status(new, address="203.0.113.7") == 429)
        assert len(report("overrides")) == 6
