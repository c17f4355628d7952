"""What a client costs Redis, in bytes and in time, beside other libraries."""

import re
from functools import partial
from itertools import count, islice
from statistics import mean, median

import limits
import throttled

import drf_throttles

from .common import ALGORITHMS, arrival, in_rounds, project, spread, table, throttle, user

CLIENTS = 4_000
ROUNDS, CALLS = 40, 500
RATE = "1000/hour"


def used_memory(server):
    return int(server.info("memory")["used_memory"])


def spent(server):
    """Redis's microseconds so far: all its processor time, and its time in scripts."""
    info = server.info("all")
    in_scripts = re.search(r"usec=(\d+)", info["cmdstat_evalsha"])[1]
    return (float(info["used_cpu_sys"]) + float(info["used_cpu_user"])) * 1e6, int(in_scripts)


def hit(cls, pks):
    from rest_framework.views import APIView

    for pk in pks:
        assert cls().allow_request(*arrival(APIView, user(pk)))


def report():
    with project() as server:
        return f"{times(server)}\n\n{sizes(server)}"


def peers(server):
    """The library beside each algorithm, and its function of a client's key."""
    storage, item = limits.storage.storage_from_string(server.url), limits.parse(RATE)
    gcra = throttled.Throttled(using="gcra", quota=throttled.per_hour(1000), store=throttled.RedisStore(server.url))
    return {
        "sliding_log": ("limits", partial(limits.strategies.MovingWindowRateLimiter(storage).hit, item)),
        "sliding_window": ("limits", partial(limits.strategies.SlidingWindowCounterRateLimiter(storage).hit, item)),
        "fixed_window": ("limits", partial(limits.strategies.FixedWindowRateLimiter(storage).hit, item)),
        "gcra": ("throttled-py", gcra.limit),
    }


def paid_for(server, decide):
    """A case that gives what `spent` grows by in one decision, for clients that Redis has seen before."""
    keys = (str(number % CLIENTS) for number in count())
    for key in islice(keys, CLIENTS):
        decide(key)

    def case():
        before = spent(server)
        for key in islice(keys, CALLS):
            decide(key)
        return [(end - start) / CALLS for start, end in zip(before, spent(server), strict=True)]

    return case


def times(server):
    rows = []
    for algorithm, (library, theirs) in peers(server).items():
        server("FLUSHALL")
        ours = drf_throttles.Limiter(RATE, server.url, algorithm=algorithm, on_store_error="raise").hit
        found = in_rounds(ROUNDS, {"ours": paid_for(server, ours), "theirs": paid_for(server, theirs)})
        (cpu, script), (peer_cpu, peer_script) = (zip(*found[whose], strict=True) for whose in ("ours", "theirs"))
        ratio = spread([own / other for own, other in zip(cpu, peer_cpu, strict=True)], 2)
        own = f"{median(cpu):.1f} ({median(script):.1f})"
        other = f"{median(peer_cpu):.1f} ({median(peer_script):.1f})"
        rows.append([f"`{algorithm}`", own, f"`{library}`", other, ratio, f"{round(1e6 / median(cpu), -3):,.0f}"])
    head = ["Ours, µs (in the script)", "Beside", "Theirs, µs (in the script)", "Ours over theirs"]
    return table(["A decision", *head, "Decisions a second"], rows)


def sizes(server):
    rows = []
    for algorithm in ALGORITHMS:
        cls = throttle(drf_throttles.UserRateThrottle, rate="1000/day", algorithm=algorithm)
        hit(cls, ["warm"])
        server("FLUSHALL")
        before = used_memory(server)
        hit(cls, [*range(CLIENTS)] * 3)
        total = (used_memory(server) - before) / CLIENTS
        own = mean(server("MEMORY", "USAGE", key) for key in server("KEYS", "*")[:100])
        rows.append([f"`{algorithm}`", f"{own:.0f}", f"{total:.0f}"])
    for cost, label in (1, "per further hit"), (1000, "per further hit that costs 1,000"):
        server("FLUSHALL")
        hit(throttle(drf_throttles.UserRateThrottle, rate="100000000/day", cost=cost), [1] * 5_000)
        size = server("MEMORY", "USAGE", server("KEYS", "*")[0], "SAMPLES", 0)
        rows.append([f"`sliding_log`, {label}", f"{size / 5_000:.1f}", ""])
    return table(["In Redis", "Bytes, `MEMORY USAGE`", "Bytes, `used_memory`"], rows)
