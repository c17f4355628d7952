"""System checks of the login guard."""

from __future__ import annotations

from django.conf import settings

from ..conf import get_settings
from ..pipeline import identity
from .messages import MIDDLEWARE_HINT, PROXY_HINT, Messages, has_middleware, say

# django-axes asks to be listed first. Its backends check no password, so they may be.
_AXES = ("axes.backends.AxesStandaloneBackend", "axes.backends.AxesBackend", "axes.backends.AxesModelBackend")


def check_login_guard(name: str) -> Messages:
    backends = [path for path in settings.AUTHENTICATION_BACKENDS if path not in _AXES]
    if backends[0] != name:
        message = f"{name} is not first in AUTHENTICATION_BACKENDS, so it cannot stop guesses at the backends above it."
        yield say("E011", message, "Move it to the top.")
    if not has_middleware():
        yield say("E012", f"{name} needs the middleware.", MIDDLEWARE_HINT)
    if len(backends) == 1:
        message = f"{name} logs nobody in, and nor does any other entry in AUTHENTICATION_BACKENDS."
        yield say("E013", message, "Add 'django.contrib.auth.backends.ModelBackend', or your own backend, after it.")
    if not identity.proxies_configured(get_settings()):
        message = (
            f"{name} ignores forwarded headers, so behind a proxy all clients share one address's limit, "
            "and a stranger's wrong passwords can lock an account's owner out."
        )
        yield say("W016", message, PROXY_HINT)
