"""For each login, print the statuses of: the owner, six strangers, and the owner again."""

import json

import django
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.test import Client

from testproject.config import settings as example

settings.configure(
    SECRET_KEY=example.SECRET_KEY,
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF="tests.email_project.urls",
    STATIC_URL="static/",
    TEMPLATES=example.TEMPLATES,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    INSTALLED_APPS=[
        *(app for app in example.INSTALLED_APPS if app.startswith("django.")),
        *("allauth", "allauth.account", "drf_throttles", "tests.email_project"),
    ],
    MIDDLEWARE=[*example.MIDDLEWARE, "allauth.account.middleware.AccountMiddleware"],
    AUTHENTICATION_BACKENDS=[*example.AUTHENTICATION_BACKENDS, "allauth.account.auth_backends.AuthenticationBackend"],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    AUTH_USER_MODEL="email_project.Member",
    ACCOUNT_USER_MODEL_USERNAME_FIELD=None,
    ACCOUNT_USER_MODEL_EMAIL_FIELD="mailbox",
    ACCOUNT_LOGIN_METHODS={"email"},
    ACCOUNT_SIGNUP_FIELDS=["email*", "password1*"],
    ACCOUNT_EMAIL_VERIFICATION="none",
    ACCOUNT_RATE_LIMITS=False,
    MIGRATION_MODULES=dict.fromkeys(["account", "admin", "auth", "contenttypes", "sessions"]),
)
django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)

results = {}
for url, field in ("/accounts/login/", "login"), ("/admin/login/", "username"), ("/jwt/", "mailbox"):
    member = get_user_model()(mailbox=f"{field}@example.com")
    member.set_password("right")
    member.save()
    owner = (member.mailbox, "right", "198.51.100.1")
    strangers = [(member.mailbox.upper() if i % 2 else member.mailbox, "wrong", f"203.0.113.{i}") for i in range(6)]
    results[url] = [
        Client().post(url, {field: name, "password": password}, REMOTE_ADDR=address).status_code
        for name, password, address in (owner, *strangers, owner)
    ]
print(json.dumps(results))
