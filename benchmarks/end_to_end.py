"""The example project's /status/ under wrk, on gunicorn and uvicorn, with no throttle, DRF's and ours."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from tests.servers import HOST, Project, Redis, program

from .common import in_rounds, redis_cache, table
from .everyday import CLIENTS, REGULARS, SHARE_OF_REGULARS

ROUNDS, SECONDS, CONNECTIONS = 5, 1, 32
# Given more workers, uvicorn often hands one of them all of wrk's connections, and luck decides the row.
SERVERS = {"gunicorn": {"workers": 4, "threads": 8}, "uvicorn": {"workers": 1, "asgi": True}}
THROTTLES = {
    "none": [],
    "DRF": ["rest_framework.throttling.AnonRateThrottle"],
    "ours": ["drf_throttles.AnonRateThrottle"],
}


class Traffic(NamedTuple):
    label: str
    rate: str
    many_clients: bool = False


EVERYDAY = Traffic("Everyday", "100/day", many_clients=True)
BUSY = Traffic("One client, never refused", "100000/s")
FLOOD = Traffic("One client, at 100/day", "100/day")
CASES = [(EVERYDAY, "none"), *((traffic, name) for traffic in (EVERYDAY, BUSY, FLOOD) for name in ("DRF", "ours"))]


class Run(NamedTuple):
    per_second: float
    cpu_us: float  # the server's, for each request
    p99_ms: float


def serving(shape, cache, name, rate):
    return Project(
        **shape,
        REST_FRAMEWORK={
            "DEFAULT_THROTTLE_CLASSES": THROTTLES[name],
            "DEFAULT_THROTTLE_RATES": {"anon": rate},
            "NUM_PROXIES": 1,
        },
        CACHES={"default": {**cache, "KEY_PREFIX": f"{name}-{rate}"}},
        MIDDLEWARE=[],
        # No fallback may answer in Redis's place.
        DRF_THROTTLES={"HEADERS": ["x-ratelimit"], "ON_STORE_ERROR": "raise", "STORE_TIMEOUT": 10},
    )


def cpu_seconds(project):
    parent = psutil.Process(project.process.pid)
    times = [process.cpu_times() for process in (parent, *parent.children())]
    return sum(each.user + each.system for each in times)


def wrk(project, traffic, seeds):
    command = [program("wrk"), "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", "--timeout", "10s", "--latency"]
    command.append(f"http://{HOST}:{project.port}/status/")
    if traffic.many_clients:
        script = Path(__file__).with_name("visitors.lua")
        command += ["-s", script, "--", *map(str, [next(seeds), CLIENTS, REGULARS, SHARE_OF_REGULARS])]
    before = cpu_seconds(project)
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    cpu = cpu_seconds(project) - before
    p99, unit = re.search(r"99%\s+([\d.]+)(\w+)", output).groups()
    answered = int(re.search(r"(\d+) requests in", output)[1])
    assert traffic is FLOOD or "Non-2xx" not in output, output + project.log
    return Run(
        per_second=float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1]),
        p99_ms=float(p99) * {"us": 0.001, "ms": 1, "s": 1000}[unit],
        cpu_us=cpu / max(answered, 1) * 1e6,
    )


def admitted(project):
    """Of a new client's 1,000 requests. wrk would miss the answers still on their way when it stops."""

    def status(_):
        with closing(HTTPConnection(HOST, project.port, timeout=30)) as connection:
            connection.request("GET", "/status/", headers={"X-Forwarded-For": "203.0.113.9"})
            response = connection.getresponse()
            response.read()
            return response.status

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        return list(pool.map(status, range(1000))).count(200)


def rows_of(server):
    with ExitStack() as stack:
        cache, projects, cases = redis_cache(stack.enter_context(Redis())), {}, {}
        for traffic, name in CASES:
            setup = name, traffic.rate
            if setup not in projects:
                projects[setup] = stack.enter_context(serving(SERVERS[server], cache, *setup))
            cases[traffic, name] = partial(wrk, projects[setup], traffic, count(1))
        in_rounds(1, cases)  # to warm up
        for (traffic, name), runs in in_rounds(ROUNDS, cases).items():
            project = projects[name, traffic.rate]
            figures = [f"{median(values):,.0f}" for values in zip(*runs, strict=True)]
            passed = f"{admitted(project):,}" if traffic is FLOOD else ""
            assert "Traceback" not in project.log, project.log
            yield [server, traffic.label, name, *figures, passed]


def report():
    head = ["Server", "Traffic", "Throttle", "Requests a second", "CPU, µs", "p99, ms", "Admitted of 1,000"]
    return table(head, [row for server in SERVERS for row in rows_of(server)])
