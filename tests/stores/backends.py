"""Subclasses of Django's cache backends, as projects write them. `tenant` is whoever the request is for."""

from contextvars import ContextVar
from functools import cached_property
from pathlib import Path

from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.filebased import FileBasedCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from pymemcache import HashClient

tenant = ContextVar("tenant", default="a")


def tenant_key(key, prefix, version):
    return f"{tenant.get()}:{prefix}:{version}:{key}"


class MakeKey:
    def make_key(self, key, version=None):
        return tenant.get() + super().make_key(key, version)


class ValidatedKey:
    def make_and_validate_key(self, key, version=None):
        return tenant.get() + super().make_and_validate_key(key, version)


class EachMethod:
    def get(self, key, *args, **kwargs):
        return super().get(tenant.get() + key, *args, **kwargs)

    def set(self, key, *args, **kwargs):
        return super().set(tenant.get() + key, *args, **kwargs)

    def add(self, key, *args, **kwargs):
        return super().add(tenant.get() + key, *args, **kwargs)

    def delete(self, key, *args, **kwargs):
        return super().delete(tenant.get() + key, *args, **kwargs)


class PassingOn:
    def set(self, *args, **kwargs):
        return super().set(*args, **kwargs)


class Counting:
    def get(self, *args, **kwargs):
        self.reads = getattr(self, "reads", 0) + 1
        return super().get(*args, **kwargs)


BASES = {"locmem": LocMemCache, "pymemcache": PyMemcacheCache, "postgres": DatabaseCache, "files": FileBasedCache}
for kind, base in BASES.items():
    for mixin in MakeKey, ValidatedKey, EachMethod, PassingOn, Counting:
        globals()[mixin.__name__ + kind] = type(mixin.__name__ + kind, (mixin, base), {})


class FolderPerTenant(FileBasedCache):
    @property
    def _dir(self):
        return str(self._root / tenant.get())

    @_dir.setter
    def _dir(self, root):
        self._root = Path(root)


class TablePerTenant(DatabaseCache):
    _table = property(lambda self: f"cache_{tenant.get()}", lambda self, table: None)


class NoTable(DatabaseCache):
    def __init__(self, table, params):
        super().__init__(table, params)
        self.elsewhere = LocMemCache(table, {})

    def get(self, *args):
        return self.elsewhere.get(*args)

    def set(self, *args):
        return self.elsewhere.set(*args)

    def add(self, *args):
        return self.elsewhere.add(*args)

    def delete(self, *args):
        return self.elsewhere.delete(*args)


class Region(LocMemCache):
    def __init__(self, name, params):
        super().__init__(name, params)
        self.region = params["REGION"]

    def make_key(self, key, version=None):
        return self.region + super().make_key(key, version)


class DatabasePerTenant:
    def db_for_read(self, model, **hints):
        return {"a": "pg", "b": "lite"}[tenant.get()] if model._meta.app_label == "django_cache" else None

    db_for_write = db_for_read


def discover(endpoint):
    return Path(endpoint).read_text().split()


class DiscoveringClient(HashClient):
    def __init__(self, servers, **options):
        super().__init__(discover(servers[0]), **options)


class OwnClass(PyMemcacheCache):
    def __init__(self, server, params):
        super().__init__(server, params)
        self._class = DiscoveringClient


class ReadyClient(PyMemcacheCache):
    def __init__(self, server, params):
        super().__init__(server, params)
        self._cache = DiscoveringClient(self._servers, **self._options)


class OwnClient(PyMemcacheCache):
    @cached_property
    def _cache(self):
        return HashClient(discover(self._servers[0]), **self._options)


class OwnServers(PyLibMCCache):
    @property
    def client_servers(self):
        return discover(self._servers[0])
