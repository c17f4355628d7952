"""The console's place in Django's admin."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils.html import format_html

from . import client_page, layers, pages, search
from .forms import OverrideForm
from .models import Figures, Kind, Override, Overrides, now, with_zone
from .site import APP, actor, client_url, may_change, may_view, saved_in_words, with_notice
from .targets import Target

__all__ = ["register"]


class PagesAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    """Gives the pages their addresses, and an entry in the admin's menu."""

    def get_urls(self) -> list[URLPattern]:
        return [
            self._path("", pages.overview, "figures_changelist"),
            self._path("client/", client_page.page, "client"),
            self._path("limits/", pages.limits, "limits"),
            self._path("history/", pages.changes, "history"),
        ]

    def _path(self, route: str, page: Callable[[admin.AdminSite, HttpRequest], HttpResponse], name: str) -> URLPattern:
        def view(request: HttpRequest) -> HttpResponse:
            if not may_view(request):
                raise PermissionDenied
            return page(self.admin_site, request)

        return path(route, self.admin_site.admin_view(with_notice(self.admin_site, view)), name=f"{APP}_{name}")

    def get_model_perms(self, request: HttpRequest) -> dict[str, bool]:
        return {"add": False, "change": False, "delete": False, "view": may_view(request)}


class StateFilter(admin.SimpleListFilter):
    title = parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: object) -> list[tuple[str, str]]:
        return [("in_force", "In force"), ("ended", "Ended")]

    def queryset(self, request: HttpRequest, queryset: Any) -> Overrides | None:
        return {"in_force": queryset.in_force(), "ended": queryset.filter(expires__lte=now())}.get(self.value() or "")


class OverrideAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    form = OverrideForm
    change_list_template = f"{APP}/overrides.html"
    list_display = ["client", "effect", "in_scope", "ends", "reason", "usage"]
    list_filter = [StateFilter, "action", "kind", "scope"]
    search_fields = ["target", "name", "reason"]
    ordering = ["-pk"]
    show_add_link = True  # without this, the unfold theme has no Add button

    class Media:
        css = {"all": [f"{APP}/console.css"]}

    @admin.display(ordering="target")
    def client(self, override: Override) -> str:
        return override.who

    @admin.display(description="scope", ordering="scope")
    def in_scope(self, override: Override) -> str:
        return override.scope or "all"

    @admin.display(ordering="action")
    def effect(self, override: Override) -> str:
        return override.rate or override.action

    @admin.display(ordering="expires")
    def ends(self, override: Override) -> str:
        if override.expires is None:
            return "never"
        return f"{'ended ' if override.has_ended else ''}{with_zone(override.expires)}"

    def usage(self, override: Override) -> str:
        url = client_url(self.admin_site, Target(override.kind, override.target), override.scope)
        return "" if override.kind == Kind.EVERYONE else format_html('<a href="{}">Usage</a>', url)

    def get_urls(self) -> list[URLPattern]:
        patterns = super().get_urls()
        for pattern in patterns:
            pattern.callback = with_notice(self.admin_site, pattern.callback)
        return patterns

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        """Also those that apply to the client without naming it, such as a wider network's."""
        found, has_duplicates = super().get_search_results(request, queryset, search_term)
        if text := search_term.strip():
            with suppress(ValueError):
                found |= queryset.filter(pk__in=[row.pk for row in search.overrides_for(text, search.client_for(text))])
        return found, has_duplicates

    # One permission covers every kind of change.
    def has_add_permission(self, request: HttpRequest) -> bool:
        return may_change(request)

    def has_delete_permission(self, request: HttpRequest, obj: Override | None = None) -> bool:
        return may_change(request)

    def get_fields(self, request: HttpRequest, obj: Override | None = None) -> list[Any]:
        whom = ["client"] if obj else ["kind", "target"]
        # The question comes first, where it is seen. It is hidden until there is one.
        return [*(["confirm"] if may_change(request) else []), *whom, "action", "scope", "rate", "expires", "reason"]

    def get_readonly_fields(self, request: HttpRequest, obj: Override | None = None) -> list[str]:
        return ["client"] if obj else []

    def get_form(self, request: HttpRequest, obj: Override | None = None, change: bool = False, **kwargs: Any) -> Any:
        form: Any = super().get_form(request, obj, change, **kwargs)  # a new class each time
        form.request = request
        return form

    def save_model(self, request: HttpRequest, obj: Override, form: Any, change: bool) -> None:
        form.replaced = layers.put(obj, actor(request))

    def delete_model(self, request: HttpRequest, obj: Override) -> None:
        layers.remove([obj], actor(request))

    def delete_queryset(self, request: HttpRequest, queryset: Any) -> None:
        layers.remove(queryset, actor(request))

    def construct_change_message(self, request: HttpRequest, form: Any, formsets: object, add: bool = False) -> Any:
        """In place of the names of the fields that changed."""
        return saved_in_words(form.instance, form.replaced)


def register(site: admin.AdminSite) -> None:
    """Add the pages to an admin site. The default one has them already."""
    site.register(Figures, PagesAdmin)
    site.register(Override, OverrideAdmin)


register(admin.site)
