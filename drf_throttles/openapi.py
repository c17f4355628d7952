"""A drf-spectacular schema class that documents the 429 and the quota headers."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from .conf import IETF_DRAFT_10, X_RATELIMIT
from .engine.errors import missing_extra
from .features.skipping import counts_method
from .features.view_options import apply_options_of
from .inspection import routes
from .pipeline.plan import plan_of
from .throttling.base import SimpleRateThrottle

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
    def get_operation(self, *args: Any, **kwargs: Any) -> Any:
        operation = super().get_operation(*args, **kwargs)
        throttles = [throttle for throttle in self._throttles() if self._can_refuse(throttle)] if operation else []
        if not operation or not throttles:
            return operation
        responses = operation["responses"]
        body = {"type": "object", "properties": {"detail": {"type": "string"}}}
        content = {"application/json": {"schema": body}}
        refusal = responses.setdefault("429", {"description": "Too many requests.", "content": content})
        refusal.setdefault("headers", {}).setdefault("Retry-After", _header("integer", "Seconds to wait."))
        styles = {style for t in throttles if isinstance(t, SimpleRateThrottle) for style in plan_of(t).headers}
        for response in responses.values():
            for style in sorted(styles):
                for name, (kind, description) in _HEADERS[style].items():
                    response.setdefault("headers", {}).setdefault(name, _header(kind, description))
        return operation

    def _throttles(self) -> list[Any]:
        view = self.view
        apply_options_of(view, self.method)
        if routes.chooses_throttles(view):
            with suppress(AttributeError, LookupError, TypeError):  # it needs a real request
                return routes.flatten(view.get_throttles(), view)
        return routes.declared_throttles(view)

    def _can_refuse(self, throttle: Any) -> bool:
        if not isinstance(throttle, SimpleRateThrottle):
            return True
        plan = plan_of(throttle)
        if not plan.enforces or not counts_method(plan, self.method):
            return False
        with suppress(ImproperlyConfigured):  # the view may choose another scope
            return routes.computes_rate(throttle) or routes.declared_rate(throttle) is not None
        return True
