"""The console's tables. Later releases must read them, so docs/stored-format.md gives their format."""

from __future__ import annotations

import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from datetime import timezone as zones
from typing import Any

from django.conf import settings
from django.db import IntegrityError, models, router, transaction
from django.db.models.signals import pre_delete, pre_save
from django.dispatch import Signal, receiver
from django.utils import timezone

from ..engine.records import MICROS
from ..features.overrides import Action, override_clock

MAX_SCOPE = 200
MAX_TARGET = 200
MAX_TEXT = 200
CHANGES_KEPT = 10_000

changed = Signal()  # in the process that makes a change, before it is committed


def database() -> str:
    """The primary, also for reading, since a replica may lag."""
    return router.db_for_write(Override)


def as_stored(moment: datetime) -> datetime:
    if timezone.is_naive(moment):
        return timezone.make_aware(moment) if settings.USE_TZ else moment
    return moment if settings.USE_TZ else timezone.make_naive(moment, timezone.get_default_timezone())


def now() -> datetime:
    return as_stored(datetime.fromtimestamp(override_clock() / MICROS, zones.utc))


def with_zone(moment: datetime, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    """A stored time as the operator's clock shows it, with the name of the zone."""
    aware = moment if timezone.is_aware(moment) else timezone.make_aware(moment, timezone.get_default_timezone())
    return timezone.localtime(aware).strftime(f"{pattern} %Z")


class Kind(models.TextChoices):
    USER = "user", "User"
    NETWORK = "network", "Address or network"
    IDENTITY = "identity", "Identity that a scope counts"
    EVERYONE = "everyone", "Everyone"


class Overrides(models.QuerySet["Override"]):
    def in_force(self) -> Overrides:
        return self.exclude(expires__lte=now())

    def candidates_for(self, targets: Collection[str]) -> Overrides:
        """Those with one of these targets, and perhaps more: the caller compares them exactly.

        Only ASCII goes into the query, since MySQL and MariaDB fail on a letter that their character set lacks.
        """
        plain = [target for target in targets if target.isascii()]
        found = models.Q(target__in=plain)
        return self.filter(found if len(plain) == len(targets) else found | ~models.Q(kind=Kind.NETWORK))

    # These two send no signal, so they have every process read the whole table again.
    def update(self, **kwargs: Any) -> int:
        with changing():
            return super().update(**kwargs)

    def bulk_create(self, *args: Any, **kwargs: Any) -> list[Override]:
        with changing():
            return super().bulk_create(*args, **kwargs)


class Override(models.Model):
    kind = models.CharField("kind of client", max_length=16, choices=Kind.choices, default=Kind.NETWORK)
    target = models.CharField(max_length=MAX_TARGET, blank=True)
    name = models.CharField(max_length=MAX_TARGET, blank=True, editable=False)  # a user's, for lists and searches
    scope = models.CharField(max_length=MAX_SCOPE, blank=True)
    action = models.CharField(
        max_length=16, choices=[("block", "Block"), ("exempt", "Exempt"), ("rate", "Set a rate")], default="block"
    )
    rate = models.CharField(max_length=200, blank=True)
    expires = models.DateTimeField("ends", null=True, blank=True, db_index=True)
    reason = models.TextField(blank=True)
    updated = models.DateTimeField("changed", auto_now=True)

    objects = Overrides.as_manager()

    other_targets: tuple[str, ...] = ()  # of a new block on a user's logins: their other names, each saved as a copy

    class Meta:
        default_permissions = ("view", "change")
        indexes = [models.Index(fields=["target"], name="throttles_override_target")]

    def __str__(self) -> str:
        what = f"{self.rate} for" if self.action == Action.RATE.value else self.action.capitalize()
        return f"{what} {self.who} in {self.scope or 'all scopes'}"

    def save(self, *args: Any, **kwargs: Any) -> None:
        with transaction.atomic(database()):  # with its entry among the changes
            super().save(*args, **kwargs)

    @property
    def who(self) -> str:
        return f"user {self.name or self.target}" if self.kind == Kind.USER else self.target or "everyone"

    @property
    def end(self) -> str:
        return "with no end" if self.expires is None else f"until {with_zone(self.expires)}"

    @property
    def terms(self) -> str:
        """Its end and its reason, which are lost with it."""
        return f"{self.end}. Reason: {self.reason}" if self.reason else f"{self.end}."

    @property
    def in_full(self) -> str:
        return f"{self}, {self.terms}"

    @property
    def has_ended(self) -> bool:
        return self.expires is not None and self.expires <= now()


class Change(models.Model):
    """Tells each process whose overrides to read again; with no `kind`, everyone's."""

    revision = models.BigIntegerField(primary_key=True)
    token = models.BigIntegerField()  # tells it from one of the same number, after a backup is restored
    kind = models.CharField(max_length=16, blank=True)
    target = models.CharField(max_length=MAX_TARGET, blank=True)

    class Meta:
        default_permissions = ()


class Figures(models.Model):
    """One scope's traffic in ten minutes, from all processes."""

    start = models.BigIntegerField()
    scope = models.CharField(max_length=MAX_SCOPE, blank=True)
    allowed = models.JSONField(default=list)
    refused = models.JSONField(default=list)
    heaviest = models.JSONField(default=dict)
    most_refused = models.JSONField(default=dict)

    class Meta:
        default_permissions = ()
        verbose_name = verbose_name_plural = "overview"  # its entry in the admin's menu
        constraints = [models.UniqueConstraint(fields=["start", "scope"], name="one_row_of_figures_each")]


class Deed(models.Model):
    """One line of the history. The admin's own log would not do: it needs a user, and a command has none."""

    time = models.DateTimeField()
    actor = models.CharField(max_length=MAX_TARGET)
    text = models.TextField()
    terms = models.TextField(blank=True)

    class Meta:
        default_permissions = ()

    @property
    def when(self) -> str:
        return with_zone(self.time)


class Refusal(models.Model):
    """One client's refusals for one cause, in one scope and minute."""

    key = models.CharField(max_length=32, unique=True)  # in hex, which no database's collation can confuse
    minute = models.BigIntegerField(db_index=True)
    scope = models.CharField(max_length=MAX_SCOPE, blank=True)
    identity = models.CharField(max_length=MAX_TARGET, blank=True, db_index=True)
    user = models.CharField(max_length=MAX_TARGET, blank=True, db_index=True)
    address = models.CharField(max_length=MAX_TARGET, blank=True, db_index=True)
    cause = models.CharField(max_length=16)
    limit = models.CharField(max_length=MAX_TEXT, blank=True)
    route = models.CharField(max_length=MAX_TEXT, blank=True)
    count = models.BigIntegerField(default=0)

    class Meta:
        default_permissions = ()


@contextmanager
def changing(kind: str = "", target: str = "") -> Iterator[None]:
    """A transaction in which to change a target's overrides. Other writers wait for its end."""
    with transaction.atomic(database()):
        _note(kind, target)
        yield


def _note(kind: str, target: str) -> None:
    """Take the next revision. A sequence would not do: its numbers can commit out of order, and be missed."""
    changes = Change.objects.using(database())
    changes.filter(revision=0).update(token=0)  # SQLite waits its turn only if a transaction begins with a write
    revision = changes.aggregate(last=models.Max("revision"))["last"] or 0
    while True:
        revision += 1
        with suppress(IntegrityError), transaction.atomic(database()):
            changes.create(revision=revision, token=secrets.randbits(63), kind=kind, target=target)
            break
    if revision % 100 == 0:
        changes.filter(revision__lte=revision - CHANGES_KEPT).delete()
    changed.send(Override)


@receiver([pre_save, pre_delete], sender=Override)
def _note_row(instance: Override, **kwargs: object) -> None:
    _note(instance.kind, instance.target)
    stored = Override.objects.using(database()).filter(pk=instance.pk)
    for kind, target in set(stored.values_list("kind", "target")) - {(instance.kind, instance.target)}:
        _note(kind, target)
