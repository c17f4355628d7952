from __future__ import annotations

from django.apps import AppConfig


class LedgerConfig(AppConfig):
    name = "drf_throttles.ledger"
    label = "drf_throttles_ledger"
    verbose_name = "Quotas"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from django.core.checks import register

        from .checks import check_quotas

        register(check_quotas, "drf_throttles")
