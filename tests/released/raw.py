"""Each kind of shared store, reached without the package. Values are written as hexadecimal text."""

import os
import time
from contextlib import contextmanager
from hashlib import blake2b
from pathlib import Path

import pymemcache
import redis
from django.conf import settings
from django.core.cache import caches
from django.db import connections

from ..servers import HOST

PREFIX = ":1:"  # what a Django cache puts before a key


class RawRedis:
    """A log is a list of values; any other state is one value."""

    def __init__(self, client_for, prefix=PREFIX, tagged=False):
        self.client_for, self.prefix, self.tagged = client_for, prefix, tagged

    def spelling(self, state):
        return state.in_redis

    def _find(self, key):
        name = self.prefix + (key if self.tagged else key.partition("{")[0])
        return self.client_for(name), name

    def read(self, key):
        client, name = self._find(key)
        if client.type(name) == b"list":
            return [item.hex() for item in client.lrange(name, 0, -1)]
        return (client.get(name) or b"").hex()

    def write(self, key, value):
        client, name = self._find(key)
        if isinstance(value, list):
            client.rpush(name, *map(bytes.fromhex, value))
        else:
            client.set(name, bytes.fromhex(value))
        client.expire(name, 3600)

    def delete(self, key):
        client, name = self._find(key)
        client.delete(name)


class Elsewhere:
    prefix = PREFIX

    def spelling(self, state):
        return state.elsewhere

    def name(self, key):
        return self.prefix + key.partition("{")[0]


class RawMemcached(Elsewhere):
    def __init__(self, client):
        self.client = client

    def read(self, key):
        return self.client.get(self.name(key), b"").hex()

    def write(self, key, value):
        self.client.set(self.name(key), bytes.fromhex(value), 3600)

    def delete(self, key):
        self.client.delete(self.name(key))


class RawTable(Elsewhere):
    def __init__(self, cursor):
        self.cursor = cursor

    def read(self, key):
        self.cursor.execute("SELECT value FROM throttle_cache WHERE cache_key = %s", [self.name(key)])
        return (self.cursor.fetchone() or [""])[0]

    def write(self, key, value):
        insert = "INSERT INTO throttle_cache (cache_key, value, expires) VALUES (%s, %s, '2999-01-01 00:00:00')"
        self.cursor.execute(insert, [self.name(key), value])

    def delete(self, key):
        self.cursor.execute("DELETE FROM throttle_cache WHERE cache_key = %s", [self.name(key)])


class RawFiles(Elsewhere):
    def _path(self, key):
        digest = blake2b(self.name(key).encode(), digest_size=16).hexdigest()
        return Path(settings.CACHES["default"]["LOCATION"], f"thr1-{digest}.djcache")

    def read(self, key):
        return self._path(key).read_bytes().hex() if self._path(key).exists() else ""

    def write(self, key, value):
        self._path(key).write_bytes(bytes.fromhex(value))
        os.utime(self._path(key), (time.time() + 3600,) * 2)  # its expiry

    def delete(self, key):
        self._path(key).unlink(missing_ok=True)


class RawCache(Elsewhere):
    prefix = ""  # the cache adds it

    def read(self, key):
        return caches["default"].get(self.name(key), "")

    def write(self, key, value):
        caches["default"].set(self.name(key), value, 3600)

    def delete(self, key):
        caches["default"].delete(self.name(key))


SHARED = ["redis", "url-cluster", "django-redis-shards", "pymemcache", "sqlite", "postgres", "files", "plain"]


@contextmanager
def raw_store(kind, get):
    """The store that the settings already name. `get` fetches a fixture."""
    if kind == "redis":
        with redis.Redis(HOST, get("redis_server").port) as client:
            yield RawRedis(lambda name: client)
    elif kind == "url-cluster":
        with redis.RedisCluster(HOST, get("cluster")[0].port) as client:
            yield RawRedis(lambda name: client, prefix="", tagged=True)
            client.disconnect_connection_pools()
    elif kind == "django-redis-shards":
        yield RawRedis(caches["default"].client.get_server, tagged=True)
    elif kind == "pymemcache":
        client = pymemcache.Client(get("memcached").location, default_noreply=False)
        try:
            yield RawMemcached(client)
        finally:
            client.close()
    elif kind in ("sqlite", "postgres"):
        with connections[get(f"{kind}_alias")[0]].cursor() as cursor:
            yield RawTable(cursor)
    else:
        yield {"files": RawFiles, "plain": RawCache}[kind]()
