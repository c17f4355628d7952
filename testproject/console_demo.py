"""Start the project on a spare loopback port, keep sending it traffic, and print how to log in to the console."""

import http.client
import itertools
import os
import random
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress

from demo import MANAGE

SEED = """
import os
from api.models import Subscription
from django.contrib.auth.models import User
from rest_framework.authtoken.models import Token
User.objects.create_superuser("admin", password=os.environ["DEMO_PASSWORD"])
for name in "free-customer", "pro-customer":
    user = User.objects.create_user(name)
    Subscription.objects.create(user=user, plan="pro" if name.startswith("pro") else "free")
    Token.objects.create(user=user, key=name)
"""


def next_request(chance):
    """Two customers, a scraper that comes and goes, and passers-by. The addresses are only text in a header."""
    roll, path = chance.random(), chance.choice(["/status/", "/contacts/", "/search/"])
    if roll < 0.3:
        return path, {"Authorization": f"Token {'pro' if roll < 0.22 else 'free'}-customer"}
    if roll < 0.6 and time.time() // 60 % 7 < 5:
        return "/status/", {"X-Forwarded-For": "203.0.113.7"}
    return path, {"X-Forwarded-For": f"198.51.100.{chance.randrange(1, 255)}"}


def send(port, path, headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        connection.request("GET", path, headers=headers)
        connection.getresponse().read()


def keep_busy(server, port, password):
    chance, sent = random.Random(), itertools.count()
    while server.poll() is None:
        with suppress(OSError):  # it is still starting
            send(port, *next_request(chance))
            if (count := next(sent)) == 0:
                print(f"The console is at http://127.0.0.1:{port}/admin/drf_throttles_console/figures/")
                print(f"Log in as admin, with the password {password}")
                print("Figures arrive every 10 seconds. Ctrl-C stops the project and deletes its data.", flush=True)
            if count < 500:
                continue
        time.sleep(chance.uniform(0.02, 0.4))
    sys.exit("The project stopped.")


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port, password = spare.getsockname()[1], secrets.token_urlsafe(9)
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "DJANGO_SETTINGS_MODULE": "config.settings", "DATABASE_PATH": f"{folder}/db.sqlite3"}
        env.update(NUM_PROXIES="1", DEMO_PASSWORD=password)
        env.pop("REDIS_URL", None)
        subprocess.run([*MANAGE, "migrate", "--verbosity=0"], env=env, check=True)
        subprocess.run([*MANAGE, "shell", "--verbosity=0", "-c", SEED], env=env, check=True)
        command = [*MANAGE, "runserver", f"127.0.0.1:{port}", "--noreload", "--insecure"]
        with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
            try:
                keep_busy(server, port, password)
            finally:
                server.terminate()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
