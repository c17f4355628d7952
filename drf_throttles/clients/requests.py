"""Pacing for requests, around whichever adapter the session picks."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from ..engine.errors import missing_extra
from ..engine.rules import RateLike
from ..limiter import AsyncLimiter, Limiter
from .pacing import Pacer

try:
    from requests import PreparedRequest, Response, Session
    from requests.exceptions import RetryError
    from urllib3.exceptions import ResponseError
except ImportError:
    raise missing_extra("drf_throttles.clients.requests", "requests") from None

__all__ = ["throttle"]

S = TypeVar("S", bound=Session)

_RAN_OUT_ON_429 = ResponseError.SPECIFIC_ERROR.format(status_code=429)  # all that urllib3 keeps of the response


def throttle(session: S, rate: RateLike | Limiter | AsyncLimiter, **options: Any) -> S:
    """Pace a session's calls, and pause when the server refuses.

    Args:
        session: A requests `Session`.
        rate: Any rate that `Limiter` takes, or a ready limiter. With None, only the server's answers cause waits.
        **options: `Limiter`'s keywords, unless `rate` is a limiter, and those below.

    Keyword Args:
        key: Which calls count together: a value, or a function of the `PreparedRequest`. By default, the host and port.
        timeout: The most seconds that a call may wait before it raises `RateLimitExceeded`. By default there is no end.
        follow_quota: Whether to pause when any response's headers say that nothing is left. The default is False.
        max_pause: The longest pause that the server can cause, in seconds. The default is 60.

    Returns:
        The same session.
    """
    pacer = Pacer(rate, **options)
    mounted = session.adapters
    if isinstance(mounted, _PacedAdapters):
        session.adapters = _PacedAdapters(mounted.unpaced(), (*mounted.pacers, pacer))
    else:
        session.adapters = _PacedAdapters(mounted.items(), (pacer,))
    # The table is not enough if it is replaced later, or if a subclass finds its adapters elsewhere.
    vars(session)["get_adapter"] = partial(_get_adapter, session.get_adapter, pacer)
    if type(session).get_adapter is not Session.get_adapter:
        vars(session)["__attrs__"] = [*session.__attrs__, "__attrs__", "get_adapter"]  # what its copies keep
    return session


def _get_adapter(find: Callable[[str], Any], pacer: Pacer, url: str) -> Any:
    return _paced(find(url), [pacer])


class _PacedAdapters(OrderedDict[str, Any]):
    """A session's table of adapters, which goes with it into copies, pickles and wrappers such as requests-cache."""

    def __init__(self, adapters: Iterable[tuple[str, Any]] = (), pacers: tuple[Pacer, ...] = ()) -> None:
        super().__init__(adapters)
        self.pacers = pacers

    def items(self) -> Any:
        """What `Session.get_adapter` reads, once per redirect hop."""
        return {prefix: _paced(adapter, self.pacers) for prefix, adapter in self.unpaced()}.items()

    def unpaced(self) -> list[tuple[str, Any]]:
        return list(super().items())

    def copy(self) -> _PacedAdapters:
        return _PacedAdapters(self.unpaced(), self.pacers)

    def __reduce__(self) -> tuple[Any, ...]:
        return _PacedAdapters, ((), self.pacers), None, None, iter(self.unpaced())


def _paced(adapter: Any, pacers: Iterable[Pacer]) -> Any:
    for pacer in pacers:
        if not (isinstance(adapter, _Paced) and adapter.is_paced_by(pacer)):
            adapter = _Paced(adapter, pacer)
    return adapter


class _Paced:
    def __init__(self, adapter: Any, pacer: Pacer) -> None:
        vars(self).update(_adapter=adapter, _pacer=pacer)

    def is_paced_by(self, pacer: Pacer) -> bool:
        return self._pacer is pacer or (isinstance(self._adapter, _Paced) and self._adapter.is_paced_by(pacer))

    def send(self, request: PreparedRequest, *args: Any, **kwargs: Any) -> Response:
        self._pacer.before(request)
        try:
            response: Response = self._adapter.send(request, *args, **kwargs)
        except RetryError as error:
            if _RAN_OUT_ON_429 in str(error):
                self._pacer.after(request, 429, ())
            raise
        self._pacer.after(request, response.status_code, response.headers.items())
        # Digest authentication answers a challenge through this.
        response.connection = self  # type: ignore[assignment]
        return response

    def __getattr__(self, name: str) -> Any:
        return getattr(self._adapter, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._adapter, name, value)

    def __reduce__(self) -> tuple[object, ...]:
        return _Paced, (self._adapter, self._pacer)
