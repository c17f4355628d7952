"""The ready-made throttles, which differ in whom they count."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..engine.rules import EXEMPTED
from . import lineup, parents, pipeline, routine
from .base import SimpleRateThrottle, cache_key
from .identity import credential_ident

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView


def _user_or_address(self: SimpleRateThrottle, request: Request, view: APIView) -> Any:
    user = request.user
    return user.pk if user and user.is_authenticated else self.get_ident(request)


class AnonRateThrottle(SimpleRateThrottle, parents.Anon):
    """Counts anonymous requests per address."""

    def get_identity(self, request: Request, view: APIView) -> Any:
        user = request.user
        return EXEMPTED if user and user.is_authenticated else self.get_ident(request)

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(AnonRateThrottle, self, request, view)


class UserRateThrottle(SimpleRateThrottle, parents.User):
    """Counts per user, or per address when there is none."""

    get_identity = _user_or_address

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(UserRateThrottle, self, request, view)


class ScopedRateThrottle(SimpleRateThrottle, parents.Scoped):
    """Counts per user or address, at the rate of the view's `throttle_scope`."""

    get_identity = _user_or_address

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(ScopedRateThrottle, self, request, view)

    @lineup.takes_over
    def allow_request(self, request: Request, view: APIView) -> bool:
        return pipeline.check(self, request, view, routine.claim_scoped)


class BurstRateThrottle(UserRateThrottle):
    scope = "burst"


class SustainedRateThrottle(UserRateThrottle):
    scope = "sustained"


class CredentialRateThrottle(UserRateThrottle):
    """Counts per token or API key; without one, per user or address."""

    scope = "credential"

    def get_identity(self, request: Request, view: APIView) -> Any:
        return credential_ident(request.auth) or super().get_identity(request, view)


class GlobalRateThrottle(SimpleRateThrottle):
    """Counts everyone together."""

    scope = "global"

    def get_identity(self, request: Request, view: APIView) -> Any:
        return "all"
