"""A drf-spectacular schema class that documents the 429 and the quota headers."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from .conf import IETF_DRAFT_10, X_RATELIMIT
from .engine.errors import missing_extra
from .features.view_options import apply_options_of
from .inspection import routes
from .inspection.description import describe
from .views import ThrottleLimitSerializer, exception_handler

try:
    from drf_spectacular import openapi
except ImportError:
    raise missing_extra("drf_throttles.openapi", "spectacular") from None

__all__ = ["AutoSchema"]

_HEADERS = {
    X_RATELIMIT: {
        "X-RateLimit-Limit": ("integer", "The size of the quota closest to refusing."),
        "X-RateLimit-Remaining": ("integer", "What is left of it."),
        "X-RateLimit-Reset": ("integer", "When more of it is free, in seconds since the epoch."),
    },
    IETF_DRAFT_10: {
        "RateLimit": ("string", "What is left of each quota."),
        "RateLimit-Policy": ("string", "The size and window of each quota."),
    },
}


def _header(kind: str, description: str) -> dict[str, Any]:
    return {"schema": {"type": kind}, "description": description}


class AutoSchema(openapi.AutoSchema):
    """drf-spectacular's schema class, for `DEFAULT_SCHEMA_CLASS`. It also documents the 429 and the quota headers."""

    def get_operation(self, *args: Any, **kwargs: Any) -> Any:
        """Return drf-spectacular's operation, with a 429 and the headers if a throttle can refuse it."""
        operation = super().get_operation(*args, **kwargs)
        if not operation:
            return operation
        described = [describe(throttle, self.view) for throttle in self._throttles()]
        limits = [limit for limit in described if limit.can_refuse and limit.counts(self.method)]
        if not limits:
            return operation
        responses = operation["responses"]
        if "429" not in responses:
            responses["429"] = {"description": "Too many requests.", "content": self._refusal_content()}
        refusal = responses["429"]
        refusal.setdefault("headers", {}).setdefault("Retry-After", _header("integer", "Seconds to wait."))
        styles = {style for limit in limits if limit.plan for style in limit.plan.headers}
        for response in responses.values():
            for style in sorted(styles):
                for name, (kind, description) in _HEADERS[style].items():
                    response.setdefault("headers", {}).setdefault(name, _header(kind, description))
        return operation

    def _refusal_content(self) -> dict[str, Any]:
        if self.view.get_exception_handler() is not exception_handler:
            return {"application/json": {"schema": {"type": "object", "properties": {"detail": {"type": "string"}}}}}
        properties = {
            "type": {"type": "string", "format": "uri"},
            "title": {"type": "string"},
            "status": {"type": "integer"},
            "detail": {"type": "string"},
            "violated-policies": {"type": "array", "items": {"type": "string"}},
            "limits": {"type": "array", "items": self.resolve_serializer(ThrottleLimitSerializer(), "response").ref},
        }
        required = [name for name in properties if name != "detail"]  # a project's own refusal may have other fields
        return {
            "application/problem+json": {"schema": {"type": "object", "properties": properties, "required": required}}
        }

    def _throttles(self) -> list[Any]:
        view = self.view
        apply_options_of(view, self.method)
        if routes.chooses_throttles(view):
            with suppress(AttributeError, LookupError, TypeError):  # it needs a real request
                return routes.flatten(view.get_throttles(), view)
        return routes.declared_throttles(view)
