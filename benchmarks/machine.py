"""What the figures were measured on."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from tests.servers import Redis

PACKAGES = "Django djangorestframework redis hiredis django-redis limits throttled-py django-ratelimit gunicorn uvicorn"


def report():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES.split())
    with Redis() as server:
        redis = server.info("server")["redis_version"]
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {platform.system()}, "
        f"Python {platform.python_version()}, Redis {redis} on loopback; {packages}. "
        f"The load average before the run was {os.getloadavg()[0]:.1f}."
    )
