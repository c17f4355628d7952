"""A user's typed code. It is only type-checked; each `type: ignore` marks a mistake that mypy must find."""

from datetime import timedelta

import aiohttp
import httpx
import requests
from django.http.response import HttpResponseBase
from rest_framework.decorators import api_view
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView
from typing_extensions import assert_type

import drf_throttles
from drf_throttles import EXEMPTED, AsyncLimiter, CombinedThrottle, Decision, Limiter, Rate, UserRateThrottle
from drf_throttles.clients import aiohttp as paced_aiohttp
from drf_throttles.clients import httpx as paced_httpx
from drf_throttles.clients import requests as paced_requests
from drf_throttles.decision import Decision as MovedDecision
from drf_throttles.rates import Rate as MovedRate
from drf_throttles.signals import Event
from drf_throttles.testing import freeze_clock, override_rates, reset_limits


def by_plan(request: Request, view: APIView) -> str | None:
    return None if request.user.is_authenticated else "5/min"


class PlanThrottle(UserRateThrottle):
    rate = by_plan
    methods = ["POST"]
    counted_statuses = range(200, 300)
    ban_for = 30

    def get_identity(self, request: Request, view: APIView) -> object:
        return request.user.pk or EXEMPTED

    def get_cost(self, request: Request, view: APIView) -> int:
        return 2

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        return self.decision.remaining if self.decision else 0


class Steady(drf_throttles.ScopedRateThrottle):
    scope_attr = "plan"

    def get_rate(self) -> Rate:
        return drf_throttles.per_min(60, burst=10)


class Both(CombinedThrottle):
    throttles = [PlanThrottle, drf_throttles.GlobalRateThrottle]


class Orders(APIView):
    throttle_classes = [Both, drf_throttles.ScopedRateThrottle]


@api_view(["GET"])
@drf_throttles.throttle_options(scope="orders", cost=2)
def orders(request: Request) -> Response:
    return Response(drf_throttles.peek("user", request.user).remaining)


limiter = Limiter([drf_throttles.per_duration(timedelta(minutes=2), limit=5), "9/day"], store="unix:///none.sock")
waiter = AsyncLimiter(lambda key, context: Rate(limit=1, seconds=1))


@limiter.limit(key=lambda name: name)
def greet(name: str) -> int:
    return len(name)


@waiter.limit()
async def fetch(url: str) -> bytes:
    assert_type(await waiter.hit(), Decision)
    aiohttp.ClientSession(middlewares=[paced_aiohttp.ThrottleMiddleware("10/s")])
    return url.encode()


def watch(event: Event, **kwargs: object) -> None:
    assert_type(event.decision, Decision | None)


assert_type(greet("alice"), int)
assert_type(limiter.hit().retry_after, float | None)
assert_type(paced_httpx.throttle(httpx.AsyncClient(), "10/s"), httpx.AsyncClient)
assert_type(paced_requests.throttle(requests.Session(), "10/s", name="shop"), requests.Session)
with reset_limits(), override_rates(anon="1/min"), freeze_clock() as clock:
    clock.advance(60)

assert_type(drf_throttles.per_min(1), MovedRate)
assert_type(drf_throttles.peek("user", 1), MovedDecision)

greet(1)  # type: ignore[arg-type]
Limiter(5)  # type: ignore[arg-type]
print(drf_throttles.UserThrottle)  # type: ignore[attr-defined]
