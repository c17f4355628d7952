"""Which errors are outages: all but those of configuration, of code, and of one key or value."""

import pickle
import ssl
import struct
import zlib

import psycopg
import pymemcache
import pytest
import redis
from django import db
from django.core.cache import cache
from django.core.cache.backends.locmem import LocMemCache
from django.core.exceptions import ImproperlyConfigured

from drf_throttles import Limiter, StoreUnavailable
from drf_throttles.stores.outages.classify import is_contention, is_outage, to_raise

from .. import setups

reply = redis.connection.DefaultParser.parse_error


class VendorError(Exception):
    pass


class SoftTimeLimitExceeded(Exception):
    pass


def caused(error, cause):
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [
        reply("ERR max requests limit exceeded. Limit: 500000, Usage: 500000"),
        reply("ERR max concurrent connections exceeded"),
        reply("ERR DB capacity quota exceeded"),
        reply("ERR something that no host has said yet"),
        reply("ERR Error running script (call to f_1): @user_script:2: -OOM command not allowed"),
        reply("ERR Out of memory script: 1f, on @user_script:9."),
        ConnectionRefusedError("connection refused by auth-db.internal"),
        VendorError("connection refused: auth-db.internal:11211"),
        pymemcache.MemcacheError("All servers seem to be down right now"),
        RuntimeError("no healthy node"),
        redis.ConnectionError("Error 2 connecting to /run/redis:6379.sock. No such file or directory."),
        db.OperationalError('connection to server at "auth-db.internal" failed: Connection refused'),
        db.OperationalError(2003, "Can't connect to server on 'access denied'"),
        db.InterfaceError("connection already closed"),
        caused(db.InternalError("cannot execute"), psycopg.errors.ReadOnlySqlTransaction()),
        caused(db.OperationalError("file does not exist"), psycopg.errors.UndefinedFile()),
        caused(redis.exceptions.RedisClusterException("cannot be connected"), reply("ERR internal error")),
        StoreUnavailable("no answer"),
    ],
    ids=repr,
)
def test_outages(error):
    assert is_outage(error)


@pytest.mark.parametrize(
    "error",
    [
        reply("WRONGPASS invalid username-password pair"),
        reply("NOPERM this user has no permissions to run the 'get' command"),
        reply("ERR DB index is out of range"),
        reply("DENIED Redis is running in protected mode"),
        reply("ERR user_script:3: attempt to compare nil with number script: 1f, on @user_script:3."),
        reply("WRONGTYPE Operation against a key holding the wrong kind of value"),
        reply("ERR max request size exceeded"),
        redis.ConnectionError("[SSL: TLSV13_ALERT_CERTIFICATE_REQUIRED] tlsv13 alert"),
        ssl.SSLCertVerificationError(),
        pymemcache.MemcacheServerError(b"object too large for cache"),
        pymemcache.MemcacheIllegalInputError("Key is too long"),
        VendorError("Authentication failed"),
        PermissionError(13, "Permission denied", "/cache"),
        db.OperationalError("no such table: cache"),
        db.OperationalError('connection failed: FATAL:  database "shop" does not exist'),
        db.OperationalError(1045, "Zugriff verweigert"),
        caused(db.InternalError("aborted"), psycopg.errors.InFailedSqlTransaction()),
        db.ProgrammingError("relation"),
        db.IntegrityError("duplicate"),
        db.DataError("out of range"),
        ImproperlyConfigured(),
        pickle.PicklingError(),
        TypeError("connection refused"),
        ZeroDivisionError(),
        struct.error(),
        zlib.error("incorrect header check"),
        type("InvalidToken", (Exception,), {})(),
        db.OperationalError('at "::1": Connection refused\nat "127.0.0.1": FATAL:  password authentication failed'),
        db.OperationalError('at "::1": FATAL:  password authentication failed\nat "127.0.0.1": Connection refused'),
        SoftTimeLimitExceeded(),
        KeyboardInterrupt(),
    ],
    ids=repr,
)
def test_errors_that_no_wait_will_mend(error):
    assert not is_outage(error)


def test_contention_is_told_by_its_code():
    deadlock = caused(db.OperationalError("Verklemmung"), psycopg.errors.DeadlockDetected())
    errors = [deadlock, db.OperationalError(1213, ""), db.OperationalError("database is locked"), db.OperationalError()]
    assert list(map(is_contention, errors)) == [True, True, True, False]


@pytest.mark.parametrize(
    "echo", [", with args beginning with: hunter2", " 'hunter2'", ' "it\'s hunter2"', " `hunter2`", " hunter2:1:thr1:k"]
)
def test_the_words_of_redis_are_kept_without_what_they_echo(echo):
    outage = to_raise(reply(f"ERR can't serve this{echo}"), redis_words=True)
    assert str(outage) == "ResponseError: can't serve this"


def test_a_cluster_does_not_repeat_the_words_of_a_credential_provider():
    error = caused(redis.exceptions.RedisClusterException("cannot be connected: hunter2"), VendorError("hunter2"))
    assert str(to_raise(error, redis_words=True)) == "VendorError"


class Failing(LocMemCache):
    error = None

    def get(self, *args):
        raise self.error

    set = get


def test_an_unknown_backend_is_logged_by_class_and_one_value_trips_no_breaker(use_store, monkeypatch, caplog):
    (node,) = use_store(setups.cache(f"{__name__}.Failing", "")).nodes
    limiter = Limiter("1/day", cache, store_timeout=20)
    monkeypatch.setattr(Failing, "error", VendorError("value too large"))
    with pytest.raises(VendorError):
        limiter.hit()
    assert node.breaker.failures == 0
    Failing.error = VendorError("connection refused: app:hunter2@auth-db.internal")
    assert [limiter.hit().allowed for _ in range(2)] == [True, False]
    assert (node.breaker.failures, caplog.messages) == (2, ["Rate limit store cache Failing is down: VendorError"])
