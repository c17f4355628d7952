"""The test project's settings. A server that a test starts gets its changes through OVERRIDES."""

import json
import os
import sys

if "OVERRIDES" not in os.environ:
    os.environ.pop("REDIS_URL", None)  # the tests clear their cache, so it must never be the developer's

from config.settings import *  # noqa: F403

# Most projects have no console, so a server has it only when asked. In pytest's own process, conftest.py turns it off.
if "CONSOLE" not in os.environ and ("OVERRIDES" in os.environ or "pytest_django" not in sys.modules):
    INSTALLED_APPS.remove("drf_throttles.console")  # noqa: F405
if "OVERRIDES" not in os.environ:
    AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend"]  # a test that wants the guard adds it

del REST_FRAMEWORK["EXCEPTION_HANDLER"]  # noqa: F405 - most projects have DRF's
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"errors": {"class": "logging.StreamHandler", "level": "ERROR"}},
    "loggers": {"django.request": {"handlers": ["errors"]}},
}

for name, value in json.loads(os.environ.get("OVERRIDES", "{}")).items():
    old = globals().get(name)
    globals()[name] = {**old, **value} if isinstance(old, dict) else value
