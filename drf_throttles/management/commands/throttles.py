from __future__ import annotations

import json
from typing import Any

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError

from ...engine.addresses import parse_address
from ...engine.decision import Decision, answer_of
from ...engine.errors import StoreUnavailable
from ...engine.grammar import write_period
from ...engine.records import PEEK, RESET
from ...inspection import operations, routes
from ...inspection.class_code import is_custom
from ...replay import command as replay
from ...throttling.base import SimpleRateThrottle
from .. import listing
from ..text import Report

CONSOLE_ACTIONS = ("block", "exempt", "set-rate", "lift", "overrides", "top")


class Command(BaseCommand):
    help = (
        "List the throttles of every route, show or reset one client's limit, or replay an access log. "
        "With the console: block, exempt or set-rate for a client, lift that, and print the overrides or top clients."
    )
    requires_system_checks = ()

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("action", choices=["list", "show", "reset", "replay", *CONSOLE_ACTIONS])
        parser.add_argument("scope", nargs="?", help="For an override: an address, a network, an identity or everyone.")
        parser.add_argument("identity", nargs="?", help="A user's primary key, or an address. For set-rate, the rate.")
        parser.add_argument("files", nargs="*", default=[], help="For replay, every argument is an access log.")
        parser.add_argument(
            "--rate",
            action="append",
            help="The client's rate, for a scope whose rate is a function. For replay, a further rate to try.",
        )
        parser.add_argument("--key", help="In place of the identity: what the class's own get_cache_key returns.")
        parser.add_argument("--json", action="store_true", dest="as_json", help="Print JSON.")
        add = parser.add_argument_group("console").add_argument
        add("--user", metavar="NAME", help="The client, where that is a user.")
        add("--scope", dest="in_scope", metavar="SCOPE", help="Only this scope.")
        add("--for", dest="span", metavar="TIME", help="How long it holds, such as 1h. For top, how far to look back.")
        add("--reason", help="Kept with the override.")
        add("--only", choices=["block", "exempt", "rate"], help="For lift: leave their other overrides.")
        replay.add_options(parser.add_argument_group("replay").add_argument)
        # So that a log may be named after an option.
        parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]

    def handle(self, *args: Any, **options: Any) -> None:
        if options["action"] == "replay":
            files = [name for name in (options["scope"], options["identity"], *options["files"]) if name]
            return replay.handle({**options, "files": files}, self.stdout, self.stderr)
        if options["files"]:
            raise CommandError(f"Unrecognized arguments: {' '.join(options['files'])}")
        if isinstance(options["rate"], list):
            options["rate"] = options["rate"][-1]
        try:
            if options["action"] in CONSOLE_ACTIONS:
                report, lines = _console(options)
            else:
                report, lines = listing.report() if options["action"] == "list" else self._client(**options)
        except (ValueError, ImproperlyConfigured) as error:
            raise CommandError(error) from error
        except StoreUnavailable as error:
            raise CommandError(f"The store is down: {error}") from error
        self.stdout.write(json.dumps(report, indent=2) if options["as_json"] else "\n".join(lines))

    def _client(
        self, action: str, scope: str | None, identity: str | None, rate: str | None, key: str | None, **options: Any
    ) -> tuple[Any, list[str]]:
        if options["user"]:
            raise CommandError(f"{action} takes no --user: give the primary key, or for login_account the name.")
        if scope is None or (identity is None) == (key is None):
            raise CommandError(f"Usage: throttles {action} SCOPE IDENTITY|--key KEY [--rate RATE] [--json]")
        throttles = operations.throttles_for(scope, rate)
        for throttle in throttles:
            # An answer from this process's memory would mislead.
            throttle.on_store_error, throttle.shadow = "raise", False
            if routes.store_of(throttle).per_process:
                raise CommandError(
                    f"Scope {scope!r} is counted in LocMemCache, which is per-process: this command cannot reach "
                    "the counters of a running server. Use a shared cache, or restart the server to reset them."
                )
            if key is None and is_custom(type(throttle), "get_cache_key"):
                name = type(throttle).__name__
                self.stderr.write(f"{name} makes its own keys; this assumes its cache_format. If not, give --key.")
        decisions = operations.apply(PEEK, throttles, identity, key)
        if decisions and all(decision.remaining == decision.limit for decision in decisions):
            self.stderr.write(
                f"Nothing is counted for this identity. {_why_nothing(throttles[0], identity, rate)}".strip()
            )
        if action == "reset":
            decisions = operations.apply(RESET, throttles, identity, key)
        identity, limits = identity or key, list(map(_limit, decisions))
        lines = [f"{'Reset ' if action == 'reset' else ''}{identity} in {scope}:"]
        for limit in limits:
            state = "allowed" if limit["allowed"] else "refused"
            if limit["retry_after"]:
                state += f" for {limit['retry_after']:.0f} s"
            lines.append(f"  {limit['remaining']} of {limit['limit']} left per {limit['period']}, {state}")
        return {"scope": scope, "identity": identity, "limits": limits}, lines if limits else [*lines, "  no limit"]


def _why_nothing(throttle: SimpleRateThrottle, identity: str | None, rate: str | None) -> str:
    if throttle.drf_throttles_meter.spelling:
        return "Failures from an address that this account has logged in from are not shown, but a reset clears them."
    if identity and not identity.isdigit() and not parse_address(identity):
        return "A user is named by primary key, not by name."
    return "The period in --rate must be the client's own, with any billing date and zone." if rate else ""


def _console(options: dict[str, Any]) -> Report:
    if not apps.is_installed("drf_throttles.console"):
        raise CommandError("This needs 'drf_throttles.console' in INSTALLED_APPS, and then `manage.py migrate`.")
    from .. import console  # late, since it has models

    words = [word for word in (options["scope"], options["identity"], options["rate"]) if word is not None]
    try:
        return console.report(options["action"], words, options)
    except DatabaseError as error:
        raise CommandError(f"The console's tables cannot be used: {error}. Has `manage.py migrate` run?") from error


def _limit(decision: Decision) -> dict[str, Any]:
    fields = ("allowed", "limit", "remaining", "reset_after", "retry_after")
    period = str(decision.rate.calendar or write_period(answer_of(decision).entry.rule.period // 1000))
    return {"period": period, **{field: getattr(decision, field) for field in fields}}
