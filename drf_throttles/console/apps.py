from __future__ import annotations

from typing import TYPE_CHECKING

from django.apps import AppConfig

if TYPE_CHECKING:
    from ..features.overrides import Console


class ConsoleConfig(AppConfig):
    name = "drf_throttles.console"
    label = "drf_throttles_console"
    verbose_name = "Rate limits"
    default_auto_field = "django.db.models.BigAutoField"

    def throttles_console(self) -> Console:
        """How the pipeline finds the console without importing it."""
        from .live import console

        return console

    def ready(self) -> None:
        self.throttles_console()  # so that it hears of changes
