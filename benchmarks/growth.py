"""Whether a decision slows as state grows, and the longest pause when it all expires."""

import random
import sys
import time
import tracemalloc
from statistics import median

from drf_throttles import Limiter
from tests.servers import Redis

from .common import ALGORITHMS, table, timed

RATE, DAY = "10000000/day", 86400
ROUNDS = 31

# Making a million clients one call at a time would take Redis minutes.
COPY_A_KEY = """
local key = redis.call('RANDOMKEY')
for number = 1, ARGV[1] do redis.call('COPY', key, 'copy:' .. number) end
"""
EXPIRE_ALL = "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('PEXPIREAT', key, ARGV[1]) end"


class StoppedClock:
    now = 1_800_000_000

    def __call__(self):
        return self.now


def limiter_on(url=None, **options):
    """Patient, and with no fallback that could answer in Redis's place."""
    return Limiter(RATE, url, on_store_error="raise", store_timeout=30, **options)


def slowest(limiter, keys):
    """In milliseconds."""
    worst = 0
    for key in keys:
        start = time.perf_counter()
        limiter.hit(key)
        worst = max(worst, time.perf_counter() - start)
    return worst * 1000


def by_hits(url=None):
    """The time of a call with 10 and with 100,000 hits in the window, and the slowest call once most expire."""
    clock = StoppedClock()
    limiter = limiter_on(url, clock=clock)
    for _ in range(100_000):
        limiter.hit("long")
        clock.now += 0.001
    few, many = [], []
    for turn in range(ROUNDS):
        keys = [(f"{turn}-{index}",) for index in range(20)]
        timed(limiter.hit, keys * 5)
        few.append(timed(limiter.hit, keys * 10))
        many.append(timed(limiter.hit, [("long",)] * 200))
    clock.now += DAY - 0.5
    return median(few), median(many), slowest(limiter, ["long"] * 100)


def by_clients(small, large, clients):
    """The time of a call for one of the 1,000 clients of `small`, and for one of the `clients` of `large`."""
    chance, few, many = random.Random(0), [], []
    timed(small.hit, [(key,) for key in range(1000)])
    for _ in range(ROUNDS):
        few.append(timed(small.hit, [(chance.randrange(1000),) for _ in range(500)]))
        many.append(timed(large.hit, [(chance.randrange(clients),) for _ in range(500)]))
    return median(few), median(many)


def crowd_in_memory():
    """The two times of `by_clients`, then the slowest call while filling and while freeing."""
    clock = StoppedClock()
    limiter, empty = limiter_on(clock=clock), sys.getallocatedblocks()
    filling = slowest(limiter, range(1_000_000))
    times = by_clients(limiter_on(clock=clock), limiter, 1_000_000)
    nearly_empty = empty + (sys.getallocatedblocks() - empty) // 100
    clock.now += 2 * DAY
    freeing = 0
    for _ in range(10):
        freeing = max(freeing, slowest(limiter, [None] * 100_000))
        if sys.getallocatedblocks() < nearly_empty:
            return *times, filling, freeing
    raise AssertionError("A million calls did not free the expired counters.")


def crowd_in_redis(server):
    """The two times of `by_clients`, then the slowest call while 200,000 keys expire."""
    server("FLUSHALL")
    limiter = limiter_on(server.url)
    timed(limiter.hit, [(key,) for key in range(20_000)])
    server("EVAL", COPY_A_KEY, 0, 980_000)
    # Another database has a table of its own.
    times = by_clients(limiter_on(server.url.rpartition("/")[0] + "/1"), limiter, 20_000)
    server("FLUSHALL")
    limiter.hit()
    server("EVAL", COPY_A_KEY, 0, 200_000)
    due = int(time.time()) + 3
    server("EVAL", EXPIRE_ALL, 0, due * 1000)
    return *times, slowest(limiter, iter(lambda: time.time() < due + 2, False))


def memory_bytes(algorithm, clients, hits):
    limiter = limiter_on(algorithm=algorithm, clock=StoppedClock())  # so that no bucket refills
    tracemalloc.start()
    for _ in range(hits):
        for key in range(clients):
            limiter.hit(key)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return size / clients


def report():
    growth, pauses = {}, {}
    hits, clients = "10 to 100,000 hits in the window", "1,000 to 1,000,000 clients"
    expiry = "99,500 of one client's hits expire at once"
    *growth[f"{hits}, in memory"], pauses[f"{expiry}, in memory"] = by_hits()
    *growth[f"{clients}, in memory"], filling, freeing = crowd_in_memory()
    pauses |= {"Memory fills to 1,000,000 clients": filling, "They all expire, and are freed": freeing}
    with Redis() as server:
        *growth[f"{hits}, in Redis"], pauses[f"{expiry}, in Redis"] = by_hits(server.url)
        *growth[f"{clients}, in Redis"], lapsing = crowd_in_redis(server)
    pauses["200,000 clients' keys expire in one millisecond, in Redis"] = lapsing

    times = [[what, f"{small:.2f}", f"{large:.2f}", f"{large / small:.2f}"] for what, (small, large) in growth.items()]
    sizes = [[f"`{name}`", f"{memory_bytes(name, 20_000, 3):.0f}"] for name in ALGORITHMS]
    sizes.append(["`sliding_log`, per further hit", f"{memory_bytes('sliding_log', 10, 10_000) / 10_000:.1f}"])
    tables = [
        table(["Growth", "Small, µs", "Large, µs", "Ratio"], times),
        table(["Event", "Slowest call, ms"], [[event, f"{pause:.2f}"] for event, pause in pauses.items()]),
        table(["In memory", "Bytes per client"], sizes),
    ]
    return "\n\n".join(tables)
