from __future__ import annotations

import json
from importlib import import_module
from typing import Any

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError

from ...engine.errors import StoreUnavailable
from ...replay import command as replay
from ..actions import ACTIONS
from ..text import Report


class Command(BaseCommand):
    help = (
        "List the throttles of every route, show or reset one client's limit, or replay an access log. "
        "With the console: block, exempt or set-rate for a client, lift that, print the overrides or top clients, "
        "and say why a client was refused. With the ledger: export usage, or grant credits."
    )
    requires_system_checks = ()

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("action", choices=[*ACTIONS, "replay"])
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
        add("--for", dest="span", metavar="TIME", help="How long it holds, such as 1h. For top and why, how far back.")
        add("--reason", help="Kept with the override.")
        add("--only", choices=["block", "exempt", "rate"], help="For lift: leave their other overrides.")
        add = parser.add_argument_group("ledger").add_argument
        add("--since", metavar="DATE", help="For export: periods that end after this. A date is midnight in UTC.")
        add("--until", metavar="DATE", help="For export: periods that end no later than this.")
        add("--reference", help="For grant: such as an invoice's number. A repeated one adds nothing.")
        replay.add_options(parser.add_argument_group("replay").add_argument)
        # So that a log may be named after an option.
        parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]

    def handle(self, *args: Any, **options: Any) -> None:
        words = [word for word in (options["scope"], options["identity"], *options["files"]) if word is not None]
        if options["action"] == "replay":
            return replay.handle({**options, "files": list(filter(None, words))}, self.stdout, self.stderr)
        if options["files"]:
            raise CommandError(f"Unrecognized arguments: {' '.join(options['files'])}")
        if isinstance(options["rate"], list):
            options["rate"] = options["rate"][-1]
        report = _run(options["action"], words, options)
        for warning in report.warnings:
            self.stderr.write(warning)
        whole = json.dumps(report.data, indent=2) if options["as_json"] else "\n".join(report.lines)
        for text in report.stream or [whole]:
            self.stdout.write(text)


def _run(name: str, words: list[str], options: dict[str, Any]) -> Report:
    module, app = ACTIONS[name]
    if app and not apps.is_installed(app):
        raise CommandError(f"This needs {app!r} in INSTALLED_APPS, and then `manage.py migrate`.")
    try:
        report: Report = import_module(module).report(name, words, options)
    except (ValueError, ImproperlyConfigured) as error:
        raise CommandError(error) from error
    except StoreUnavailable as error:
        raise CommandError(f"The store is down: {error}") from error
    except DatabaseError as error:
        raise CommandError(f"The database cannot be used: {error}. Has `manage.py migrate` run?") from error
    return report
