"""What a client costs Redis, in bytes and in time."""

import re
from statistics import mean

import drf_throttles

from .common import ALGORITHMS, arrival, project, table, throttle, user

CLIENTS = 8_000


def used_memory(server):
    return int(server.info("memory")["used_memory"])


def cpu_seconds(server):
    info = server.info("cpu")
    return float(info["used_cpu_sys"]) + float(info["used_cpu_user"])


def hit(cls, pks):
    from rest_framework.views import APIView

    for pk in pks:
        assert cls().allow_request(*arrival(APIView, user(pk)))


def report():
    with project() as server:
        return measure(server)


def measure(server):
    rows = []
    for algorithm in ALGORITHMS:
        cls = throttle(drf_throttles.UserRateThrottle, rate="1000/day", algorithm=algorithm)
        hit(cls, ["warm"])
        server("FLUSHALL")
        before = used_memory(server)
        hit(cls, range(CLIENTS))
        server("CONFIG", "RESETSTAT")
        started = cpu_seconds(server)
        hit(cls, [*range(CLIENTS)] * 2)
        cpu = (cpu_seconds(server) - started) / (2 * CLIENTS)
        script = re.search(r"usec_per_call=([\d.]+)", server.info("commandstats")["cmdstat_evalsha"])[1]
        total = (used_memory(server) - before) / CLIENTS
        own = mean(server("MEMORY", "USAGE", key) for key in server("KEYS", "*")[:100])
        rows.append([f"`{algorithm}`", f"{own:.0f}", f"{total:.0f}", script, f"{round(1 / cpu, -3):,.0f}"])
    for cost, label in (1, "per further hit"), (1000, "per further hit that costs 1,000"):
        server("FLUSHALL")
        hit(throttle(drf_throttles.UserRateThrottle, rate="100000000/day", cost=cost), [1] * 5_000)
        size = server("MEMORY", "USAGE", server("KEYS", "*")[0], "SAMPLES", 0)
        rows.append([f"`sliding_log`, {label}", f"{size / 5_000:.1f}", "", "", ""])
    return table(
        ["In Redis", "Bytes, `MEMORY USAGE`", "Bytes, `used_memory`", "Script, µs", "Decisions a second"], rows
    )
