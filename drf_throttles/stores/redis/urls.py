"""Stores for store URLs."""

from __future__ import annotations

import re
from functools import cache
from urllib.parse import parse_qsl, unquote, urlencode

from ...engine.errors import missing_extra
from ..base import Store
from .cluster import ClusterStore
from .direct import DirectServer
from .driver import Settings
from .node import RedisNode
from .sentinel import SentinelNode
from .store import LoneStore

SCHEMES = ("redis", "rediss", "unix", "redis+sentinel", "rediss+sentinel", "redis+cluster", "rediss+cluster")
_MALFORMED = "The store URL has a bad port or option. Percent-encode any password in it."


@cache
def store_for_url(url: str, timeout: float) -> Store:
    """Connects to nothing yet. No error quotes the URL, which may hold a password."""
    scheme, _, rest = url.partition("://")
    if scheme not in SCHEMES or not rest:
        raise ValueError(f"A store URL must start with one of {', '.join(f'{name}://' for name in SCHEMES)}")
    scheme, _, topology = scheme.partition("+")
    rest, _, query = rest.partition("?")
    if "#" in url or (scheme != "unix" and "@" in rest.partition("/")[2]) or "@" in query.partition("=")[0]:
        raise ValueError(_MALFORMED)  # read on, part of the password would pass for the host and be logged
    options = dict(parse_qsl(query))
    _check_database(options.get("db", ""))
    make_key = options.pop("key_prefix", "").__add__
    sentinel_login = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    tls = {key: value for key, value in options.items() if key.startswith("ssl_")}

    def server(place: str, options: dict[str, str], **settings: object) -> DirectServer:
        return _server(f"{scheme}://{place}?{urlencode(options)}", settings, timeout)

    authority, _, path = rest.partition("/")
    if not topology:
        if scheme != "unix":
            _check_database(path)
        return LoneStore(RedisNode(server(rest, options), timeout), make_key)
    login, at, hosts = authority.rpartition("@")
    if topology == "cluster":
        if path not in ("", "0"):
            raise ValueError("A cluster URL has no path: Redis Cluster has only database 0.")
        return ClusterStore([server(f"{login}{at}{host}", options) for host in hosts.split(",")], make_key)
    service, _, db = path.partition("/")
    if not service:
        raise ValueError("A Sentinel URL needs a service name: redis+sentinel://host:26379/service/0")
    _check_database(db)
    places = [host if host.rpartition(":")[2].isdigit() else f"{host}:26379" for host in hosts.split(",")]
    sentinels = [server(place, tls, **sentinel_login) for place in places]
    return LoneStore(SentinelNode(server(f"{login}{at}primary/{db}", options), sentinels, unquote(service)), make_key)


def _check_database(path: str) -> None:
    """The driver would take anything else for database 0."""
    if not re.fullmatch(r"[0-9]*/?", path):
        raise ValueError("The database in a store URL must be a whole number, as in redis://host:6379/0")


def _server(url: str, settings: Settings, timeout: float) -> DirectServer:
    try:
        import redis
    except ImportError:
        raise missing_extra("A store URL", "redis") from None
    try:
        pool = redis.ConnectionPool.from_url(url, **settings)
        pool.make_connection()
    except (TypeError, ValueError, redis.RedisError):
        raise ValueError(_MALFORMED) from None
    return DirectServer(pool.connection_class, pool.connection_kwargs, pool.max_connections, timeout)
