"""What the console adds to a request, with no overrides and with 100,000, and how soon a change is known."""

import random
import subprocess
import sys
import tempfile
import time
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from statistics import mean, median

import django
from django.conf import settings
from django.core.management import call_command

from .common import LOCMEM, added, in_rounds, serve, spread, table, throttle, user, view_with

OVERRIDES, CLIENTS, ROUNDS, REQUESTS, CHANGES = 100_000, 50_000, 31, 200, 5
OWN = "A user, with the class's own identity"
RATES = {"user": "10000/day"}
METHOD = f"""\
One `UserRateThrottle` on LocMemCache serves {CLIENTS:,} clients, in {ROUNDS} rounds of {REQUESTS} requests. Of the
{OVERRIDES:,} overrides, a tenth are IPv4 and IPv6 networks of mixed sizes, and the rest are users, addresses and
digests in equal parts. They are in SQLite. Only the last row's clients have one. The table gives the processor time
of the whole `view(request)`, less that of the same view with no throttle in the same round."""
# Another process, so that only polling can tell this one.
CHANGER = """
import sys, time
from benchmarks import console
console.set_up(sys.argv[1])
from drf_throttles.console import overrides
for address in sys.stdin:
    overrides.block(address.strip())
    print(time.time(), flush=True)
"""


def set_up(database):
    settings.configure(
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "drf_throttles.console"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database}},
        CACHES={"default": LOCMEM},
        REST_FRAMEWORK={"NUM_PROXIES": 1, "DEFAULT_THROTTLE_RATES": RATES},
        USE_TZ=True,
    )
    django.setup()


def ipv4(chance, odd=0):
    """Overrides and clients share each /16 and each /40, where one bit keeps them apart."""
    return IPv4Address(100 << 24 | chance.getrandbits(24) & ~(1 << 15) | odd << 15)


def ipv6(chance, odd=0):
    return IPv6Address(0x20010DB8 << 96 | chance.getrandbits(96) & ~(1 << 87) | odd << 87)


def fill():
    from drf_throttles.console.models import Override
    from drf_throttles.console.targets import network_target

    chance, targets = random.Random(0), set()
    while len(targets) < OVERRIDES // 10:
        text = chance.choice(
            [f"{ipv4(chance, 1)}/{chance.randint(17, 31)}", f"{ipv6(chance, 1)}/{chance.randint(41, 64)}"]
        )
        targets.add(("network", network_target(text).text))
    targets.update(("user", str(CLIENTS + number)) for number in range(OVERRIDES * 3 // 10))
    targets.update(("identity", f"{number:016x}") for number in range(OVERRIDES * 3 // 10))
    while len(targets) < OVERRIDES:
        targets.add(("network", str(ipv4(chance, 1))))
    rate = {"scope": "user", "action": "rate", "rate": "20000/day"}
    Override.objects.bulk_create(Override(kind=kind, target=target, **rate) for kind, target in targets)


def visitors():
    """For each row, a function that picks an address and a user, and the limit that they should get."""
    from django.contrib.auth.models import AnonymousUser

    chance = random.Random(1)
    near, far = ([str(pick(chance)) for _ in range(CLIENTS)] for pick in (ipv4, ipv6))
    return {
        "Anonymous, IPv4": (lambda: (chance.choice(near), AnonymousUser()), 10000),
        "Anonymous, IPv6": (lambda: (chance.choice(far), AnonymousUser()), 10000),
        "A user": (lambda: (chance.choice(near), user(chance.randrange(CLIENTS))), 10000),
        OWN: (lambda: (chance.choice(near), user(chance.randrange(CLIENTS))), 10000),
        "A user with a rate": (lambda: (chance.choice(near), user(CLIENTS + chance.randrange(25_000))), 20000),
    }


def throttled_view(console, by_key):
    from drf_throttles import UserRateThrottle

    own = {"get_identity": lambda self, request, view: f"key-{request.user.pk}"} if by_key else {}
    view = view_with(throttle(UserRateThrottle, **own))
    app = django.apps.apps.get_app_config("drf_throttles_console")
    app.throttles_console = lambda: console
    serve(view, user(0))  # a class asks for the console at its first request only, so each keeps its own
    return view


def case(view, pick, limit):
    """A function that gives the mean microseconds of one round."""

    def one_request():
        address, who = pick()
        response, took = serve(view, who, time.thread_time, HTTP_X_FORWARDED_FOR=address)
        assert response.get("X-RateLimit-Limit") == (limit and str(limit))
        return took

    def one_round():
        for _ in range(REQUESTS // 5):
            one_request()
        return mean(one_request() for _ in range(REQUESTS))

    return one_round


def delays(console, database):
    """Seconds from another process's commit until this one knows, and milliseconds of work to read one change."""
    from drf_throttles.console import overrides

    chance, waits, work, index = random.Random(2), [], [], console.mirror.index
    command = [sys.executable, "-c", CHANGER, database]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as changer:
        for number in range(CHANGES):
            time.sleep(chance.random() * 0.3)
            print(address := f"192.0.2.{number}", file=changer.stdin, flush=True)
            committed = float(changer.stdout.readline())
            while not index.around(address):  # never, if the index were replaced by a reload
                assert time.time() < committed + 30
                time.sleep(0.002)
            waits.append(time.time() - committed)
            start = time.perf_counter()
            overrides.lift(address)  # returns once this process has read the change
            work.append((time.perf_counter() - start) * 1000)
            assert not index.around(address)
    return max(waits), median(work)


def report():
    with tempfile.TemporaryDirectory() as folder:
        set_up(database := str(Path(folder, "db.sqlite3")))
        call_command("migrate", verbosity=0)
        from drf_throttles.console.live import LiveConsole, console
        from drf_throttles.console.mirror import Mirror

        empty = LiveConsole()
        empty.mirror.refresh = lambda: None  # it must not find the other's overrides
        fill()
        start = time.perf_counter()
        Mirror().refresh()
        load = time.perf_counter() - start
        console.catch_up()

        rows, cases = visitors(), {}
        for row, (pick, limit) in rows.items():
            cases[row, "bare"] = case(view_with(), pick, None)
            for name, each in ("off", None), ("none", empty), ("full", console):
                cases[row, name] = case(throttled_view(each, row == OWN), pick, limit if each is console else 10000)
        times = in_rounds(ROUNDS, cases)
        wait, work = delays(console, database)
        console.tally.take(), empty.tally.take()  # or they would be shared at exit, with the database gone

    lines = []
    for row in rows:
        off, none, full = (added(times[row, name], times[row, "bare"]) for name in ("off", "none", "full"))
        lines.append([row, *(f"{median(each):.1f}" for each in (off, none, full)), spread(added(full, none))])
    head = ["Client", "No console, µs", "No overrides, µs", f"{OVERRIDES:,} overrides, µs", "The overrides add, µs"]
    after = (
        f"A new process reads them all in {load:.1f} s. After that it reads only what changes: lifting one override "
        f"and reading that back took {work:.0f} ms. Of {CHANGES} changes made by another process, the slowest was "
        f"known after {wait:.1f} s."
    )
    return f"{METHOD}\n\n{table(head, lines)}\n\n{after}"
