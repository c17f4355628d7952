"""Settling a streamed response: when its body ends, or when the client hangs up."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIHandler, ASGIRequest
from django.core.signals import request_finished
from django.db import close_old_connections, connections
from django.http import HttpRequest

from .records import MiddlewareExchange
from .settle import settle_all

# Under ASGI, each request has one thread for all its sync work, its `request_finished` receivers included.
_this_request = threading.local()


def settle_later(exchange: MiddlewareExchange, request: HttpRequest, response: Any) -> CountedBody:
    response.streaming_content = stream = (_AsyncStream if response.is_async else _Stream)(exchange, response)
    if isinstance(request, ASGIRequest):
        _this_request.stream = stream
        request_finished.connect(_request_finished)
    return stream


def _request_finished(sender: object, **kwargs: object) -> None:
    """If the client hangs up while a response is on its way out through the middleware, Django never closes it."""
    is_asgi = isinstance(sender, type) and issubclass(sender, ASGIHandler)
    if is_asgi and (stream := vars(_this_request).pop("stream", None)) and stream.is_open:
        stream.close()
        close_old_connections()


class CountedBody:
    """A response body that counts its bytes, and settles at its end or when Django closes it."""

    def __init__(self, exchange: MiddlewareExchange, response: Any) -> None:
        self._exchange = exchange
        self._response = response
        self._chunks = response.streaming_content
        self._settled = threading.Lock()

    @property
    def is_open(self) -> bool:
        return not self._settled.locked()

    def _work_before(self, chunk: bytes) -> list[Callable[[], None]]:
        """Count the chunk, and return the store calls that are due before it is sent."""
        self._exchange.bytes_sent += len(chunk)
        claims = [claim for claim in self._exchange.to_settle if claim.unsettled]
        return [work for claim in claims for due in claim.plan.due_in_stream if (work := due(claim))]

    def close(self) -> None:
        if self._settled.acquire(blocking=False):
            settle_all(self._exchange.to_settle, self._response)

    def close_if_task_fails(self) -> None:
        """When a server's `send` raises, Django closes nothing and sends no signal."""
        if task := asyncio.current_task():
            task.add_done_callback(self._task_done)

    def _task_done(self, task: asyncio.Task[Any]) -> None:
        if self.is_open and (task.cancelled() or task.exception()):
            threading.Thread(target=self._close_alone, name="drf-throttles").start()

    def _close_alone(self) -> None:
        try:
            self.close()
        finally:
            connections.close_all()


class _Stream(CountedBody):
    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._chunks:
                for work in self._work_before(chunk):
                    work()
                yield chunk
        finally:
            self.close()


class _AsyncStream(CountedBody):
    async def __aiter__(self) -> AsyncIterator[bytes]:
        self.close_if_task_fails()
        try:
            async for chunk in self._chunks:
                for work in self._work_before(chunk):
                    await sync_to_async(work)()
                yield chunk
        except Exception:  # Django does not close a response whose body fails, and the server's task may not fail
            await sync_to_async(self.close)()
            raise
        await sync_to_async(self.close)()
