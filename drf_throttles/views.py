"""Telling a client about its limits: on request, and in a refusal."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from django.utils.cache import add_never_cache_headers
from rest_framework import serializers, views
from rest_framework.exceptions import Throttled
from rest_framework.request import Request
from rest_framework.response import Response

from .engine.decision import Decision, answer_of
from .engine.records import LOCAL, POLICY, STORE, Barred
from .inspection.usage import enforced_on, limits_in, look_up
from .pipeline.headers import policy_names
from .pipeline.records import REFUSED, Claim
from .pipeline.refusals import BlockedForNow, ServiceUnavailable
from .pipeline.translation import gettext
from .throttling.classes import GlobalRateThrottle

__all__ = ["UsageView", "exception_handler"]

_PROBLEM_TYPES = "https://iana.org/assignments/http-problem-types#"


class ThrottleLimitSerializer(serializers.Serializer[Any]):
    scope = serializers.CharField(allow_null=True)
    rate = serializers.CharField()
    limit = serializers.IntegerField()
    used = serializers.IntegerField()
    remaining = serializers.IntegerField()
    reset = serializers.IntegerField(help_text="When more is free, in seconds since the epoch.")
    credits = serializers.IntegerField(required=False, help_text="Prepaid units left. Only for a billed quota.")
    overage = serializers.IntegerField(required=False, help_text="Units used beyond the plan and credits.")
    degraded = serializers.BooleanField(required=False, help_text="Present when the figures are only an estimate.")


class ThrottleUsageSerializer(serializers.Serializer[Any]):
    limits = ThrottleLimitSerializer(many=True)


class UsageView(views.APIView):
    """How much of each limit you have used. Asking costs nothing."""

    # API clients read this view's docstrings, in the schema and the browsable API.

    #: The throttle classes whose limits to show. None stands for DEFAULT_THROTTLE_CLASSES.
    throttles: Sequence[type] | None = None
    #: Values of `throttle_scope` whose limits to show as well.
    scopes: Sequence[str] = ()

    throttle_classes = ()
    action = "retrieve"  # tells a schema generator that this is not a list

    def get_serializer(self, *args: Any, **kwargs: Any) -> ThrottleUsageSerializer:
        """Return the serializer that tells a schema generator what the answer holds."""
        return ThrottleUsageSerializer(*args, **kwargs)

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        """How much of each limit you have used. This request costs nothing."""
        claims = look_up(request, self.throttles, self.scopes)
        response = Response({"limits": _describe(_own(claims))})
        add_never_cache_headers(response)
        return response


def exception_handler(exc: Exception, context: dict[str, Any]) -> Response | None:
    """DRF's handler, except that a 429 and our 503 become problem details (RFC 9457).

    Args:
        exc: What the view or a throttle raised.
        context: DRF's context, which holds the request.

    Returns:
        The response, or None for an exception that DRF does not handle.
    """
    response = views.exception_handler(exc, context)
    if response is None or not isinstance(exc, (Throttled, ServiceUnavailable)):
        return response
    request = context.get("request")
    claims = [] if request is None else enforced_on(request)
    limits, names = _own(claims), policy_names(claims)
    violated = [limit for limit in limits if not limit.allowed]
    policies = [names.get(id(answer_of(limit))) or limit.scope or "default" for limit in violated]
    if isinstance(exc, ServiceUnavailable):
        kind, title = "temporary-reduced-capacity", gettext("Capacity is temporarily reduced")
    elif isinstance(exc, BlockedForNow) or any(map(_is_ban, violated)):
        kind, title = "abnormal-usage-detected", gettext("Abnormal usage detected")
    else:
        kind, title = "quota-exceeded", gettext("Quota exceeded")
    response.data = {
        "type": _PROBLEM_TYPES + kind,
        "title": title,
        "status": response.status_code,
        **(response.data if isinstance(response.data, Mapping) else {"detail": response.data}),
        "violated-policies": list(dict.fromkeys(policies)),
        "limits": _describe(limit for limit in limits if answer_of(limit).source is not POLICY),
    }
    if getattr(getattr(request, "accepted_renderer", None), "media_type", "application/json") == "application/json":
        response.content_type = "application/problem+json"
    return response


def _own(claims: Iterable[Claim]) -> list[Decision]:
    """A limit on everyone tells of other clients' traffic, so it shows only as the reason for a refusal."""
    return limits_in(
        claim for claim in claims if claim.verdict is REFUSED or not isinstance(claim.throttle, GlobalRateThrottle)
    )


def _is_ban(limit: Decision) -> bool:
    answer = answer_of(limit)
    return isinstance(answer, Barred) and answer.source in (STORE, LOCAL)


def _describe(limits: Iterable[Decision]) -> list[dict[str, object]]:
    return [
        {
            "scope": limit.scope,
            "rate": str(limit.rate),
            "limit": limit.limit,
            "used": limit.used,
            "remaining": limit.remaining,
            "reset": answer_of(limit).reset_at,
            **({} if limit.credits is None else {"credits": limit.credits, "overage": limit.overage}),
            **({"degraded": True} if limit.degraded else {}),
        }
        for limit in limits
    ]
