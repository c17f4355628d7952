"""The forms. `overrides.draft` does the checking, as it does for Python and the command line."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

from django import forms
from django.http import HttpRequest
from django.utils import timezone

from ..features.overrides import Action
from . import overrides
from .models import Kind, Override
from .overrides import BadInput, checking
from .questions import consent_to, questions_about, why_unmatched
from .scopes import known_scopes, scope_named
from .targets import EVERYONE, Target, network_target, user_named, users_by_key

SPANS = {"hour": timedelta(hours=1), "day": timedelta(days=1), "month": timedelta(days=30)}


def checked_draft(
    action: Action, who: object, scope: str | None, expires: overrides.Expiry, reason: str, rate: str = ""
) -> Override:
    """Stricter than Python, which may know of clients that the pages cannot see, such as users with no row."""
    new = overrides.draft(action, who, scope, expires, reason, rate)
    if scope and (problem := why_unmatched(Target(new.kind, new.target), action, scope_named(scope))):
        raise BadInput(problem, "target" if new.kind == Kind.IDENTITY else "scope")
    return new


class OverrideForm(forms.ModelForm):  # type: ignore[type-arg]
    request: HttpRequest
    replaced: list[Override]  # by saving it

    scope = forms.ChoiceField(required=False, help_text="Each is shown with the rate that a new one would replace.")
    confirm = forms.CharField(required=False, label="Yes, save it as it stands", widget=forms.HiddenInput)

    class Meta:
        model = Override
        fields = ["kind", "target", "scope", "action", "rate", "expires", "reason"]
        widgets = {"reason": forms.Textarea({"rows": 2})}
        labels = {"target": "Client"}
        help_texts = {
            "target": "A user's name, an address, a network such as 198.51.100.0/24, or an identity.",
            "rate": "Only to set a rate. For example 1000/min, or 60/min; 1000/day.",
        }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if isinstance(scope := self.fields.get("scope"), forms.ChoiceField):
            scopes = {"": "All scopes", **{name: f"{name}: {each.rate}" for name, each in known_scopes().items()}}
            scopes.setdefault(self.instance.scope, f"{self.instance.scope}: no longer exists")
            scope.choices = list(scopes.items())
        if expires := self.fields.get("expires"):
            zone = timezone.get_current_timezone_name()
            expires.help_text = f"In {zone}. Leave it empty for an override that holds until it is deleted."

    def clean(self) -> dict[str, Any]:
        given, old = self.cleaned_data, self.instance
        if self.errors:
            return given
        if "expires" not in self.changed_data:  # the field has no fractions of a second
            given["expires"] = old.expires
        if old.pk and set(self.changed_data) <= {"reason", "confirm"}:
            return given
        action, scope = Action(given["action"]), given["scope"] or None
        try:
            with checking("target"):
                who = self._who(scope)
            new = checked_draft(action, who, scope, given["expires"], given["reason"], given["rate"])
        except BadInput as error:
            self.add_error(error.field if error.field in self.fields else "scope", str(error))
            return given
        new.pk = old.pk
        self._ask(questions_about(new, given.get("target", old.target), self.request))
        old.kind, old.target, old.name = new.kind, new.target, new.name
        old.other_targets = new.other_targets
        return {**given, "kind": new.kind, "target": new.target, "rate": new.rate}

    def _ask(self, questions: list[str]) -> None:
        consent = consent_to(questions, self.cleaned_data)
        if questions and self.cleaned_data["confirm"] != consent:
            self.fields["confirm"].widget = forms.CheckboxInput({"value": consent}, check_test=lambda value: False)
            for question in questions:
                self.add_error("confirm", question)

    def _who(self, scope: str | None) -> object:
        if old := self.instance.pk and self.instance:
            # Another scope may know the client by another name, so it is worked out again, as when adding.
            if old.kind == Kind.IDENTITY and scope and scope != old.scope:
                return old.target
            user = users_by_key([old.target]).get(old.target) if old.kind == Kind.USER else None
            return user or Target(old.kind, old.target, old.name)
        kind, text = self.cleaned_data["kind"], self.cleaned_data["target"]
        if kind == Kind.EVERYONE:
            if text:
                raise ValueError("An override for everyone names no client.")
            return EVERYONE
        if kind == Kind.USER:
            return user_named(text)
        if kind == Kind.NETWORK:
            return network_target(text)
        if scope is None:
            raise BadInput("An identity needs the scope that counts it.", "scope")
        return text


class ActionForm(forms.Form):
    """What the buttons of a client's page send."""

    reset = forms.CharField(required=False)  # a scope, or "*"
    lift = forms.IntegerField(required=False, min_value=0, max_value=2**63 - 1)
    block = forms.ChoiceField(required=False, choices=[(name, name) for name in SPANS])
    confirm = forms.CharField(required=False)
    scope = forms.CharField(required=False)
    rate = forms.CharField(required=False)
    span = forms.ChoiceField(required=False, choices=[(name, name) for name in SPANS])
    reason = forms.CharField(required=False)
