"""Start the project on a spare port, and call it as a customer who runs into both limits of the free plan."""

import http.client
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

MANAGE = [sys.executable, str(Path(__file__).with_name("manage.py"))]

SIGN_UP = """
from api.models import Subscription
from django.contrib.auth.models import User
from rest_framework.authtoken.models import Token
user = User.objects.create_user("customer", "customer@example.com")
Subscription.objects.create(user=user)
Token.objects.create(user=user, key="demo")
"""


def send(port, method, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request(method, path, headers={"Authorization": "Token demo"})
        response = connection.getresponse()
        return response, json.loads(response.read())
    finally:
        connection.close()


def wait_until_up(port):
    for _ in range(300):
        try:
            return send(port, "GET", "/status/")
        except OSError:
            time.sleep(0.1)


def show_the_pace(port):
    print("The free plan allows 5 calls a minute, and 100 units in each billing month.\n")
    for _ in range(6):
        response, body = send(port, "GET", "/search/")
        print(f"GET /search/ -> {response.status}  X-RateLimit-Remaining: {response.headers['X-RateLimit-Remaining']}")
    print()
    for name, value in response.getheaders():
        if "RateLimit" in name or name == "Retry-After":
            print(f"{name}: {value}")
    print(f"\n{json.dumps(body)}")
    return response.status == 429


def show_usage(port):
    print("GET /usage/")
    for limit in send(port, "GET", "/usage/")[1]["limits"]:
        print("  {scope}: {used} of {limit} used ({rate})".format_map(limit))


def show_the_quota(port, server_output):
    print("\nThe refused call cost no quota.\n")
    show_usage(port)
    print("\nAn export costs 40 units. An upgrade in mid-cycle keeps what was used.\n")
    for path in "/export/", "/export/", "/export/", "/upgrade/", "/export/":
        response, body = send(port, "POST", path)
        print(f"POST {path}: {response.status} {body.get('title', '')}".rstrip())
        for subject in re.findall(r"^Subject: (.*)", server_output.read(), re.MULTILINE):
            print(f"  mail to the customer: {subject}")
    show_usage(port)


def show_the_books(port, env):
    print("\nA restart has flushed the server's cache. The pace is forgotten, but the quota is not refilled.\n")
    show_usage(port)
    for words in "grant --user customer 5000 --scope sustained --reference invoice-1042", "export":
        print(f"\n$ manage.py throttles {words}", flush=True)
        subprocess.run([*MANAGE, "throttles", *words.split()], env=env, check=True)


@contextmanager
def running(env, log):
    """Gives the server's port, and a file of what it prints."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    serve = [*MANAGE, "runserver", f"127.0.0.1:{port}", "--noreload"]
    with (
        log.open("w") as output,
        log.open() as printed,
        subprocess.Popen(serve, env=env, stdout=output, stderr=subprocess.DEVNULL) as server,
    ):
        try:
            wait_until_up(port)
            yield port, printed
        finally:
            server.terminate()


def main():
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "DJANGO_SETTINGS_MODULE": "config.settings", "DATABASE_PATH": f"{folder}/db.sqlite3"}
        env.pop("REDIS_URL", None)
        subprocess.run([*MANAGE, "migrate", "--verbosity=0"], env=env, check=True)
        subprocess.run([*MANAGE, "shell", "-c", SIGN_UP], env=env, check=True, stdout=subprocess.DEVNULL)
        with running(env, Path(folder, "output")) as (port, printed):
            refused = show_the_pace(port)
            show_the_quota(port, printed)
        with running(env, Path(folder, "output")) as (port, _):
            show_the_books(port, env)
        return refused


if __name__ == "__main__":
    sys.exit(0 if main() else "The sixth request should have been refused.")
