"""What a client costs Redis, in bytes and in time."""

from statistics import mean

from .common import ALGORITHMS, table
from .peers import fresh, ours, throttle

CLIENTS = 30_000


def used_memory(server):
    return int(server.info("memory")["used_memory"])


def cpu_seconds(server):
    info = server.info("cpu")
    return float(info["used_cpu_sys"]) + float(info["used_cpu_user"])


def hit(cls, pks):
    request, view = fresh(0)
    del view.headers
    for pk in pks:
        request.user.pk = pk
        assert cls().allow_request(request, view)


def run(server, write):
    rows = []
    for algorithm in ALGORITHMS:
        cls = throttle(ours.UserRateThrottle, rate="1000/day", algorithm=algorithm)
        hit(cls, ["warm"])
        server("FLUSHALL")
        before = used_memory(server)
        hit(cls, range(CLIENTS))
        server("CONFIG", "RESETSTAT")
        started = cpu_seconds(server)
        hit(cls, [*range(CLIENTS)] * 2)
        cpu = (cpu_seconds(server) - started) / (2 * CLIENTS)
        script = server.info("commandstats")["cmdstat_evalsha"].split(",")[2].partition("=")[2]
        total = (used_memory(server) - before) / CLIENTS
        own = mean(server("MEMORY", "USAGE", key) for key in server("KEYS", "*")[:100])
        rows.append([f"`{algorithm}`", f"{own:.0f}", f"{total:.0f}", script, f"{round(1 / cpu, -3):,.0f}"])
    for cost, label in (1, "per further hit"), (1000, "per further hit that costs 1,000"):
        server("FLUSHALL")
        hit(throttle(ours.UserRateThrottle, rate="100000000/day", cost=cost), [1] * 20_000)
        size = server("MEMORY", "USAGE", server("KEYS", "*")[0], "SAMPLES", 0)
        rows.append([f"`sliding_log`, {label}", f"{size / 20_000:.1f}", "", "", ""])
    return table(
        ["In Redis", "Bytes, `MEMORY USAGE`", "Bytes, `used_memory`", "Script, µs", "Decisions a second"], rows
    )
