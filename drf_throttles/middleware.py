"""`ThrottleMiddleware`, for limits that act before authentication or after the response."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.db import connections
from django.http import HttpRequest

from . import before_auth, headers
from .conf import get_settings
from .throttling.exchange import Exchange

__all__ = ["ThrottleMiddleware"]


class ThrottleMiddleware:
    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._async = iscoroutinefunction(get_response)
        if self._async:
            markcoroutinefunction(self)
            # Spares every other view a trip to a thread.
            vars(self)["process_view"] = self._aprocess_view

    def __call__(self, request: HttpRequest) -> Any:
        exchange = vars(request)["_throttle_exchange"] = Exchange()
        if self._async:
            return self._acall(exchange, request)
        response = None
        try:
            response = self._get_response(request)
        finally:
            if exchange.claims:
                _finish(exchange, request, response)
        return response

    async def _acall(self, exchange: Exchange, request: HttpRequest) -> Any:
        response = None
        try:
            response = await self._get_response(request)
        finally:
            # When the client hangs up, the view's thread may still be at work. This queues behind it.
            if exchange.claims or response is None:
                await asyncio.shield(sync_to_async(_finish)(exchange, request, response))
        return response

    def process_view(self, request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
        if get_settings().ENABLED and before_auth.may_apply(callback):
            return before_auth.check(request, callback, args, kwargs)
        return None

    async def _aprocess_view(self, request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
        if before_auth.may_apply(callback):
            return await sync_to_async(type(self).process_view)(self, request, callback, args, kwargs)
        return None


def _finish(exchange: Exchange, request: HttpRequest, response: Any) -> None:
    if response is None:
        _settle(exchange, None)
        return
    if not response.streaming:
        exchange.bytes_sent = 0 if request.method == "HEAD" else len(response.content)
        _settle(exchange, response)
    elif any(claim.open and claim.options.settles for claim in exchange.claims):
        response.streaming_content = (_AsyncStream if response.is_async else _Stream)(exchange, response)
    # Settling changed the quota, and a 401 comes from a view that never reached its throttles.
    for claim in exchange.claims:
        headers.write(claim.view, response)


def _settle(exchange: Exchange, response: Any) -> None:
    # One claim's error must not leave another's slot held.
    with ExitStack() as stack:
        for claim in exchange.claims:
            stack.callback(claim.settle, response)


class _Counted:
    """A response body that counts its bytes, and settles at its end or when Django closes it."""

    def __init__(self, exchange: Exchange, response: Any) -> None:
        self._exchange = exchange
        self._response = response
        self._chunks = response.streaming_content
        self._unsettled = threading.Lock()

    def close(self) -> None:
        if self._unsettled.acquire(blocking=False):
            _settle(self._exchange, self._response)


class _Stream(_Counted):
    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._chunks:
                self._exchange.bytes_sent += len(chunk)
                yield chunk
        finally:
            self.close()


class _AsyncStream(_Counted):
    async def __aiter__(self) -> AsyncIterator[bytes]:
        # When the client hangs up, Django cancels this task and closes nothing.
        task = asyncio.current_task()
        assert task is not None
        task.add_done_callback(self._abandoned)
        async for chunk in self._chunks:
            self._exchange.bytes_sent += len(chunk)
            yield chunk
        task.remove_done_callback(self._abandoned)
        await sync_to_async(self.close)()

    def _abandoned(self, task: asyncio.Task[Any]) -> None:
        threading.Thread(target=self._close_alone, name="drf-throttles").start()

    def _close_alone(self) -> None:
        try:
            self.close()
        finally:
            connections.close_all()
