"""Release 1.1 counted an accented name under its own spelling. What it stored there still counts."""

import pytest

from drf_throttles import peek, reset
from drf_throttles.login import names

from .helpers import in_threads
from .test_login import Backend, _guarded, codes, login  # noqa: F401

pytestmark = pytest.mark.usefixtures("throttle_clock")


@pytest.fixture
def three_older_failures(monkeypatch):
    def store():
        with monkeypatch.context() as patch:
            patch.setattr(names, "fold", lambda name: name)
            assert codes(3, "josé") == [401] * 3

    return store


@pytest.mark.parametrize("options", [{}, {"LOGIN_BAN_FOR": 900}])
def test_it_is_seen_and_goes_on_until_a_reset(settings, three_older_failures, django_user_model, options):
    django_user_model.objects.create_user("josé", password="right")
    settings.DRF_THROTTLES = options
    three_older_failures()
    assert (codes(1, "josé", "right", "192.0.2.1"), peek("login_account", "josé").used) == ([200], 3)
    assert codes(3, "josé") == [401, 401, 429]
    assert login("josé")["Retry-After"] == str(options.get("LOGIN_BAN_FOR", 300))
    reset("login_account", "josé")
    assert codes(1, "josé") == [401]


def test_parallel_guesses_get_only_what_is_left(three_older_failures, monkeypatch):
    three_older_failures()
    monkeypatch.setattr(Backend, "hook", lambda password: None)
    assert in_threads(8, lambda index: login("josé", address=f"192.0.2.{index}").status_code).count(401) == 2


def test_an_empty_one_is_not_used_again(three_older_failures, throttle_clock):
    three_older_failures()
    throttle_clock.advance(300)
    assert codes(6, "josé") == [401] * 5 + [429]
    reset("login_account", "jose")
    assert codes(1, "josé") == [401]


@pytest.mark.parametrize(("has_older", "left"), [(False, 5), (True, 2)])
def test_a_rate_function_gets_the_request(drf_settings, three_older_failures, django_user_model, has_older, left):
    def rate(request, view):
        return "5/5min" if request.path == "/own/" else None

    django_user_model.objects.create_user("josé", password="right")
    drf_settings(DEFAULT_THROTTLE_RATES={"login_account": rate})
    if has_older:
        three_older_failures()
    assert codes(1, "josé", "right", "192.0.2.1") + codes(left + 1, "josé") == [200] + [401] * left + [429]
