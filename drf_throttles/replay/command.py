"""The replay command: `run` without a project, and `handle` for `manage.py throttles replay`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from . import terminal
from .clients import Clients
from .options import Options, add_arguments, add_options, read_options
from .report import Report
from .run import Limits, replay
from .terminal import Output, say
from .text import ReplayError

__all__ = ["HELP", "add_arguments", "add_options", "handle", "run"]

HELP = "Replay access logs, and show whom a limit would have refused."


def run(options: Mapping[str, Any], stdout: Output, stderr: Output) -> None:
    if not options["rate"] and options["suggest"] is None:
        raise ReplayError("Give a rate to try, such as --rate 60/min, or ask for one with --suggest min.")
    checked = read_options(options)
    _replay(checked, Clients(checked.by_user, checked.proxies), None, stdout, stderr)


def handle(options: Mapping[str, Any], stdout: Output, stderr: Output) -> None:
    """Replay under the project's routes, classes and rates. Whatever the user can put right is a CommandError."""
    # These read the project's settings, which `run` does without.
    from django.core.exceptions import ImproperlyConfigured
    from django.core.management.base import CommandError

    from ..conf import get_settings
    from .project import Project

    try:
        checked = read_options(options, get_settings().ALGORITHM)
        with closing(Project(checked)) as project:
            _replay(checked, project.clients, project, stdout, stderr)
    except (ReplayError, ImproperlyConfigured) as error:
        raise CommandError(error) from error


def _replay(options: Options, clients: Clients, project: Limits | None, stdout: Output, stderr: Output) -> None:
    try:
        with terminal.progress_on(stderr) as progress:
            report = replay(options, clients, progress, project)
    except OSError as error:  # the logs' own errors have been explained by now
        raise ReplayError(f"Cannot use a temporary file: {error}. Set TMPDIR to a folder with room.") from error
    _write_page(report, options)
    if not options.as_json:
        say(stdout, terminal.as_text(report))
        return
    say(stdout, json.dumps(report.as_json(), indent=2))
    if report.notes:
        say(stderr, terminal.notes_text(report))


def _write_page(report: Report, options: Options) -> None:
    if options.html:
        from .page import as_html  # Django's templates take longer to import than a small log takes to replay

        try:
            options.html.write_text(as_html(report), "utf-8")
        except OSError as error:
            raise ReplayError(f"Cannot write {options.html}: {error.strerror}.") from error
