"""The same calls through each HTTP client."""

import asyncio

import aiohttp
import httpx
import pytest
import requests

from drf_throttles import RateLimitExceeded, clients

CLIENTS = ["aiohttp", "httpx", "httpx-async", "requests"]
every_client = pytest.mark.parametrize("client", CLIENTS)


def send_all(client, rate, calls, **options):
    """Make the (method, URL) calls in turn through one paced client, and return their statuses."""

    async def status_of(call):
        async with call as response:
            return response.status

    async def with_aiohttp():
        async with aiohttp.ClientSession(middlewares=[clients.aiohttp.ThrottleMiddleware(rate, **options)]) as session:
            return [await status_of(session.request(*each)) for each in calls]

    async def with_httpx():
        async with clients.httpx.throttle(httpx.AsyncClient(follow_redirects=True), rate, **options) as session:
            return [(await session.request(*each)).status_code for each in calls]

    if client in ("aiohttp", "httpx-async"):
        return asyncio.run(with_aiohttp() if client == "aiohttp" else with_httpx())
    session = httpx.Client(follow_redirects=True) if client == "httpx" else requests.Session()
    with getattr(clients, client).throttle(session, rate, **options) as paced:
        return [paced.request(*each).status_code for each in calls]


def wait_before(call, *args, **kwargs):
    """The seconds that a call with `timeout=0` is told to wait, or 0 if it goes out."""
    try:
        call(*args, **kwargs)
    except RateLimitExceeded as error:
        return error.decision.retry_after
    return 0
