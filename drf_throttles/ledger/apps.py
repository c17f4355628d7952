from __future__ import annotations

from collections.abc import Callable

from django.apps import AppConfig
from django.http import HttpRequest


class LedgerConfig(AppConfig):
    name = "drf_throttles.ledger"
    label = "drf_throttles_ledger"
    verbose_name = "Quotas"
    default_auto_field = "django.db.models.BigAutoField"

    def throttles_client_section(self, request: HttpRequest, kind: str, text: str, scope: str | None) -> str:
        """How the console finds the ledger's part of a client's page, without importing it."""
        from .client_section import section

        return section(request, text, scope)

    def throttles_probe(self) -> tuple[str, Callable[[], object]]:
        """For the console's list of stores: the ledger's label, and a function that raises while it is down."""
        from .features import current_database

        ledger = current_database()
        return ledger.breaker.label, ledger.probe

    def ready(self) -> None:
        from django.core.checks import register

        from .checks import check_quotas

        register(check_quotas, "drf_throttles")
