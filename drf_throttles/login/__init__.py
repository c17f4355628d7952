"""`LoginGuard`, an authentication backend that limits wrong passwords."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.views.decorators.debug import sensitive_variables

from ..conf import get_settings
from .attempt import Attempt, LoginRefused  # noqa: F401 - a view that catches the refusal imports it from here
from .classes import LoginAccountThrottle, LoginAddressThrottle
from .current_request import real_request

__all__ = ["LoginGuard"]


# Sessions store this class's module and name, so it must stay in this file.
class LoginGuard:
    """Goes first in AUTHENTICATION_BACKENDS. It logs nobody in: it counts the attempt, and may refuse it."""

    name_keywords: Sequence[str] = ("username", "email", "phone", "login")  # and the user model's USERNAME_FIELD

    drf_throttles_classes = (LoginAddressThrottle, LoginAccountThrottle)

    @sensitive_variables()
    def authenticate(self, request: object, **credentials: object) -> None:
        if attempt := self._attempt(request, credentials):
            attempt.check()

    async def aauthenticate(self, request: object, **credentials: object) -> None:
        if attempt := self._attempt(request, credentials):
            await sync_to_async(attempt.check)()

    @sensitive_variables()
    def _attempt(self, given: object, credentials: Mapping[str, object]) -> Attempt | None:
        if credentials.get("password") is None or not get_settings().ENABLED:
            return None
        request = real_request(given)
        if request is None:
            return None
        values = [credentials.get(str(keyword)) for keyword in (get_user_model().USERNAME_FIELD, *self.name_keywords)]
        return Attempt(request, {str(value) for value in values if value not in (None, "")})
