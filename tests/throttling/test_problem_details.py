"""The body of a 429 agrees with its headers, and with the schema."""

import json
import re

import jsonschema
import pytest
from django.urls import path
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.utils import extend_schema
from drf_spectacular.validation import validate_schema

from drf_throttles import GlobalRateThrottle
from drf_throttles.conf import IETF_DRAFT_10, X_RATELIMIT
from drf_throttles.openapi import AutoSchema

from ..helpers import call, throttle, view_of

OURS = "drf_throttles.views.exception_handler"


def refusal_of(view):
    return [call(view, HTTP_ACCEPT="application/json") for _ in range(2)][-1].render()


@pytest.mark.parametrize(
    ("classes", "violated"),
    [
        ([{"rate": "1/min; 100/day"}], ["user-1m"]),
        ([{"rate": "9/min; 1/calendar day"}], ["user-day"]),
        ([{"rate": "1/min; 1/day"}], ["user-1m", "user-1d"]),
        ([{"rate": "1/min"}], ["user"]),
        ([{"rate": "1/min", "scope": "café"}], ["caf%C3%A9"]),
        ([{"rate": "9/min"}, {"rate": "1/min", "algorithm": "fixed_window"}], ["user-1m-1"]),
        ([{"rate": "1/min"}, {"base": GlobalRateThrottle, "scope": "user", "rate": "9/day"}], ["user-1m"]),
    ],
)
def test_violated_policies_are_named_as_in_the_header(drf_settings, classes, violated):
    drf_settings(EXCEPTION_HANDLER=OURS)
    response = refusal_of(view_of(*(throttle(headers=[IETF_DRAFT_10], **each) for each in classes)))
    assert json.loads(response.content)["violated-policies"] == violated
    assert re.findall(r'"([^"]*)";r=0', response["RateLimit"]) == violated
    assert set(violated) <= set(re.findall(r'"([^"]*)";q=', response["RateLimit-Policy"]))


def test_a_limit_on_the_whole_site_counts_in_the_names(drf_settings, settings, client):
    class Site(GlobalRateThrottle):
        scope, rate = "user", "9/day"

    drf_settings(EXCEPTION_HANDLER=OURS)
    settings.DRF_THROTTLES = {"HEADERS": [IETF_DRAFT_10], "SITE_THROTTLES": [Site]}
    settings.ROOT_URLCONF = (path("", view_of(throttle(rate="1/min"))),)
    response = [client.get("/", HTTP_ACCEPT="application/json") for _ in range(2)][-1]
    assert response.json()["violated-policies"] == re.findall(r'"([^"]*)";r=0', response["RateLimit"]) == ["user-1m"]


def test_without_the_ietf_headers_a_policy_is_its_scope(drf_settings):
    drf_settings(EXCEPTION_HANDLER=OURS)
    assert refusal_of(view_of(throttle(rate="1/min; 100/day", headers=[X_RATELIMIT]))).data["violated-policies"] == [
        "user"
    ]


@pytest.mark.parametrize(
    ("handler", "media_type"),
    [(OURS, "application/problem+json"), ("rest_framework.views.exception_handler", "application/json")],
)
def test_the_schema_describes_the_429_that_is_sent(drf_settings, handler, media_type):
    drf_settings(EXCEPTION_HANDLER=handler, DEFAULT_SCHEMA_CLASS="drf_throttles.openapi.AutoSchema")
    view = view_of(throttle(rate="1/min"), schema=AutoSchema())
    extend_schema(request=None, responses={200: str})(view.cls)
    schema = SchemaGenerator(patterns=[path("a/", view)]).get_schema(public=True)
    validate_schema(schema)
    content, response = schema["paths"]["/a/"]["get"]["responses"]["429"]["content"], refusal_of(view)
    assert list(content) == [media_type] == [response["Content-Type"]]
    body, described = json.loads(response.content), content[media_type]["schema"]
    assert set(body) == set(described["properties"])
    jsonschema.validate(body, {**described, "components": schema["components"]})
