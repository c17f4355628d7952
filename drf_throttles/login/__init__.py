"""`LoginGuard`, an authentication backend that limits wrong passwords."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import dropwhile
from typing import Any

import django
from asgiref.sync import sync_to_async
from django.contrib.auth import get_backends, get_user_model
from django.utils.functional import classproperty
from django.views.decorators.debug import sensitive_variables

from ..conf import get_settings
from .attempt import Attempt, Call, LoginRefused  # noqa: F401 - a view that catches the refusal imports it from here
from .classes import LoginAccountThrottle, LoginAddressThrottle, LoginPairThrottle
from .current_request import real_request

__all__ = ["LoginGuard"]


# Sessions store this class's module and name, so it must stay in this file.
class LoginGuard:
    """Goes first in AUTHENTICATION_BACKENDS. It logs nobody in: it counts the attempt, and may refuse it.

    A subclass may set `name_keywords`: the arguments of `authenticate()` that can hold an account's name.
    """

    #: The keywords of `authenticate()` that name an account, besides the user model's USERNAME_FIELD.
    name_keywords: Sequence[str] = ("username", "email", "phone", "login")

    @classproperty
    def drf_throttles_classes(cls) -> Sequence[type]:
        pair = [LoginPairThrottle] if LoginPairThrottle.is_on() else []
        return (LoginAddressThrottle, LoginAccountThrottle, *pair)

    @sensitive_variables()
    def authenticate(self, request: object, **credentials: object) -> None:
        """Charge `request` if `credentials` has a password, and return None. Over a limit, raise `LoginRefused`."""
        if attempt := self._attempt(request, credentials):
            attempt.check()

    async def aauthenticate(self, request: object, **credentials: object) -> None:
        """`authenticate` for async code, with the same `request` and `credentials`."""
        if attempt := self._attempt(request, credentials):
            await sync_to_async(attempt.check)()

    if django.VERSION >= (5, 0):  # before that, the decorator would make it a sync method, and Django never calls it
        aauthenticate = sensitive_variables()(aauthenticate)

    def __getattr__(self, name: str) -> Callable[[Any], Any]:
        """`get_user` and `aget_user` are the next backend's, since much code logs a user in under the first backend.

        They are not methods, because callers choose a backend by `hasattr`, and there may be no next one that has them.
        """
        if name in ("get_user", "aget_user"):
            backends: Sequence[Any] = get_backends()
            for backend in dropwhile(lambda each: type(each) is not type(self), backends):
                if type(backend) is not type(self) and hasattr(backend, "get_user"):
                    return getattr(backend, name, None) or sync_to_async(backend.get_user)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @sensitive_variables()
    def _attempt(self, given: object, credentials: Mapping[str, object]) -> Attempt | None:
        if credentials.get("password") is None or not get_settings().ENABLED:
            return None
        request = real_request(given)
        if request is None:
            return None
        keywords = [str(get_user_model().USERNAME_FIELD), *self.name_keywords]
        names = {key: str(credentials[key]) for key in keywords if credentials.get(key) not in (None, "")}
        others = {key: value for key, value in credentials.items() if key not in keywords}
        return Attempt(request, Call(names, others))
