"""Run the benchmarks: python -m benchmarks [--write] [part ...]"""

import argparse
import os
import platform
import re
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import django
from django.conf import settings

from tests.servers import ROOT, Redis

PARTS = ["peers", "growth", "redis_cost", "end_to_end"]
PAGE = ROOT / "docs/performance.md"
PACKAGES = ["Django", "djangorestframework", "redis", "hiredis", "django-redis", "limits", "throttled-py"]


def machine(server):
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    packages = ", ".join(f"{name} {version(name)}" for name in [*PACKAGES, "django-ratelimit"])
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {platform.system()}, "
        f"Python {platform.python_version()}, Redis {server.info('server')['redis_version']} on loopback; {packages}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the figures and the chart in docs/")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    arguments = parser.parse_args()
    with Redis() as server:
        settings.configure(
            INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
            CACHES={
                "default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": server.url},
                "locmem": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"},
            },
            REST_FRAMEWORK={"DEFAULT_THROTTLE_RATES": {"burst": "100000/min", "sustained": "100000/day"}},
        )
        django.setup()
        for part in ["machine", *(arguments.parts or PARTS)]:
            if part == "machine":
                text = machine(server)
            else:
                server("FLUSHALL")
                text = import_module(f"benchmarks.{part}").run(server, arguments.write)
            print(text, end="\n\n", flush=True)
            if arguments.write:
                before, start, rest = PAGE.read_text().partition(f"<!-- {part} -->\n")
                PAGE.write_text(f"{before}{start}\n{text}\n\n{rest[rest.index('<!-- end -->') :]}")


main()
