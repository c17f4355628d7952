"""A shadow limit for the example project, which prints whom it would refuse."""

import sys

from django.dispatch import receiver

from drf_throttles import AnonRateThrottle, signals


class Trial(AnonRateThrottle):
    scope = "trial"
    rate = "7/hour"
    shadow = True


@receiver(signals.decided, sender=Trial)
def announce(event, **kwargs):
    sys.stderr.write(f"{event.outcome} {event.identity}\n")
    sys.stderr.flush()
