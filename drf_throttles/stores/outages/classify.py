"""Whether an error from a store is an outage. Any is, unless it is known here as one that no wait will mend.

Those are a mistake in the configuration, a bug, and an error about one key or value. An error's class decides first,
then its code, and its words last. Classes go by name, since every driver is optional.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from ...engine.errors import StoreUnavailable

_LASTING_CLASSES = re.compile(
    r"Authenticat|Authoriz|Unauthorized|InvalidCredentials|NoPermission|ImproperlyConfigured|SSLCertVerification"
    r"|^(Moved|ClusterCrossSlot|Data|Integrity|Programming|NotSupported|Pickle|Serializer|Compressor)Error$"
    r"|^(Memcache(Client|UnknownCommand)Error|TooBig|BadKeyProvided|SynchronousOnlyOperation|DatabaseOperationForbidden)$"
    r"|^(InvalidToken|BadSignature)$"  # of one value in a cache that encrypts or signs
    r"|^(SoftTimeLimitExceeded|JobTimeoutException)$"  # a task queue's signal handler raises these wherever we are
)
_BUGS = (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, AssertionError, NameError, ImportError)
_WRAPPERS = {"RedisClusterException", "ValkeyClusterException", "ConnectionInterrupted"}

# PostgreSQL's SQLSTATE: login, database, schema, statement, size, failed transaction. Then MySQL's own numbers.
_LASTING_CODES = re.compile(r"(28|3D|3F|42|54)...|25P02|1044|1045|1049|1054|1142|1143|1146|1153|1698|2059")
_CONTENTION_CODES = {"40001", "40P01", "55P03", "1020", "1205", "1213"}

_BAD_CERTIFICATE = re.compile(
    r"CERTIFICATE_(VERIFY_FAILED|REQUIRED)|ALERT_(UNKNOWN_CA|BAD_CERTIFICATE)"
    r"|NO_CERTIFICATE_OR_CRL|PEM lib|KEY_VALUES_MISMATCH|Error 2 connecting to [^/]+:\d+\."  # a bad or missing file
)
_LASTING_WORDS = re.compile(
    r"\b(WRONGPASS|NOAUTH|NOPERM|DENIED|MOVED|CROSSSLOT|WRONGTYPE)\b|user_script|Error (running|compiling) script"
    r"|(?i:authentication (fail|required)|auth failure|access denied|(no|invalid|wrong|without any) password"
    r"|no pg_hba|certificate verify failed|DB index|in cluster mode|cluster support disabled"
    r"|unknown (command|database)|no such (table|column)|does not exist|too (large|big)|size exceeded|exceeds maximum)"
)
# A Redis that is unwell. These words count even inside a script's error, which is otherwise a bug of ours.
UNWELL = (
    r"\b(BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|NOREPLICAS|OOM|READONLY) "
    r"|(?i:out of memory|internal error|(limit|quota) exceeded)"
    r"|Connection (refused|reset|timed out)|Broken pipe|No route to host|upstream"  # from a proxy
)
# What an error repeats of its command or of its client's settings, which may be a key or a password.
_ECHO = re.compile(r"(,? with args| : |\n).*|(?<!\w)([`'\"]).*?\2(?!\w)|\S*thr1:\S*", re.DOTALL)


def is_outage(error: BaseException) -> bool:
    """Whether a store's error should get the outage policy. If not, raise it, and leave the breaker alone."""
    kinds = kinds_of(error := _unwrapped(error))
    if not isinstance(error, Exception) or any(map(_LASTING_CLASSES.search, kinds)):
        return False
    if kinds & _WRAPPERS:  # with nothing inside
        return bool(kinds & {"ConnectionInterrupted", "SlotNotCoveredError"})
    if isinstance(error, PermissionError) and error.filename:
        return False
    if kinds & {"OSError", "ConnectionError", "TimeoutError", "StoreUnavailable", "RequestTokenErr"}:
        return not _BAD_CERTIFICATE.search(str(error))  # redis-py keeps only the words of a TLS error
    if isinstance(error, (*_BUGS, NotImplementedError, RecursionError, struct.error, zlib.error, Warning)):
        return False
    if code := _database_code(error):
        return not _LASTING_CODES.fullmatch(code)
    lines = [_ECHO.sub("", line) for line in str(error).splitlines()]  # PostgreSQL has one for each address it tried
    return all(re.search(UNWELL, line) or not _LASTING_WORDS.search(line) for line in lines)


def is_contention(error: BaseException) -> bool:
    """Whether a database's error only says that another writer was in the way, so that a new try may succeed."""
    return _database_code(error) in _CONTENTION_CODES or "is locked" in str(error)  # SQLite has only words


def to_raise(error: Exception, redis_words: bool = False) -> Exception:
    """StoreUnavailable for an outage, or else the error itself.

    It names only the error's class, since words may hold a password. `redis_words` adds those of a Redis driver.
    """
    if isinstance(error, StoreUnavailable) or not is_outage(error):
        return error
    origin = _unwrapped(error)  # a wrapper repeats its words, whoever they came from
    message = type(origin).__name__
    if redis_words and kinds_of(origin) & {"RedisError", "ValkeyError", "SlotNotCoveredError"}:
        message += f": {_ECHO.sub('', str(origin)).strip()[:200]}"
    outage = StoreUnavailable(message)
    outage.__cause__ = error
    return outage


@contextmanager
def outages(redis_words: bool = False) -> Iterator[None]:
    """Raise what `to_raise` gives for any error in the block."""
    try:
        yield
    except Exception as error:
        raise to_raise(error, redis_words)  # noqa: B904 - an outage has its cause already


def kinds_of(error: BaseException) -> set[str]:
    return {cls.__name__ for cls in type(error).__mro__}


def _unwrapped(error: BaseException) -> BaseException:
    kinds, inner = kinds_of(error), error.__cause__ or error.__context__
    return _unwrapped(inner) if inner and kinds & _WRAPPERS and "SlotNotCoveredError" not in kinds else error


def _database_code(error: BaseException) -> str | None:
    """Django's error has the driver's as its cause. PostgreSQL gives no code while connecting, and SQLite none."""
    cause = error.__cause__ or error
    if "DatabaseError" in kinds_of(error) and cause.args and isinstance(cause.args[0], int):
        return str(cause.args[0])
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
