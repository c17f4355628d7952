from drf_throttles.console import figures
from drf_throttles.console.live import console


def share():
    """What a server's process does every 10 seconds."""
    figures.share(console.tally.take())


def limit_of(response):
    """The limit in force; None if nothing counted the request."""
    return (response.has_header("X-RateLimit-Limit") and int(response["X-RateLimit-Limit"])) or None
