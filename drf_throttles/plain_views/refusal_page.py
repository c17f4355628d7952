"""A refusal as a response, where DRF is not there to make one."""

from __future__ import annotations

import re

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.template import TemplateDoesNotExist, loader
from django.utils.cache import patch_vary_headers
from django.utils.html import format_html
from django.utils.translation import get_language
from rest_framework.exceptions import APIException

_PAGE = (
    '<!doctype html>\n<html lang="{language}"><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width"><title>{detail}</title>'
    "<h1>{status}</h1><p>{detail}</p></html>\n"
)
_QUALITY = re.compile(r";\s*q=([01](?:\.\d{0,3})?)", re.ASCII)


def refusal_page(request: HttpRequest, refusal: APIException, json_by_default: bool = False) -> HttpResponse:
    status, detail, wait = refusal.status_code, refusal.detail, getattr(refusal, "wait", None)
    response: HttpResponse
    if _wants_json(request, json_by_default):
        data = detail if isinstance(detail, (list, dict)) else {"detail": detail}
        response = JsonResponse(data, status=status, safe=False)
    else:
        try:
            template = loader.get_template(f"{status}.html")
        except TemplateDoesNotExist:
            page: str = format_html(_PAGE, language=get_language() or "en", status=status, detail=detail)
        else:
            page = template.render({"detail": detail, "retry_after": wait}, request)
        response = HttpResponse(page, status=status)
    if wait:
        response["Retry-After"] = str(wait)
    patch_vary_headers(response, ["Accept"])
    vars(response)["exception"] = True  # DRF's mark, by which the middleware knows a refusal
    return response


def _wants_json(request: HttpRequest, by_default: bool) -> bool:
    """Whether the client ranks JSON above HTML. Django's own reader of this header raises on some junk."""
    json = html = 0.0
    for item in str(request.META.get("HTTP_ACCEPT", "")).lower().split(","):
        kind, given = item.partition(";")[0].strip(), _QUALITY.search(item)
        quality = float(given[1]) if given else 1.0
        if kind.endswith(("/json", "+json")):
            json = max(json, quality)
        elif kind == "text/html":
            html = max(html, quality)
    return json > html or (json == html and (json > 0 or by_default))
