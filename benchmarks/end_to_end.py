"""The test project's /status/ under wrk, with no throttle, DRF's and ours."""

import re
import subprocess
from contextlib import ExitStack
from statistics import median

from tests.servers import HOST, Project, program

from .common import table

ROUNDS, SECONDS = 3, 3
DRF, OURS = "rest_framework.throttling.AnonRateThrottle", "drf_throttles.AnonRateThrottle"
ROOMY, TIGHT = "100000/s", "1000/day"
THROTTLES = {
    "none": ([], ROOMY),
    f"DRF's, {ROOMY}": ([DRF], ROOMY),
    f"ours, {ROOMY}": ([OURS], ROOMY),
    f"DRF's, {TIGHT}": ([DRF], TIGHT),
    f"ours, {TIGHT}": ([OURS], TIGHT),
}


def wrk(project):
    """Requests a second, p99 in milliseconds, and how many were admitted."""
    url = f"http://{HOST}:{project.port}/status/"
    command = [program("wrk"), "-t1", "-c32", f"-d{SECONDS}s", "--timeout", "10s", "--latency", url]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    p99, unit = re.search(r"99%\s+([\d.]+)(\w+)", report).groups()
    refused = re.search(r"Non-2xx or 3xx responses: (\d+)", report)
    return (
        float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1]),
        float(p99) * {"us": 0.001, "ms": 1, "s": 1000}[unit],
        int(re.search(r"(\d+) requests in", report)[1]) - int(refused[1] if refused else 0),
    )


def run(server, write):
    rows = []
    cache = {"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": server.url}}
    for label, shape in ("gunicorn, 4 workers x 8 threads", {}), ("uvicorn, 2 workers", {"asgi": True, "workers": 2}):
        with ExitStack() as stack:
            projects = {}
            for name, (classes, rate) in THROTTLES.items():
                config = {"DEFAULT_THROTTLE_CLASSES": classes, "DEFAULT_THROTTLE_RATES": {"anon": rate}}
                settings = {
                    "REST_FRAMEWORK": config,
                    "CACHES": cache,
                    "MIDDLEWARE": [],
                    "DRF_THROTTLES": {"HEADERS": ["x-ratelimit"]},
                }
                projects[name] = stack.enter_context(Project(**shape, **settings))
            results = {name: [] for name in projects}
            for _ in range(1 + ROUNDS):  # the first warms up
                for name, project in projects.items():
                    server("FLUSHALL")
                    results[name].append(wrk(project))
        for name, runs in results.items():
            rate, p99, admitted = map(median, zip(*runs[1:], strict=True))
            rows.append([label, name, f"{rate:,.0f}", f"{p99:.0f}", f"{admitted:,}" if TIGHT in name else ""])
    return table(["Server", "Throttle", "Requests a second", "p99, ms", "Admitted"], rows)
