"""Every supported store, as the settings that select it. `get` fetches a fixture."""

import redis

from .servers import HOST, cluster_url

REDIS = "django.core.cache.backends.redis.RedisCache"
DJANGO_REDIS = "django_redis.cache.RedisCache"
VALKEY = "django_valkey.cache.ValkeyCache"
BUILT_IN = "django.core.cache.backends."
PARTS = "tests.stores.parts."

# twemproxy hangs up on HELLO and CLIENT SETINFO.
NO_GREETING = {"driver_info": None} if redis.VERSION >= (7, 2) else {"lib_name": None, "lib_version": None}


def cache(backend, location="", **options):
    return {"CACHES": {"default": {"BACKEND": backend, "LOCATION": location, "OPTIONS": options}}}


def store(url):
    return {"DRF_THROTTLES": {"STORE": url}}


def database(get, fixture):
    alias, settings = get(fixture)
    config = cache(BUILT_IN + "db.DatabaseCache", "throttle_cache", MAX_ENTRIES=10**6)
    return {**config, "DATABASES": {alias: settings}, "DATABASE_ROUTERS": [f"tests.backends.{alias.title()}Router"]}


def sentinel_cache(get, package, backend, factory=None):
    return cache(
        backend,
        f"{package.removeprefix('django_')}://main/0",
        CLIENT_CLASS=f"{package}.client.SentinelClient",
        CONNECTION_FACTORY=factory or f"{package}.pool.SentinelConnectionFactory",
        SENTINELS=[(HOST, get("replicated")[2].port)],
    )


def shards(get):
    return [get("redis_server").url, get("second_redis").url]


STORES = {
    "locmem": lambda get: cache(BUILT_IN + "locmem.LocMemCache"),
    "redis": lambda get: cache(REDIS, get("redis_server").url),
    "redis-replicas": lambda get: cache(REDIS, [server.url for server in get("replicated")[:2]]),
    "django-redis": lambda get: cache(DJANGO_REDIS, get("redis_server").url),
    "django-redis-herd": lambda get: cache(
        DJANGO_REDIS,
        get("redis_server").url,
        CLIENT_CLASS="django_redis.client.HerdClient",
        SERIALIZER="django_redis.serializers.json.JSONSerializer",
        COMPRESSOR="django_redis.compressors.zlib.ZlibCompressor",
        CONNECTION_POOL_KWARGS={"decode_responses": True, "max_connections": 1},
    ),
    "django-redis-replicas": lambda get: cache(DJANGO_REDIS, [server.url for server in get("replicated")[:2]]),
    "django-redis-shards": lambda get: cache(DJANGO_REDIS, shards(get), CLIENT_CLASS="django_redis.client.ShardClient"),
    "django-redis-sentinel": lambda get: sentinel_cache(get, "django_redis", DJANGO_REDIS),
    "django-redis-unix": lambda get: cache(DJANGO_REDIS, f"unix://{get('redis_server').socket}?db=3"),
    "django-redis-tls": lambda get: cache(DJANGO_REDIS, get("tls_url"), PASSWORD="hunter2"),
    "django-valkey": lambda get: cache(VALKEY, get("redis_server").url),
    "django-valkey-shards": lambda get: cache(VALKEY, shards(get), CLIENT_CLASS="django_valkey.client.ShardClient"),
    "django-valkey-cluster": lambda get: cache(
        "django_valkey.cluster_cache.cache.ClusterValkeyCache", get("cluster")[0].url
    ),
    "url-sentinel": lambda get: store(f"redis+sentinel://{HOST}:{get('replicated')[2].port}/main/1"),
    "url-cluster": lambda get: store(cluster_url(get("cluster"))),
    "own-client": lambda get: cache(PARTS + "Backend", get("redis_server").url),
    "own-shards": lambda get: cache(DJANGO_REDIS, shards(get), CLIENT_CLASS=PARTS + "Shards"),
    "own-sentinel": lambda get: sentinel_cache(get, "django_redis", DJANGO_REDIS, PARTS + "SentinelFactory"),
    "own-cluster": lambda get: cache(PARTS + "ClusterBackend", get("cluster")[0].url),
    "cluster-endpoint": lambda get: cache(REDIS, get("cluster_endpoint").url),
    "twemproxy": lambda get: cache(REDIS, get("twemproxy").url, protocol=2, **NO_GREETING),
    "no-scripts": lambda get: cache(REDIS, get("scriptless_redis").url),
    "pymemcache": lambda get: cache(BUILT_IN + "memcached.PyMemcacheCache", get("memcached").location),
    "pylibmc": lambda get: cache(BUILT_IN + "memcached.PyLibMCCache", get("pylibmc_server").location),
    "sqlite": lambda get: database(get, "sqlite_alias"),
    "postgres": lambda get: database(get, "postgres_alias"),
    "files": lambda get: cache(BUILT_IN + "filebased.FileBasedCache", str(get("tmp_path")), MAX_ENTRIES=10**6),
    "plain": lambda get: cache("tests.backends.WrappedCache", get("redis_server").url),
}

# One of each implementation, for tests that need not run on every way to reach Redis.
KINDS = ["locmem", "redis", "url-cluster", "pymemcache", "sqlite", "postgres", "files", "plain"]
