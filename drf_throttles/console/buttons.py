"""What the buttons of a client's page do."""

from __future__ import annotations

from typing import Any, NamedTuple

from django.contrib import messages
from django.contrib.admin.models import ADDITION, CHANGE, DELETION
from django.http import HttpRequest

from ..engine.records import RESET
from ..features.overrides import Action
from . import health, history, layers, search
from .forms import SPANS, ActionForm, checked_draft
from .models import Kind, Override
from .questions import consent_to, questions_about
from .scopes import known_scopes
from .site import actor, log, saved_in_words
from .standing import sharers, standings
from .targets import Target, users_by_key


class Client(NamedTuple):
    target: Target
    scope: str | None  # an identity's
    typed: str  # as the operator named it


class Unconfirmed(Exception):
    """Nothing was done, since the operator must first agree. Sending `fields` does that."""

    def __init__(self, deed: str, questions: list[str], fields: dict[str, object]) -> None:
        self.deed, self.questions, self.fields = deed, questions, fields


def press(request: HttpRequest, client: Client) -> None:
    """Do what was posted. Raises ValueError for bad input."""
    form = ActionForm(request.POST)
    if not form.is_valid():
        raise ValueError("That is not something that this page can do.")
    given = form.cleaned_data
    if given["reset"]:
        _reset(request, client, given)
    elif given["lift"] is not None:
        _lift(request, client, given["lift"])
    else:
        _put(request, client, given)


def is_own(override: Override, target: Target) -> bool:
    """Rather than a wider network's or everyone's, which are not to be lifted in passing."""
    return override.kind in (Kind.USER, Kind.IDENTITY) or override.target == target.text


def _ask(deed: str, questions: list[str], client: Client, given: dict[str, Any]) -> None:
    consent = consent_to(questions, {**given, "client": client})
    if questions and given["confirm"] != consent:
        raise Unconfirmed(deed, questions, {**{name: given[name] for name in given if given[name]}, "confirm": consent})


def _put(request: HttpRequest, client: Client, given: dict[str, Any]) -> None:
    target = client.target
    if given["block"]:
        span = given["block"]
        new = checked_draft(Action.BLOCK, target, client.scope, SPANS[span], given["reason"])
    else:
        span, scope = given["span"], client.scope or given["scope"]
        who = users_by_key([target.text]).get(target.text) if target.kind == Kind.USER else target
        new = checked_draft(Action.RATE, who, scope, SPANS.get(span), given["reason"], given["rate"])
    _ask(f"{new}, {new.end}.", questions_about(new, client.typed, request), client, given)
    words = saved_in_words(new, layers.put(new, actor(request)))
    log(request, ADDITION, new, words)
    messages.success(request, f"Saved: {words}")


def _lift(request: HttpRequest, client: Client, pk: int) -> None:
    for old in search.overrides_for(client.typed, client.target, client.scope):
        if old.pk == pk and is_own(old, client.target):
            layers.remove([old], actor(request))
            log(request, DELETION, old, f"Lifted: {old}.")
            messages.success(request, f"Lifted: {old}.")


def _reset(request: HttpRequest, client: Client, given: dict[str, Any]) -> None:
    target, scopes = client.target, known_scopes()
    only = client.scope or (None if given["reset"] == "*" else given["reset"])
    found = [each for each in standings(target, only) if only or not scopes[each.scope].counts_everyone]
    questions = [
        f"The counter in {each.scope} is shared by {others}, and is reset for them all."
        for each in found
        if not each.problem and (others := sharers(target, scopes[each.scope], each.counted_as))
    ]
    _ask(f"Reset {target} in {only or 'all scopes'}.", questions, client, given)
    done = []
    for before in found:
        for after in [before] if before.problem else standings(target, before.scope, RESET):
            if after.problem:
                messages.warning(request, f"Scope {after.scope} was not reset. {after.problem}")
            else:
                done.append(after.scope)
    if not done:
        messages.warning(request, "Nothing was reset.")
        return
    text = f"Reset {target} in {', '.join(done)}."
    if any(store.per_process for store in health.of_stores(scopes[name] for name in done)):
        text += " Each process counts for itself, and only one was reset."
    history.note(actor(request), text)
    log(request, CHANGE, text, text)
    messages.success(request, text)
