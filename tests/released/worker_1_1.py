"""A worker that uses what release 1.1 added, by public names only. As a script, it takes orders as `worker.py` does."""

import atexit
import io
import json
import sys
import threading
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from types import SimpleNamespace

import django
import time_machine
from django.conf import settings
from django.contrib import auth
from django.core.cache import cache
from django.core.management import call_command
from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import path

import drf_throttles

RATES = {"login_address": "4/min", "login_account": "2/5min", "user": "3/min", "anon": "3/min"}

_stalled = threading.Semaphore(0)


class Backend:
    def authenticate(self, request, username, password):
        if password == "stall":
            _stalled.release()
            threading.Event().wait()
        return SimpleNamespace(is_authenticated=True) if password == "right" else None


@contextmanager
def project(view, now):
    """One view, behind the middleware and the login guard, with the clock stopped at `now`."""
    changes = override_settings(
        ALLOWED_HOSTS=["testserver"],
        AUTHENTICATION_BACKENDS=["drf_throttles.login.LoginGuard", f"{__name__}.Backend"],
        MIDDLEWARE=["drf_throttles.middleware.ThrottleMiddleware"],
        REST_FRAMEWORK={"NUM_PROXIES": 0, "DEFAULT_THROTTLE_RATES": RATES},
        ROOT_URLCONF=type("urls", (), {"urlpatterns": [path("", view)]}),
    )
    with changes, nullcontext() if now is None else time_machine.travel(now, tick=False):
        yield


def outcome(response):
    """Such as "200", or "429 60" with a Retry-After."""
    return f"{response.status_code} {response.get('Retry-After', '')}".strip()


def login_view(request):
    return HttpResponse(status=200 if auth.authenticate(request, **request.GET.dict()) else 401)


def _try_password(name, password, address):
    return outcome(Client().get("/", {"username": name, "password": password}, REMOTE_ADDR=address))


def login(name, password, address, now):
    with project(login_view, now):
        return _try_password(name, password, address)


def stall_logins(count, name, address, now):
    """Leave logins in flight for as long as this process lives."""
    with project(login_view, now):
        for _ in range(count):
            threading.Thread(target=_try_password, args=(name, "stall", address), daemon=True).start()
            assert _stalled.acquire(timeout=20)


def unlock(name, now):
    with project(login_view, now):
        drf_throttles.reset("login_account", name)


def bases():
    """With a plain class, those for which release 1.1 kept DRF's list of times."""

    class RecordsByItself(drf_throttles.UserRateThrottle):
        def throttle_success(self):
            self.history.insert(0, self.now)
            self.cache.set(self.key, self.history, self.duration)
            return True

    class Trims(drf_throttles.UserRateThrottle):
        def throttle_success(self):
            self.history = self.history[:100]
            return super().throttle_success()

    class CountsTwice(drf_throttles.UserRateThrottle):
        def throttle_success(self):
            self.history.insert(0, self.now)
            return super().throttle_success()

    return {cls.__name__: cls for cls in (drf_throttles.UserRateThrottle, RecordsByItself, Trims, CountsTwice)}


def visit(address, now=None, pk=None, status=200, base="UserRateThrottle", **attributes):
    """A request to a DRF view whose one class has these attributes. Each alert that it causes adds a word."""
    from rest_framework.response import Response
    from rest_framework.views import APIView

    from drf_throttles.signals import threshold_reached

    class View(APIView):
        authentication_classes = ()
        throttle_classes = [type("Custom", (bases()[base],), attributes)]

        def perform_authentication(self, request):
            request.user = SimpleNamespace(pk=pk, is_authenticated=pk is not None)

        def get(self, request):
            return Response(status=status)

    def note(event, **kwargs):
        alerts.append(f"alert:{event.threshold}")

    alerts = []
    threshold_reached.connect(note)
    try:
        with project(View.as_view(), now):
            return " ".join([outcome(Client().get("/", REMOTE_ADDR=address)), *alerts])
    finally:
        threshold_reached.disconnect(note)


def visit_plain(address, now, rates, **options):
    """A request to a Django view under `throttle_view`."""

    def contact(request):
        return HttpResponse()

    contact.__module__, contact.__qualname__ = "shop.views", "contact"  # they make the default scope
    with project(drf_throttles.throttle_view(*rates, **options)(contact), now):
        return outcome(Client().get("/", REMOTE_ADDR=address))


def cached(key):
    return cache.get(key)


def command(words):
    """What a management command prints."""
    out = io.StringIO()
    with project(login_view, None):
        call_command(*words, stdout=out)
    return out.getvalue()


def override(action, who, *, user=False, hours=None, **options):
    """Call a function of `console.overrides`. With `user`, `who` is the name of a new user, whose key is returned."""
    from drf_throttles.console import overrides

    if user:
        who = auth.get_user_model().objects.create_user(who)
    if hours:
        options["expires"] = timedelta(hours=hours)
    with project(login_view, None):
        getattr(overrides, action)(overrides.EVERYONE if who is None else who, **options)
    return who.pk if user else None


def save_figures():
    """The console saves them as a process exits, and otherwise only every ten seconds."""
    atexit._run_exitfuncs()


def do(job, **arguments):
    return globals()[job](**arguments)


if __name__ == "__main__":
    from worker import hits, request  # noqa: F401 - the jobs of release 1.0

    apps = ["django.contrib.auth", "django.contrib.contenttypes"]
    settings.configure(**{"INSTALLED_APPS": apps, "SECRET_KEY": "test", **json.loads(input())})
    if "mysql" in settings.DATABASES["default"].get("ENGINE", ""):
        import pymysql

        pymysql.install_as_MySQLdb()
    django.setup()
    print(json.dumps(drf_throttles.__file__), flush=True)
    for line in sys.stdin:
        job, arguments = json.loads(line)
        print(json.dumps(do(job, **arguments)), flush=True)
