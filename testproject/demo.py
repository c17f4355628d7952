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


def main():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "DJANGO_SETTINGS_MODULE": "config.settings", "DATABASE_PATH": f"{folder}/db.sqlite3"}
        env.pop("REDIS_URL", None)
        subprocess.run([*MANAGE, "migrate", "--verbosity=0"], env=env, check=True)
        subprocess.run([*MANAGE, "shell", "-c", SIGN_UP], env=env, check=True, stdout=subprocess.DEVNULL)
        serve, log = [*MANAGE, "runserver", f"127.0.0.1:{port}", "--noreload"], Path(folder, "output")
        with (
            log.open("w") as output,
            log.open() as printed,
            subprocess.Popen(serve, env=env, stdout=output, stderr=subprocess.DEVNULL) as server,
        ):
            try:
                wait_until_up(port)
                refused = show_the_pace(port)
                show_the_quota(port, printed)
                return refused
            finally:
                server.terminate()


if __name__ == "__main__":
    sys.exit(0 if main() else "The sixth request should have been refused.")
