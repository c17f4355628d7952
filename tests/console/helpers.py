from django.conf import settings

from drf_throttles.console import figures, refusals
from drf_throttles.console.live import console

from ..helpers import race
from ..servers import Project, until


def share():
    """What a server's process does every 10 seconds."""
    figures.share(console.tally.take())
    refusals.save(console.notebook.take())


def limit_of(response):
    """The limit in force; None if nothing counted the request."""
    return (response.has_header("X-RateLimit-Limit") and int(response["X-RateLimit-Limit"])) or None


def project_on(redis, workers=3, **options):
    """Behind one proxy, so that a header says who the client is."""
    return Project(
        workers=workers,
        threads=options.pop("threads", 2),
        env={"CONSOLE": "1", "NUM_PROXIES": "1", "REDIS_URL": redis.url},
        ROOT_URLCONF="tests.console.served",
        MIDDLEWARE=["tests.console.served.middleware", *settings.MIDDLEWARE],
        DRF_THROTTLES={"STORE_TIMEOUT": 20},
        REST_FRAMEWORK={"DEFAULT_THROTTLE_CLASSES": ["drf_throttles.UserRateThrottle"]},
        **options,
    )


def from_every_worker(project, address):
    """The statuses that this client gets, once each worker has answered it."""
    seen = {}

    def all_have_answered():
        for response in race(project, "/status/", connections=6, each=1, headers={"X-Forwarded-For": address}):
            seen.setdefault(response.headers["X-Worker"], set()).add(response.status)
        return len(seen) >= project.workers

    until(all_have_answered)
    return set().union(*seen.values())
