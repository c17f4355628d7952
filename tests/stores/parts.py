"""Parts of a cache that projects write for themselves."""

import threading

import redis
from django.core.cache.backends.redis import RedisCache, RedisCacheClient
from django_redis.client import DefaultClient, ShardClient
from django_redis.pool import ConnectionFactory, SentinelConnectionFactory
from django_redis.util import CacheKey
from fakeredis import FakeRedis, FakeRedisConnection
from redis.backoff import NoBackoff
from redis.retry import Retry

tenant = threading.local()
sent = []


class Factory(ConnectionFactory):
    _pools = {}

    def get_or_create_connection_pool(self, params):
        return self.get_connection_pool(params)  # the stock one would share a pool between tests


class SentinelFactory(SentinelConnectionFactory):
    get_or_create_connection_pool = Factory.get_or_create_connection_pool


class ElsewhereFactory(ConnectionFactory):
    """Ignores LOCATION, has no timeout, and retries."""

    def connect(self, url):
        options = {"socket_timeout": None, "socket_connect_timeout": None, "retry": Retry(NoBackoff(), 3)}
        return redis.Redis.from_url(self.options["REAL"], password="hunter2", **options)


class ClusterFactory(ConnectionFactory):
    def connect(self, url):
        return redis.RedisCluster.from_url(url, require_full_coverage=False, socket_timeout=None)


class ClusterClient(DefaultClient):
    def connect(self, index=0):
        return redis.RedisCluster.from_url(self._server[index], decode_responses=True)


class FakeFactory(ConnectionFactory):
    def connect(self, url):
        return FakeRedis.from_url(url)


class TenantClient(DefaultClient):
    def make_key(self, key, version=None, prefix=None):
        if isinstance(key, CacheKey):
            return key
        return CacheKey(f"{tenant.name}/{super().make_key(key, version, prefix)}")


class ServerPerTenantClient(DefaultClient):
    def get_next_client_index(self, write=True, tried=None):
        return tenant.index


class Shards(ShardClient):
    pass


class ClientWithNoRedis(DefaultClient):
    """Keeps its connection to itself."""

    def get_client(self, write=True, tried=None):
        raise NotImplementedError

    def get(self, *args, **kwargs):
        return super().get(*args, **{**kwargs, "client": self.connect()})

    def set(self, *args, **kwargs):
        return super().set(*args, **{**kwargs, "client": self.connect()})

    def delete(self, *args, **kwargs):
        return super().delete(*args, **{**kwargs, "client": self.connect()})


class TracedRedis(redis.Redis):
    def execute_command(self, *words, **options):
        sent.append(words[0])
        return super().execute_command(*words, **options)


class TracedConnection(redis.Connection):
    def send_command(self, *words, **options):
        sent.append(words[0])
        super().send_command(*words, **options)


class TracedPool(redis.ConnectionPool):
    def get_connection(self, *args, **kwargs):
        sent.append("EVALSHA")
        return super().get_connection(*args, **kwargs)


class OwnFakeConnection(FakeRedisConnection):
    pass


class Backend(RedisCache):
    pass


class ClusterBackend(RedisCache):
    class Client(RedisCacheClient):
        cluster = None

        def get_client(self, key=None, *, write=False):
            self.cluster = self.cluster or redis.RedisCluster.from_url(self._servers[0])
            return self.cluster

    def __init__(self, server, params):
        super().__init__(server, params)
        self._class = self.Client


class ForgetfulClusterBackend(ClusterBackend):
    class Client(RedisCacheClient):
        def get_client(self, key=None, *, write=False):
            return redis.RedisCluster.from_url(self._servers[0])
