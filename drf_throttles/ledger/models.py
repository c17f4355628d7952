"""The ledger's two tables. docs/stored-format.md describes them as a stored format."""

from __future__ import annotations

from datetime import datetime, timezone

from django.conf import settings
from django.db import models, router
from django.utils.timezone import get_default_timezone, make_naive

__all__ = ["Grant", "Usage"]

MAX_TEXT = 200


class Usage(models.Model):
    """What one client used of one calendar limit, in the period from `starts` up to `ends`.

    `used` is all use. Of that, `from_credits` was prepaid, `overage` is to be billed, and `waived` was used under an
    exemption. The plan covered the rest. `limit` is the plan's, as of the latest charge. `identity` is only a label.
    """

    key = models.CharField(max_length=64, unique=True)
    account = models.CharField(max_length=32, db_index=True)
    scope = models.CharField(max_length=MAX_TEXT)
    identity = models.CharField(max_length=MAX_TEXT)
    starts = models.DateTimeField()
    ends = models.DateTimeField(db_index=True)
    limit = models.BigIntegerField()
    used = models.BigIntegerField(default=0)
    from_credits = models.BigIntegerField(default=0)
    overage = models.BigIntegerField(default=0)
    waived = models.BigIntegerField(default=0)
    from_plan = models.BigIntegerField("from the plan, since any reset", default=0)
    resets = models.IntegerField(default=0)
    awaits_cache = models.BooleanField("the cache's earlier count is still to be added", default=False)

    class Meta:
        app_label = "drf_throttles_ledger"
        verbose_name_plural = "usage"
        default_permissions = ("view",)

    def __str__(self) -> str:
        return f"{self.identity} in {self.scope}, from {self.starts:%Y-%m-%d}"


class Grant(models.Model):
    """Prepaid credits: `amount` were given, and `spent` of those are gone."""

    key = models.CharField(max_length=32, unique=True)
    account = models.CharField(max_length=32, db_index=True)
    scope = models.CharField(max_length=MAX_TEXT)
    identity = models.CharField(max_length=MAX_TEXT)
    reference = models.CharField(max_length=MAX_TEXT, blank=True)
    amount = models.BigIntegerField()
    spent = models.BigIntegerField(default=0)
    created = models.DateTimeField()

    class Meta:
        app_label = "drf_throttles_ledger"
        default_permissions = ("add", "view")

    def __str__(self) -> str:
        return f"{self.amount} credits for {self.identity} in {self.scope}"


def database() -> str:
    """Never a replica, which may lag. Both tables are in this one, since a charge changes them together."""
    return router.db_for_write(Usage)


def moment(seconds: float) -> datetime:
    """A time since the epoch, as the project stores times."""
    aware = datetime.fromtimestamp(seconds, timezone.utc)
    return aware if settings.USE_TZ else make_naive(aware, get_default_timezone())
