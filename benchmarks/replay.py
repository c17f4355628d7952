"""How fast a log is replayed, and in how much memory: python -m benchmarks.replay [--lines N ...]"""

import argparse
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import apachelogs

from .common import table

SIZES = (1_000_000, 2_000_000)
CLIENTS = 20_000
PER_SECOND = 100
PARSED = 100_000  # lines given to apachelogs, whose pace does not depend on their number
AGENTS = [
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "shop-app/2.1 (iPhone; iOS 19.0)",
    "python-requests/2.32.3",
]
METHOD = f"""\
A made-up log of {PER_SECOND} requests a second, from a few busy clients and many quiet ones, with one line in fifty up
to two minutes late. The replay's figures are for the whole command, from Python's start to the printed table;
apachelogs {version("apachelogs")} only parses. Both are in processor time, on one core."""
# Run by a process of its own: a child's peak memory starts from that of its parent.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""


def combined_lines(count):
    """A few busy clients and many quiet ones, with one line in fifty up to two minutes late."""
    chance = random.Random(17)
    networks = ["192.0.2", "198.51.100", "203.0.113"]
    clients = [f"{network}.{host}" for host in range(1, 255) for network in networks]
    clients += [f"2001:db8:{index:x}::1" for index in range(CLIENTS - len(clients))]
    weights = list(itertools.accumulate(1 / rank for rank in range(1, CLIENTS + 1)))
    stamps = [
        time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_772_323_200 + second))
        for second in range(count // PER_SECOND + 121)
    ]
    for index in range(count):
        (client,) = chance.choices(clients, cum_weights=weights)
        stamp = stamps[index // PER_SECOND + 120 - (0 if index % 50 else chance.randrange(120))]
        request = f"GET /api/items/{index % 9973}/?page={index % 7} HTTP/1.1"
        yield f'{client} - - [{stamp}] "{request}" 200 {index % 4001} "-" "{AGENTS[index % 3]}"\n'


def apachelogs_pace(path):
    parser = apachelogs.LogParser(apachelogs.COMBINED)
    with path.open() as log:
        start = time.process_time()
        count = sum(1 for _ in parser.parse_lines(itertools.islice(log, PARSED)))
        return count / (time.process_time() - start)


def replayed(path):
    """Seconds of processor time and peak megabytes, for the whole command from its start."""
    command = [sys.executable, "-m", "drf_throttles", "replay", os.fspath(path), "--rate", "60/min"]
    done = subprocess.run([sys.executable, "-c", MEASURE, *command], check=True, stdout=subprocess.PIPE)
    return map(float, done.stdout.split())


def report(sizes=SIZES) -> str:
    rows, baseline = [], None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "access.log")
        for size in sizes:
            with path.open("w") as log:
                log.writelines(combined_lines(size))
            if baseline is None:
                baseline = apachelogs_pace(path)
                rows.append(["apachelogs, parsing only", f"{min(size, PARSED):,}", f"{baseline:,.0f}", "1.0", ""])
            seconds, megabytes = replayed(path)
            pace = size / seconds
            rows.append(
                ["`replay --rate 60/min`", f"{size:,}", f"{pace:,.0f}", f"{pace / baseline:.1f}", f"{megabytes:.0f} MB"]
            )
    head = [f"Combined format, {CLIENTS:,} clients", "Lines", "Lines a second", "Ratio", "Peak memory"]
    return f"{METHOD}\n\n{table(head, rows)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, nargs="+", default=SIZES, help="10000000 needs 1.6 GB of disk")
    print(report(parser.parse_args().lines))
