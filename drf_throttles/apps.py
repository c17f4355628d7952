from django.apps import AppConfig


class ThrottlesConfig(AppConfig):
    name = "drf_throttles"
    verbose_name = "DRF throttles"

    def ready(self) -> None:
        from django.core.checks import register

        from .inspection import checks

        register(checks.check_configuration, "drf_throttles")
        register(checks.check_deployment, "drf_throttles", deploy=True)
