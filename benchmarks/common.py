import time

from tests.helpers import ALGORITHMS

__all__ = ["ALGORITHMS", "table", "timed"]


def timed(call, arguments):
    """Mean microseconds per call."""
    start = time.perf_counter()
    for each in arguments:
        call(*each)
    return (time.perf_counter() - start) / len(arguments) * 1e6


def table(head, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [head, ["---"] * len(head), *rows])
