"""The built-in page of a refusal."""

import pytest
from django.test import RequestFactory
from django.utils import translation
from rest_framework.exceptions import Throttled

from drf_throttles.pipeline.refusals import Blocked
from drf_throttles.plain_views.refusal_page import refusal_page


def page(refusal, accept="text/html"):
    return refusal_page(RequestFactory().get("/", HTTP_ACCEPT=accept), refusal).content.decode()


@pytest.mark.parametrize(
    ("wait", "words"),
    [
        (61, "2 minutes"),
        (296, "5 minutes"),
        (3599, "1 hour"),
        (5400, "90 minutes"),
        (7201, "3 hours"),
        (86_398, "1 day"),
        (100_000, "28 hours"),
        (2_591_998, "30 days"),
    ],
)
def test_the_wait_is_in_words(wait, words):
    assert f"<h1>Request was throttled.</h1><p>Try again in {words}.</p>" in page(Throttled(wait))
    assert "seconds" not in page(Throttled(wait))


def test_a_projects_message_stays_and_is_escaped():
    assert "<h1>No &lt;b&gt;.</h1><p>Try again in 5 minutes.</p>" in page(Throttled(300, "No <b>."))


def test_a_refusal_with_no_end_names_no_wait_and_follows_dark_mode():
    assert "<h1>You have been blocked from this service.</h1><p></p>" in page(Blocked())
    assert "prefers-color-scheme:dark" in page(Blocked())


def test_it_is_translated():
    with translation.override("fr"):
        text = page(Throttled(2_591_998))
    assert ("Réessayez dans 30 jours." in text.replace("\xa0", " "), "2591998" in text) == (True, False)


@pytest.mark.parametrize(("accept", "start"), [("*/*", "{"), ("text/html;q=0", "{"), ("text/html;q=0.1", "<")])
def test_only_a_client_that_names_html_gets_it(accept, start):
    assert page(Throttled(1), accept)[0] == start
