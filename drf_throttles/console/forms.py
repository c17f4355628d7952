"""The forms. `overrides.draft` does the checking, as it does for Python and the command line."""

from __future__ import annotations

import ipaddress
from datetime import timedelta
from typing import Any

from django import forms
from django.http import HttpRequest

from ..features.overrides import Action
from . import overrides
from .index import claimed_addresses
from .models import Kind, Override
from .scopes import known_scopes
from .targets import EVERYONE, Target, network_target, user_named

SPANS = {"hour": timedelta(hours=1), "day": timedelta(days=1), "month": timedelta(days=30)}


def blocks_operator(override: Override, request: HttpRequest) -> bool:
    if override.action != Action.BLOCK.value:
        return False
    if override.kind == Kind.NETWORK:
        network = ipaddress.ip_network(override.target)
        return any(ipaddress.ip_address(address) in network for address in claimed_addresses(request.META))
    return override.kind == Kind.EVERYONE or (override.kind == Kind.USER and override.target == str(request.user.pk))


class OverrideForm(forms.ModelForm):  # type: ignore[type-arg]
    request: HttpRequest

    scope = forms.ChoiceField(required=False, help_text="Each is shown with the rate that a new one would replace.")
    confirm = forms.BooleanField(required=False, label="Block me too", widget=forms.HiddenInput)

    class Meta:
        model = Override
        fields = ["kind", "target", "scope", "action", "rate", "expires", "reason"]
        widgets = {"reason": forms.Textarea({"rows": 2})}
        labels = {"target": "Client"}
        help_texts = {
            "target": "A user's name, an address, a network such as 198.51.100.0/24, or an identity.",
            "rate": "Only to set a rate. For example 1000/min, or 60/min; 1000/day.",
            "expires": "Leave it empty for an override that holds until it is deleted.",
        }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if isinstance(scope := self.fields.get("scope"), forms.ChoiceField):
            scope.choices = [
                ("", "All scopes"),
                *((name, f"{name}: {each.rate}") for name, each in known_scopes().items()),
            ]

    def clean(self) -> dict[str, Any]:
        given = self.cleaned_data
        if self.errors:
            return given
        action, scope = Action(given["action"]), given["scope"] or None
        try:
            new = overrides.draft(action, self._who(scope), scope, given["expires"], given["reason"], given["rate"])
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None
        if blocks_operator(new, self.request) and not given["confirm"]:
            self.fields["confirm"].widget = forms.CheckboxInput()
            self.add_error("confirm", "This block covers you, and may keep you from logging in again.")
        self.instance.kind, self.instance.target, self.instance.name = new.kind, new.target, new.name
        return {**given, "kind": new.kind, "target": new.target, "rate": new.rate}

    def _who(self, scope: str | None) -> object:
        if old := self.instance.pk and self.instance:
            return Target(old.kind, old.target, old.name)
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
            raise ValueError("An identity needs the scope that counts it.")
        return text


class ActionForm(forms.Form):
    """What the buttons of a client's page send."""

    reset = forms.CharField(required=False)  # a scope, or "*"
    lift = forms.IntegerField(required=False, min_value=0, max_value=2**63 - 1)
    block = forms.ChoiceField(required=False, choices=[(name, name) for name in SPANS])
    confirm = forms.BooleanField(required=False)
    scope = forms.CharField(required=False)
    rate = forms.CharField(required=False)
    span = forms.ChoiceField(required=False, choices=[(name, name) for name in SPANS])
    reason = forms.CharField(required=False)
