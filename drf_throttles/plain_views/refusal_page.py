"""A refusal as a response, where DRF is not there to make one."""

from __future__ import annotations

import math
import re

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.template import TemplateDoesNotExist, loader
from django.utils.cache import patch_vary_headers
from django.utils.html import format_html
from django.utils.timesince import TIME_STRINGS
from django.utils.translation import get_language
from rest_framework.exceptions import APIException, Throttled

from ..pipeline.translation import gettext

_PAGE = (
    '<!doctype html>\n<html lang="{language}"><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">'
    "<title>{reason}</title><style>{style}</style><h1>{reason}</h1><p>{advice}</p></html>\n"
)
_STYLE = (
    "body{font:1.1rem/1.5 system-ui,sans-serif;max-width:36rem;margin:20vh auto;padding:0 1rem}h1{font-size:1.5rem}"
    "@media (prefers-color-scheme:dark){body{background:#121212;color:#eee}}"
)
_QUALITY = re.compile(r";\s*q=([01](?:\.\d{0,3})?)", re.ASCII)


def refusal_page(request: HttpRequest, refusal: APIException, json_by_default: bool = False) -> HttpResponse:
    status, detail, wait = refusal.status_code, refusal.detail, getattr(refusal, "wait", None)
    json, html = _qualities(request)
    page = None
    if json < html or (not json and not json_by_default):
        try:
            template = loader.get_template(f"{status}.html")
        except TemplateDoesNotExist:
            page = _built_in_page(refusal, wait) if html else None
        else:
            page = template.render({"detail": detail, "retry_after": wait}, request)
    response: HttpResponse
    if page is None:
        data = detail if isinstance(detail, (list, dict)) else {"detail": detail}
        response = JsonResponse(data, status=status, safe=False)
    else:
        response = HttpResponse(page, status=status)
    if wait:
        response["Retry-After"] = str(wait)
    patch_vary_headers(response, ["Accept"])
    vars(response)["exception"] = True  # DRF's mark, by which the middleware knows a refusal
    return response


def _built_in_page(refusal: APIException, wait: int | None) -> str:
    reason, advice = getattr(refusal, "drf_throttles_reason", None) or refusal.detail, ""
    # Up to a minute, the seconds that DRF puts at the end of its sentence are easy to read.
    if wait and (wait > 60 or reason is not refusal.detail):
        reason = str(reason).removesuffix(str(Throttled(wait, "").detail))
        advice = gettext("Try again in %(time)s.") % {"time": _in_words(wait)}
    return format_html(_PAGE, language=get_language() or "en", style=_STYLE, reason=reason, advice=advice)


def _in_words(seconds: float) -> str:
    """Rounded up. An hour and a half stays "90 minutes", since "2 hours" would be far off."""
    count, unit = math.ceil(seconds / 60), "minute"
    for size, larger in (60, "hour"), (24, "day"):
        if count < 2 * size and count != size:
            break
        count, unit = math.ceil(count / size), larger
    return TIME_STRINGS[unit] % {"num": count}


def _qualities(request: HttpRequest) -> tuple[float, float]:
    """How much the client wants JSON, and HTML. Django's own reader of this header raises on some junk."""
    json = html = 0.0
    for item in str(request.META.get("HTTP_ACCEPT", "")).lower().split(","):
        kind, given = item.partition(";")[0].strip(), _QUALITY.search(item)
        quality = float(given[1]) if given else 1.0
        if kind.endswith(("/json", "+json")):
            json = max(json, quality)
        elif kind == "text/html":
            html = max(html, quality)
    return json, html
