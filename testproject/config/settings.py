"""An address-book API. It counts in Redis when REDIS_URL is set, and otherwise in LocMemCache."""

import os
from pathlib import Path

import django

SECRET_KEY = "only-for-this-example-and-never-for-production"
ALLOWED_HOSTS = ["127.0.0.1", "localhost", "testserver"]
ROOT_URLCONF = "config.urls"
USE_TZ = True
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "rest_framework",
    "rest_framework.authtoken",
    "drf_throttles",
    "drf_throttles.console",
    "drf_throttles.ledger",
    "api",
]
MIDDLEWARE = [
    "drf_throttles.middleware.ThrottleMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
AUTHENTICATION_BACKENDS = ["drf_throttles.login.LoginGuard", "django.contrib.auth.backends.ModelBackend"]

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
STATIC_URL = "static/"  # `runserver --insecure` serves the admin's styles

if django.VERSION >= (6, 1):
    MAILERS = {"default": {"BACKEND": "django.core.mail.backends.console.EmailBackend"}}
else:
    EMAIL_BACKEND = "django.core.mail.backends.console.EmailBackend"

DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": os.environ.get("DATABASE_PATH", Path(__file__).parent.parent / "db.sqlite3"),
    }
}

if "REDIS_URL" in os.environ:
    CACHES = {
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": os.environ["REDIS_URL"]},
    }

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["rest_framework.authentication.TokenAuthentication"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.LimitOffsetPagination",
    "PAGE_SIZE": 50,
    "EXCEPTION_HANDLER": "drf_throttles.views.exception_handler",
    "NUM_PROXIES": int(os.environ.get("NUM_PROXIES", 0)),
    "DEFAULT_THROTTLE_CLASSES": [
        "drf_throttles.AnonRateThrottle",
        "drf_throttles.UserRateThrottle",
        "drf_throttles.ScopedRateThrottle",
    ],
    "DEFAULT_THROTTLE_RATES": {
        "anon": "100/day",
        "user": "10000/day",
        "burst": "api.plans.burst_rate",
        "sustained": "api.plans.sustained_rate",
        "contacts": "1000/day",
        "uploads": "20/day",
        "login": "3/min",
        "bandwidth": "1MB/hour",
        "records": "200/hour",
    },
}

DRF_THROTTLES = {"HEADERS": ["x-ratelimit", "ietf-draft-10"]}
