"""The example project's /status/ under wrk, on gunicorn and uvicorn, with no throttle, DRF's and ours."""

import re
import subprocess
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from tests.servers import HOST, Project, Redis, program

from .common import in_rounds, redis_cache, table
from .everyday import CLIENTS, REGULARS, SHARE_OF_REGULARS

ROUNDS, SECONDS = 5, 1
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
    p99_ms: float
    cpu_us: float  # the server's, for each request
    admitted: int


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
    command = [program("wrk"), "-t1", "-c32", f"-d{SECONDS}s", "--timeout", "10s", "--latency"]
    command.append(f"http://{HOST}:{project.port}/status/")
    if traffic.many_clients:
        script = Path(__file__).with_name("visitors.lua")
        command += ["-s", script, "--", *map(str, [next(seeds), CLIENTS, REGULARS, SHARE_OF_REGULARS])]
    before = cpu_seconds(project)
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    cpu = cpu_seconds(project) - before
    p99, unit = re.search(r"99%\s+([\d.]+)(\w+)", output).groups()
    answered = int(re.search(r"(\d+) requests in", output)[1])
    refused = re.search(r"Non-2xx or 3xx responses: (\d+)", output)
    assert traffic is FLOOD or not refused, output + project.log
    return Run(
        per_second=float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1]),
        p99_ms=float(p99) * {"us": 0.001, "ms": 1, "s": 1000}[unit],
        cpu_us=cpu / max(answered, 1) * 1e6,
        admitted=answered - int(refused[1] if refused else 0),
    )


def measure(shape):
    """The runs of each case. The first only warms the server up."""
    with ExitStack() as stack:
        cache, projects, cases = redis_cache(stack.enter_context(Redis())), {}, {}
        for traffic, name in CASES:
            setup = name, traffic.rate
            if setup not in projects:
                projects[setup] = stack.enter_context(serving(shape, cache, *setup))
            cases[traffic, name] = partial(wrk, projects[setup], traffic, count(1))
        runs = in_rounds(1 + ROUNDS, cases)
        for project in projects.values():
            assert "Traceback" not in project.log, project.log
        return runs


def report():
    rows = []
    for server, shape in SERVERS.items():
        for (traffic, name), runs in measure(shape).items():
            typical = Run(*map(median, zip(*runs[1:], strict=True)))
            figures = [f"{figure:,.0f}" for figure in (typical.per_second, typical.cpu_us, typical.p99_ms)]
            admitted = f"{sum(run.admitted for run in runs):,}" if traffic is FLOOD else "all"
            rows.append([server, traffic.label, name, *figures, admitted])
    return table(["Server", "Traffic", "Throttle", "Requests a second", "CPU, µs", "p99, ms", "Admitted"], rows)
