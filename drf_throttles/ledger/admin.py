"""The ledger in Django's admin. Nothing there can be changed or deleted."""

from __future__ import annotations

from typing import Any

from django.contrib import admin, messages
from django.contrib.admin.models import ADDITION, LogEntry
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path, reverse
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_POST

from ..stores.base import digest
from .client_section import APP
from .credits import add_credits, amount_in
from .export import FIELDS
from .models import Grant, Usage, database
from .naming import account_shown_as

__all__ = ["register"]


class ReadOnlyAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    list_filter = ["scope"]
    show_full_result_count = False

    def get_queryset(self, request: HttpRequest) -> Any:
        return super().get_queryset(request).using(database())

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        """An identity that is stored as a digest is found by its text too."""
        found, repeats = super().get_search_results(request, queryset, search_term)
        return found | queryset.filter(identity=digest(search_term.strip())) if search_term else found, repeats

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: object = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: object = None) -> bool:
        return False


class UsageAdmin(ReadOnlyAdmin):
    fields = list_display = FIELDS
    search_fields = ["identity", "scope"]
    ordering = ["-ends"]


class GrantAdmin(ReadOnlyAdmin):
    fields = list_display = ("scope", "identity", "amount", "spent", "reference", "created")
    search_fields = ["identity", "scope", "reference"]

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(require_POST(self._grant))
        return [path("credits/", view, name=f"{APP}_grant_credits"), *super().get_urls()]

    def _grant(self, request: HttpRequest) -> HttpResponse:
        """Takes the form on a client's page in the console."""
        user: Any = request.user
        if not user.has_perm(f"{APP}.add_grant"):
            raise PermissionDenied
        given = {name: request.POST.get(name, "") for name in ("scope", "identity", "amount", "reference", "token")}
        try:
            amount, account = amount_in(given["amount"]), account_shown_as(given["identity"], given["scope"])
            if add_credits(account, amount, given["reference"].strip() or f"admin-{given['token']}"):
                text = f"Granted {amount} credits to {account.label} in {account.scope}."
                kind = ContentType.objects.get_for_model(Grant)
                LogEntry.objects.create(
                    user_id=user.pk,
                    content_type=kind,
                    object_repr=text[:200],
                    action_flag=ADDITION,
                    change_message=text,
                )
                messages.success(request, text)
            else:
                messages.warning(request, "That grant was made before, so nothing was added.")
        except ValueError as error:
            messages.error(request, str(error))
        back = request.POST.get("next", "")
        if not url_has_allowed_host_and_scheme(back, allowed_hosts=None):
            back = reverse("admin:index", current_app=self.admin_site.name)
        return HttpResponseRedirect(back)


def register(site: admin.AdminSite) -> None:
    """Add the ledger's lists to an admin `site`. The default one has them already."""
    site.register(Usage, UsageAdmin)
    site.register(Grant, GrantAdmin)


register(admin.site)
