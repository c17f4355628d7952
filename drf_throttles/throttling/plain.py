"""A plain Django request, in the form that throttle classes expect."""

from __future__ import annotations

from typing import Any

from django.http import HttpRequest
from rest_framework.request import Request
from rest_framework.settings import api_settings


class PlainRequest(Request):
    """Its user is the one that Django's middleware found. It leaves the real request as it was."""

    def _authenticate(self) -> None:
        anonymous: Any = api_settings.UNAUTHENTICATED_USER
        user = getattr(self._request, "user", None)
        if user is None and anonymous:
            user = anonymous()
        vars(self).update(_authenticator=None, _user=user, _auth=getattr(self._request, "auth", None))


def as_drf_request(request: HttpRequest | Request) -> Request:
    return request if isinstance(request, Request) else PlainRequest(request)
