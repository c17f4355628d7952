"""A plan is a pace and a quota. The quota turns on the subscription's billing date."""

from typing import NamedTuple

from django.core.mail import send_mail
from django.dispatch import receiver

from drf_throttles import per_calendar
from drf_throttles.signals import threshold_reached

from .models import Subscription


class Plan(NamedTuple):
    pace: str
    quota: int
    overage: int  # units beyond the quota and any credits, which are billed afterwards


PLANS = {"free": Plan("5/min", 100, 0), "pro": Plan("120/min", 10_000, 2_000)}


def subscription_of(request):
    """Someone with no subscription is on the free plan, and their month starts on the first."""
    return getattr(request.user, "subscription", None) or Subscription(started_at=None)


def burst_rate(request, view):
    return PLANS[subscription_of(request).plan].pace


def sustained_rate(request, view):
    subscription = subscription_of(request)
    return per_calendar("month", PLANS[subscription.plan].quota, start=subscription.started_at)


@receiver(threshold_reached)
def tell_the_customer(event, **kwargs):
    if email := getattr(event.request.user, "email", None):
        body = f"That is {event.decision.used} of {event.decision.limit} units."
        send_mail(f"You have used {event.threshold:.0%} of your quota", body, None, [email])
