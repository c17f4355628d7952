"""Takes the database's settings as its argument, and prints what each story gave."""

import json
import sys

import django
import pymysql
import pyotp
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.cache import cache
from django.core.management import call_command
from django.db import connection
from django.test import Client, override_settings

from testproject.config import settings as example

BACKENDS = ["drf_throttles.login.LoginGuard", "django.contrib.auth.backends.ModelBackend"]

pymysql.install_as_MySQLdb()
settings.configure(
    SECRET_KEY=example.SECRET_KEY,
    ALLOWED_HOSTS=["testserver"],
    USE_TZ=True,
    ROOT_URLCONF="tests.mariadb_project.urls",
    DATABASES={"default": {**json.loads(sys.argv[1]), "OPTIONS": {"charset": "utf8mb4"}}},
    INSTALLED_APPS=[
        *("django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"),
        *("rest_framework.authtoken", "dj_rest_auth", "dj_rest_auth.mfa", "axes", "drf_throttles"),
    ],
    MIDDLEWARE=[
        "drf_throttles.middleware.ThrottleMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    AUTHENTICATION_BACKENDS=BACKENDS,
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    AXES_FAILURE_LIMIT=1000,
)
django.setup()
call_command("migrate", verbosity=0)
users = get_user_model().objects


def login(name, password, address="192.0.2.1"):
    return Client().post("/login/", {"username": name, "password": password}, REMOTE_ADDR=address)


def second_factor():
    from dj_rest_auth.mfa.totp import TOTP

    TOTP.activate(users.create_user("maya", password="right"), secret := pyotp.random_base32())
    client, token = Client(), login("maya", "right").json()["ephemeral_token"]
    client.post("/mfa/verify/", {"ephemeral_token": token, "code": pyotp.TOTP(secret).now()})
    return [client.session["_auth_user_backend"], client.get("/name/").content.decode()]


def spellings(collation, name, others):
    """Of each other spelling that logs in, the status while `name` is locked."""
    with connection.cursor() as cursor:
        cursor.execute(f"ALTER TABLE auth_user MODIFY username varchar(150) COLLATE utf8mb4_{collation} NOT NULL")
    users.get_or_create(username=name, defaults={"password": users.get(username="maya").password})
    found = [other for other in others if login(other, "right", "192.0.2.2").status_code == 200]
    cache.clear()
    for _ in range(5):
        login(name, "wrong")
    statuses = {other: login(other, "right", "192.0.2.3").status_code for other in found}
    cache.clear()
    return statuses


results = {"second factor": second_factor()}
for collation, stories in json.loads(sys.argv[2]).items():
    results[collation] = {name: spellings(collation, name, others) for name, others in stories.items()}
with override_settings(AUTHENTICATION_BACKENDS=["axes.backends.AxesStandaloneBackend", *BACKENDS]):
    results["axes"] = [login("maya", password).status_code for password in ["right"] * 6 + ["wrong"] * 6]
print(json.dumps(results))
