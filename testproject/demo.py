"""Start the project on a spare port, and call it until it refuses."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MANAGE = [sys.executable, str(Path(__file__).with_name("manage.py"))]


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response, response.read().decode()
    finally:
        connection.close()


def show(port):
    for _ in range(300):
        try:
            get(port, "/status/")
            break
        except OSError:
            time.sleep(0.1)
    print("The free plan allows 5/min and 100/day.\n")
    for _ in range(6):
        response, body = get(port, "/search/")
        print(f"GET /search/ -> {response.status}  X-RateLimit-Remaining: {response.headers['X-RateLimit-Remaining']}")
    print()
    for name, value in response.getheaders():
        if "RateLimit" in name or name == "Retry-After":
            print(f"{name}: {value}")
    print(f"\n{body}")
    return response.status == 429


def main():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "DJANGO_SETTINGS_MODULE": "config.settings", "DATABASE_PATH": f"{folder}/db.sqlite3"}
        env.pop("REDIS_URL", None)
        subprocess.run([*MANAGE, "migrate", "--verbosity=0"], env=env, check=True)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*MANAGE, "runserver", f"127.0.0.1:{port}", "--noreload"], env=env, **quiet) as server:
            try:
                return show(port)
            finally:
                server.terminate()


if __name__ == "__main__":
    sys.exit(0 if main() else "The last request should have been refused.")
