"""The system checks, and those of them that concern the settings."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

from django.conf import settings
from django.core.checks import CheckMessage
from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf
from rest_framework.settings import api_settings

from .. import conf
from ..pipeline import identity
from ..plain_views.site import site_classes
from . import class_checks, class_code, routes, store_checks
from .messages import PROXY_HINT, SWITCH_HINT, Messages, check_rate, say


def check_configuration(app_configs: object = None, **kwargs: object) -> list[CheckMessage]:
    messages = list(_settings())
    if not messages:
        throttles, messages = class_checks.check_routes()
        messages += [*_rates_setting(), *class_checks.shared_counters(throttles), *store_checks.exactness(throttles)]
        messages += _network_settings()
    return list({(message.id, message.msg): message for message in messages}.values())


def check_deployment(app_configs: object = None, **kwargs: object) -> list[CheckMessage]:
    if any(_settings()) or not conf.get_settings().ENABLED:
        return []
    messages = list(store_checks.in_production(class_checks.check_routes()[0]))
    if not identity.proxies_configured(conf.get_settings()):
        message = "The forwarded header is trusted as sent, so a client can dodge its limit by changing it."
        messages.append(say("W010", message, PROXY_HINT))
    with suppress(ImproperlyConfigured):  # E004 reports it
        found = [throttle for route in routes.routes() for throttle in route.throttles()]
        for name in sorted({type(throttle).__name__ for throttle in filter(routes.is_left_on_drf, found)}):
            message = f"{name} is DRF's: it can admit more than its limit, and ignores the attributes that ours add."
            messages.append(say("W011", message, SWITCH_HINT))
    return messages


def _settings() -> Messages:
    problems = conf.read_settings()[1]
    try:
        identity.num_proxies()
        if not problems:
            site_classes()
    except ImproperlyConfigured as error:
        problems.append(str(error))
    if not isinstance(api_settings.DEFAULT_THROTTLE_RATES, Mapping):
        problems.append("REST_FRAMEWORK['DEFAULT_THROTTLE_RATES'] must be a dict of scopes and rates.")
    for problem in problems:
        yield say("E001", problem, "Correct the setting, or remove it to use the default.")


def _network_settings() -> Messages:
    # Only a warning, since a project that already has such a network must keep starting.
    for key in "EXEMPT_NETWORKS", "TRUSTED_PROXIES":
        for given in getattr(settings, "DRF_THROTTLES", {}).get(key, ()):
            if given != "unix" and (slip := conf.slip_in(str(given))):
                hint = "Correct the prefix length or, if you mean that network, write it by its first address."
                yield say("W017", f"DRF_THROTTLES[{key!r}]: {slip}", hint)


def _rates_setting() -> Messages:
    # A class with its own parse_rate may know spellings that we do not.
    parsers = [cls for cls in routes.subclasses(drf.SimpleRateThrottle) if class_code.is_custom(cls, "parse_rate")]
    for scope, rate in api_settings.DEFAULT_THROTTLE_RATES.items():
        if not any(cls.scope == scope or issubclass(cls, drf.ScopedRateThrottle) for cls in parsers):
            yield from check_rate(f"DEFAULT_THROTTLE_RATES[{scope!r}]", rate)
