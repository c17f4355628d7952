import gc
import importlib.util
import sys
import uuid
from contextlib import contextmanager
from weakref import WeakSet

import hypothesis
import pytest
import trustme
from django.core.cache import cache, close_caches
from django.core.management import call_command
from django.core.signals import request_finished
from django.db import connections
from rest_framework.throttling import BaseThrottle

from drf_throttles.conf import get_settings
from drf_throttles.inspection import operations, routes
from drf_throttles.limiter.sandbox import sandbox
from drf_throttles.stores.redis.urls import store_for_url
from drf_throttles.throttling import SimpleRateThrottle

from . import servers
from .helpers import FakeClock
from .setups import STORES

pytest_plugins = ["drf_throttles.testing"]

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")

# Workers take whole files, in order. These go first, so that no worker is left alone with a long one at the end.
LONGEST = [
    "tests/test_gunicorn.py",
    "tests/engine/test_algorithms.py",
    "tests/console/test_servers.py",
    "tests/released/test_rolling_deploy.py",
    "tests/stores/test_redis_faults.py",
    "tests/stores/test_contract.py",
    "tests/console/test_browser.py",
    "tests/clients/test_clients.py",
    "tests/stores/test_forks.py",
    "tests/stores/test_databases.py",
    "tests/replay/test_project.py",
    "tests/clients/test_httpx.py",
    "tests/clients/test_pauses.py",
]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):  # one process keeps pytest-django's order
        places = {file: place for place, file in enumerate(LONGEST)}
        items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(places)))


def pytest_collection_finish():
    """The modules and the tests live to the end, so spare the garbage collector from walking them again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _clean_slate():
    cache.clear()
    yield
    sandbox.__init__()
    store_for_url.cache_clear()
    get_settings.cache_clear()
    # Importing django-valkey makes this receiver async, which Django's test clients cannot always call.
    if valkey := sys.modules.get("django_valkey.base"):
        request_finished.disconnect(getattr(valkey, "close_async_caches", close_caches))
        request_finished.connect(close_caches)


LEFT_OVER = WeakSet()


@pytest.fixture(autouse=True)
def _hide_earlier_tests_classes(monkeypatch):
    """The console and the checks look at every class that is alive, and a test's own outlive it for a while."""

    def alive():
        return set(subclasses(BaseThrottle))

    def subclasses(cls):
        for subclass in cls.__subclasses__():
            if subclass not in LEFT_OVER:
                yield subclass
            yield from subclasses(subclass)

    for module in routes, operations:
        monkeypatch.setattr(module, "subclasses", subclasses)
    before, modules = alive(), set(sys.modules)
    yield
    # A module that the test happened to import first keeps its classes for all tests.
    imported = [getattr(sys.modules[name], "__dict__", {}) for name in set(sys.modules) - modules]
    kept = {id(value) for names in imported for value in names.values()}
    LEFT_OVER.update(cls for cls in alive() - before if id(cls) not in kept)


@pytest.fixture(autouse=True)
def console_hook(monkeypatch):
    """Hidden from the pipeline, except in tests/console."""
    monkeypatch.setattr("drf_throttles.console.apps.ConsoleConfig.throttles_console", lambda self: None)


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
def name():
    """A key or scope that no other test has used on the shared servers."""
    return f"n{uuid.uuid4().hex[:12]}"


@pytest.fixture(scope="session")
def redis_server():
    with servers.Redis() as server:
        yield server


@pytest.fixture(scope="session")
def second_redis():
    with servers.Redis() as server:
        yield server


@pytest.fixture
def own_redis():
    """For tests that kill it or count its keys."""
    with servers.Redis() as server:
        yield server


@pytest.fixture(scope="session")
def replicated():
    with servers.replicated() as trio:
        yield trio


@pytest.fixture(scope="session")
def cluster():
    with servers.cluster() as nodes:
        yield nodes


@pytest.fixture(scope="session")
def cluster_endpoint():
    """One server in cluster mode with every slot, as serverless hosts give."""
    with servers.Redis("--cluster-enabled", "yes", port=servers.cluster_port()) as server:
        server("CLUSTER", "ADDSLOTS", *range(16384))
        servers.until(lambda: b"state:ok" in server("CLUSTER", "INFO"))
        yield server


@pytest.fixture(scope="session")
def twemproxy():
    with servers.Redis() as first, servers.Redis() as second, servers.Twemproxy([first, second]) as proxy:
        yield proxy


@pytest.fixture(scope="session")
def scriptless_redis():
    with servers.Redis() as server:
        server("ACL", "SETUSER", "default", "-@scripting")
        yield server


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(servers.HOST).private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    return folder


@pytest.fixture(scope="session")
def tls_url(certificates):
    port, pem = servers.free_port(), certificates / "server.pem"
    options = ["--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem, "--tls-auth-clients", "no"]
    server = servers.Redis(*options, password="hunter2")
    try:
        server.__enter__()
    except AssertionError:
        servers.missing("a Redis with TLS")
    yield f"rediss://{servers.HOST}:{port}/0?ssl_ca_certs={certificates / 'ca.pem'}"
    server.__exit__()


@pytest.fixture(scope="session")
def memcached():
    with servers.Memcached() as server:
        yield server


@pytest.fixture(scope="session")
def pylibmc_server(request):
    if not importlib.util.find_spec("pylibmc"):
        servers.missing("pylibmc")
    return request.getfixturevalue("memcached")


@pytest.fixture(scope="session")
def postgres():
    with servers.Postgres() as server:
        yield server


@contextmanager
def database_alias(alias, settings, blocker):
    """A database with a cache table, outside the test runner's transactions."""
    connections.settings[alias] = connections.configure_settings({"default": dict(settings)})["default"]
    try:
        with blocker.unblock():
            call_command("createcachetable", "throttle_cache", database=alias, verbosity=0)
            yield alias, settings
    finally:
        connections[alias].close()
        del connections[alias], connections.settings[alias]


@pytest.fixture
def sqlite_alias(tmp_path, django_db_blocker):
    settings = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "cache.sqlite3")}
    with database_alias("lite", settings, django_db_blocker) as alias:
        yield alias


@pytest.fixture
def postgres_alias(postgres, django_db_blocker):
    with database_alias("pg", postgres.settings, django_db_blocker) as alias:
        yield alias


@pytest.fixture
def use_store(request, settings):
    """Point the settings at a store, by name or by its settings, and return it."""

    def use(store, **options):
        config = STORES[store](request.getfixturevalue) if isinstance(store, str) else store
        for setting in {"CACHES", "DATABASE_ROUTERS"} & set(config):
            setattr(settings, setting, config[setting])
        # A loaded machine is not an outage, so fail loudly rather than fall back.
        strict = {"STORE_TIMEOUT": 20, "ON_STORE_ERROR": "raise"}
        settings.DRF_THROTTLES = {**strict, **config.get("DRF_THROTTLES", {}), **options}
        return routes.store_of(object.__new__(SimpleRateThrottle))

    return use


@pytest.fixture
def drf_settings(settings):
    def change(**changes):
        settings.REST_FRAMEWORK = {**settings.REST_FRAMEWORK, **changes}

    return change


@pytest.fixture
def serve(settings):
    """Make these patterns the whole URLconf."""

    def use(*patterns):
        settings.ROOT_URLCONF = type("urls", (), {"urlpatterns": list(patterns)})

    return use
