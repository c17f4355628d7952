"""The report as one page, with no script and nothing to fetch."""

from __future__ import annotations

from importlib.resources import files

from django.template import Context, Engine

from . import charts, terminal
from .report import Report
from .text import counted
from .times import SECOND

_UNITS = {86_400: "day", 3600: "hour", 60: "minute", 1: "second"}
_TABLE = """<table>
<tr>{% for cell in table.head %}<th{% if forloop.counter <= table.words %} class="words"{% endif %}>{{ cell }}</th>
{% endfor %}</tr>
{% for row in table.rows %}
<tr>{% for cell in row %}<td{% if forloop.counter <= table.words %} class="words"{% endif %}>{{ cell }}</td>
{% endfor %}</tr>
{% endfor %}
</table>"""


def as_html(report: Report) -> str:
    each = f"per {_in_words(report.slot // SECOND)}"
    refusing = [outcome for outcome in report.outcomes if outcome.refused]
    over_time = [
        charts.over_time(report, f"Requests {each}", report.slots, "traffic", 130),
        *(charts.over_time(report, f"Refused {each} by {one.title}", one.slots, "refused", 70) for one in refusing),
    ]
    summaries = [terminal.summary_table(report.outcomes)] if report.outcomes else []
    if report.suggestion and report.requests:
        summaries.append(terminal.suggestion_table(report.suggestion))
    sections = {"Over time, in UTC": over_time, "Peak rates": list(map(charts.of_spread, report.spreads))}
    engine = Engine()  # one of its own escapes every value, and needs no settings
    values = {
        "table_template": engine.from_string(_TABLE),
        "headline": terminal.headline(report),
        "notes": report.notes,
        "sections": [(title, drawn) for title, drawn in sections.items() if drawn and report.requests],
        "summaries": summaries,
        "tops": [(outcome.title, terminal.top_table(outcome)) for outcome in refusing],
    }
    template = engine.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(Context(values, use_l10n=False, use_tz=False))


def _in_words(seconds: int) -> str:
    size = next(size for size in _UNITS if seconds % size == 0)
    return counted(seconds // size, _UNITS[size]).removeprefix("1 ")
