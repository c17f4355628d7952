"""Whether a decision slows as state grows, and the longest pause when it all expires."""

import gc
import random
import time
import tracemalloc
from statistics import median

from drf_throttles import Limiter
from tests.helpers import FakeClock

from .common import ALGORITHMS, table, timed

RATE = "10000000/day"
ROUNDS = 31


def by_hits(url):
    limiter = Limiter(RATE, url)
    timed(limiter.hit, [("long",)] * 100_000)
    few, many = [], []
    for turn in range(ROUNDS):
        keys = [(f"{turn}-{index}",) for index in range(20)]
        timed(limiter.hit, keys * 5)
        few.append(timed(limiter.hit, keys * 10))
        many.append(timed(limiter.hit, [("long",)] * 200))
    return median(few), median(many)


def by_clients(url):
    # Another database, so that the small case has a table of its own.
    limiters = {1000: Limiter(RATE, url and url.rpartition("/")[0] + "/1"), 1_000_000: Limiter(RATE, url)}
    chance, times = random.Random(0), {clients: [] for clients in limiters}
    for clients, limiter in limiters.items():
        for key in range(clients):
            limiter.hit(key)
    for _ in range(ROUNDS):
        for clients, limiter in limiters.items():
            times[clients].append(timed(limiter.hit, [(chance.randrange(clients),) for _ in range(1000)]))
    return map(median, times.values())


def slowest(limiter, keys):
    """In milliseconds."""
    worst = 0
    for key in keys:
        start = time.perf_counter()
        limiter.hit(key)
        worst = max(worst, time.perf_counter() - start)
    return f"{worst * 1000:.2f}"


def pauses(server):
    clock = FakeClock()
    rows = []
    for place, url in ("memory", None), ("Redis", server.url):
        limiter = Limiter(RATE, url, clock=clock)
        for _ in range(100_000):
            limiter.hit()
            clock.now += 0.001
        clock.now += 86400 - 0.5
        rows.append([f"99,500 of one client's 100,000 hits expire, in {place}", slowest(limiter, [None] * 100)])
    limiter = Limiter(RATE, clock=clock)
    rows.append(["Memory fills to 1,000,000 clients", slowest(limiter, range(1_000_000))])
    clock.now += 2 * 86400
    rows.append(["They all expire, and are freed", slowest(limiter, [None] * 100_000)])
    assert len(limiter._backend) == 1
    server("FLUSHALL")
    limiter = Limiter(RATE, server.url)
    for key in range(200_000):
        limiter.hit(key)
    due = int(time.time() + 3) * 1000
    server("EVAL", "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('PEXPIREAT', key, ARGV[1]) end", 0, due)
    until_freed = iter(lambda: time.time() < due / 1000 + 3, False)
    rows.append(["200,000 clients' keys expire in one millisecond, in Redis", slowest(limiter, until_freed)])
    return table(["Event", "Slowest call, ms"], rows)


def memory_bytes(algorithm, clients, hits):
    limiter = Limiter(RATE, algorithm=algorithm, clock=FakeClock())  # stopped, so that no bucket refills
    tracemalloc.start()
    for _ in range(hits):
        for key in range(clients):
            limiter.hit(key)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return size / clients


def run(server, write):
    gc.collect()
    rows = []
    for place, url in ("memory", None), ("Redis", server.url):
        for what, measure in ("10 to 100,000 hits in the window", by_hits), ("1,000 to 1,000,000 clients", by_clients):
            small, large = measure(url)
            rows.append([f"{what}, in {place}", f"{small:.2f}", f"{large:.2f}", f"{large / small:.2f}x"])
            server("FLUSHALL")
    sizes = [[f"`{name}`", f"{memory_bytes(name, 20_000, 3):.0f}"] for name in ALGORITHMS]
    sizes.append(["`sliding_log`, per further hit", f"{memory_bytes('sliding_log', 20, 10_000) / 10_000:.1f}"])
    growth = table(["Growth", "Small, µs", "Large, µs", "Ratio"], rows)
    return "\n\n".join([growth, pauses(server), table(["In memory", "Bytes per client"], sizes)])
