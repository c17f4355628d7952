"""A request's body: its size, and reading it ahead of the view. Django has no public way to do either."""

from __future__ import annotations

import copy
import io
import json
import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from tempfile import SpooledTemporaryFile
from typing import Any

from django.conf import settings
from django.core.exceptions import BadRequest, RequestDataTooBig
from django.http import HttpRequest, QueryDict, RawPostDataException
from rest_framework.exceptions import ParseError
from rest_framework.request import Empty, Request


class AmbiguousBody(ParseError, BadRequest):
    """A 400, whether it reaches DRF or Django."""


def size_of(request: HttpRequest) -> int:
    """The bytes that have arrived or are announced. A body sent in chunks has no Content-Length."""
    state = vars(request)
    try:
        size = int(request.META.get("CONTENT_LENGTH") or 0)
    except ValueError:
        size = 0  # Django reads no body then
    if isinstance(stream := state.get("_stream"), SpooledTemporaryFile) and not stream.closed:  # as under ASGI
        position = stream.tell()
        size = max(size, stream.seek(0, io.SEEK_END))
        stream.seek(position)
    return max(size, len(state.get("_body", b"")))


def readings_of(request: Any) -> list[Mapping[str, object]]:
    """The posted fields of DRF's request, in each way that a view may read them. An unreadable body has none."""
    data = request._full_data  # noqa: SLF001
    if data is Empty or not data or not request.parsers:  # a plain view's request has no parsers
        with suppress(Exception):  # each parser has its own errors, which are for the view to meet
            data = _parse_a_copy(request)
    readings = [data]
    # A view that parses JSON by itself seldom looks at the Content-Type, so changing that must be no way around it.
    if data is Empty or not data or isinstance(data, QueryDict):
        with suppress(ValueError, RecursionError):
            readings.append(json.loads(getattr(request._request, "_body", b"")))  # noqa: SLF001
    return [fields for fields in readings if isinstance(fields, Mapping)]


def field_in(readings: list[Mapping[str, object]], name: str) -> object:
    """One body can be both a form and JSON. If the two disagree, nobody can tell which value the view will act on."""
    values = [fields[name] for fields in readings if name in fields]
    if len(values) > 1 and values[0] != values[1]:
        raise AmbiguousBody
    return values[0] if values else None


def _parse_a_copy(request: Any) -> object:
    """The view then finds its request unread, whether it wants `body`, `data` or upload handlers of its own."""
    real = request._request  # noqa: SLF001
    rewind = keep(real)
    twin = copy.copy(real)
    try:
        if request.parsers:
            context = dict(request.parser_context)
            return Request(twin, request.parsers, negotiator=request.negotiator, parser_context=context).data
        if twin.method != "POST":  # Django would parse no form, but the view may
            twin.method = "POST"
            vars(twin).pop("_post", None)
        return twin.POST
    finally:
        if "_files" not in vars(real):
            HttpRequest.close(twin)  # the uploads' temporary files
        if rewind:
            rewind()


def keep(request: HttpRequest) -> Callable[[], None] | None:
    """Make the body readable twice. If it is too large for memory, return what rewinds it for the view."""
    try:
        _ = request.body
    except RawPostDataException:  # a middleware has parsed the form, which DRF then takes from Django
        return None
    except RequestDataTooBig:
        state = vars(request)
        if not isinstance(state["_stream"], SpooledTemporaryFile):
            _spool(request)

        def rewind() -> None:
            state.pop("_files", None)
            state.pop("_post", None)
            state["_stream"].seek(0)
            state["_read_started"] = False

        rewind()
        return rewind
    return None


def _spool(request: HttpRequest) -> None:
    with ExitStack() as stack:
        file = stack.enter_context(
            SpooledTemporaryFile(settings.FILE_UPLOAD_MAX_MEMORY_SIZE or 1, dir=settings.FILE_UPLOAD_TEMP_DIR)
        )
        shutil.copyfileobj(request, file)
        stack.callback(request.close)
        vars(request).update(_stream=file, close=stack.pop_all().close)  # Django calls it when the response ends
