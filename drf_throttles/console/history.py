"""Who changed what, from the pages, the command line or Python."""

from __future__ import annotations

from django.db.models import QuerySet

from .models import MAX_TARGET, Deed, database, now

KEPT = 100_000  # lines
PYTHON, COMMAND_LINE = "(Python)", "(command line)"  # Django's user names have no brackets


def note(actor: str, text: str, terms: str = "") -> None:
    deeds = Deed.objects.using(database())
    deed = deeds.create(time=now(), actor=actor[:MAX_TARGET], text=text, terms=terms)
    if deed.pk % 100 == 0:
        deeds.filter(pk__lte=deed.pk - KEPT).delete()


def newest_first() -> QuerySet[Deed]:
    return Deed.objects.using(database()).order_by("-pk")
