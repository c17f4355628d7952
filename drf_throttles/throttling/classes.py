"""The ready-made throttles, which differ in whom they count.

Each repeats the members of DRF's class of the same name, so that they come before a mixin that is listed last.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from rest_framework import throttling as drf

from ..engine.rules import EXEMPTED
from ..features.view_options import apply_view_options
from ..pipeline.check import check
from ..pipeline.identity import credential_ident
from .base import OUR_CHECK, SimpleRateThrottle, cache_key

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

    # Type checkers get stand-ins, because DRF's stubs allow only text as a rate.
    class DrfAnon: ...

    class DrfUser: ...

    class DrfScoped: ...

else:
    DrfAnon, DrfUser, DrfScoped = drf.AnonRateThrottle, drf.UserRateThrottle, drf.ScopedRateThrottle


def _user_or_address(self: SimpleRateThrottle, request: Request, view: APIView) -> Any:
    """Return the primary key of the user who sent `request`, or else the address. `view` plays no part."""
    user = request.user
    return user.pk if user and user.is_authenticated else self.get_ident(request)


class AnonRateThrottle(SimpleRateThrottle, DrfAnon, drf_throttles_built_in=True):
    """Counts anonymous requests per address, in the scope "anon"."""

    scope: str | None = "anon"

    def get_identity(self, request: Request, view: APIView) -> Any:
        """Return the address that sent `request`, or EXEMPTED for a user. `view` plays no part."""
        user = request.user
        return EXEMPTED if user and user.is_authenticated else self.get_ident(request)

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(AnonRateThrottle, self, request, view)


class UserRateThrottle(SimpleRateThrottle, DrfUser, drf_throttles_built_in=True):
    """Counts per user, or per address when there is none, in the scope "user"."""

    scope: str | None = "user"

    get_identity = _user_or_address

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(UserRateThrottle, self, request, view)


class ScopedRateThrottle(SimpleRateThrottle, DrfScoped, drf_throttles_built_in=True):
    """Counts per user or address, at the rate of the view's `throttle_scope`. A view without one is not counted.

    Attributes:
        scope_attr: The name of the view's attribute that holds the scope.
    """

    scope_attr: str = "throttle_scope"

    if not TYPE_CHECKING:
        __init__ = DrfScoped.__init__

    get_identity = _user_or_address

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(ScopedRateThrottle, self, request, view)

    def allow_request(self, request: Request, view: APIView) -> bool:
        self.drf_throttles_prepare(request, view)
        # On a view with no scope there is nothing to count, but an operator's block still holds.
        return super().allow_request(request, view) if self.scope else check(self, request, view)

    def drf_throttles_prepare(self, request: Any, view: Any) -> None:
        apply_view_options(view, request)
        self.scope = getattr(view, self.scope_attr, None)
        if self.scope:
            self.rate = self.get_rate()
            self.num_requests, self.duration = self.parse_rate(self.rate)
        else:
            self.rate = None

    @classmethod
    def drf_throttles_has_our_check(cls) -> bool:
        return cls.allow_request is _OUR_SCOPED_CHECK and super().allow_request is OUR_CHECK


_OUR_SCOPED_CHECK = ScopedRateThrottle.allow_request


class BurstRateThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts per user or address, in the scope "burst": a limit over a short period."""

    scope = "burst"


class SustainedRateThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts per user or address, in the scope "sustained": a limit over a long period."""

    scope = "sustained"


class CredentialRateThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts per token or API key, in the scope "credential"; without one, per user or address."""

    scope = "credential"

    def get_identity(self, request: Request, view: APIView) -> Any:
        """Return what stands for `request.auth`, never the secret; else the user or address. `view` plays no part."""
        return credential_ident(request.auth) or super().get_identity(request, view)


class GlobalRateThrottle(SimpleRateThrottle, drf_throttles_built_in=True):
    """Counts everyone together, in the scope "global"."""

    scope = "global"

    def get_identity(self, request: Request, view: APIView) -> Any:
        """Return the same identity for every `request` and `view`."""
        return "all"
