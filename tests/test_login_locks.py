"""LOGIN_BAN_FOR, `login_pair`, and what a reset by name or user covers."""

import pytest
from django.core.exceptions import ImproperlyConfigured

from drf_throttles import EXEMPTED, peek, reset
from drf_throttles.inspection.description import describe
from drf_throttles.inspection.routes import login_route
from drf_throttles.testing import override_rates

from .stores.test_late_refunds import use_tenants
from .test_bans import bans  # noqa: F401
from .test_login import AWAY, HOME, Backend, _guarded, codes, lock, login  # noqa: F401

pytestmark = pytest.mark.usefixtures("throttle_clock")


@pytest.fixture
def events(request):
    return request.getfixturevalue("bans")


@pytest.fixture
def rates(drf_settings):
    return lambda **rates: drf_settings(DEFAULT_THROTTLE_RATES=rates)


@pytest.mark.parametrize("store", ["locmem", "redis", "pymemcache"])
def test_a_lock_begins_with_the_failure_that_fills_the_limit(use_store, store, throttle_clock, events):
    use_store(store, LOGIN_BAN_FOR=900)
    for _ in range(5):
        throttle_clock.advance(74)
        assert (len(events), codes(1, "Dana")) == (0, [401])
    (event,) = events
    assert (event.scope, event.account, event.seconds, "Dana" in repr(event)) == ("login_account", "Dana", 900, False)
    throttle_clock.advance(899)
    assert login("dana", "right")["Retry-After"] == "1"
    throttle_clock.advance(1)
    assert (codes(1, "dana", "right"), len(events)) == ([200], 1)


def test_a_right_password_that_fills_the_limit_locks_nothing(settings, events):
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": 900}
    assert codes(4) + codes(1, "dana", "right") + codes(1, "dana", "right", HOME) == [401] * 4 + [200] * 2
    assert events == []


def test_locks_grow_until_a_reset(settings, throttle_clock):
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": [600, 3600]}
    for wait in 600, 3600:
        assert (codes(5), login()["Retry-After"]) == ([401] * 5, str(wait))
        throttle_clock.advance(600)
    reset("login_account", "dana")
    assert (codes(5), login()["Retry-After"]) == ([401] * 5, "600")


def test_a_known_address_is_spared_the_accounts_lock_and_has_its_own(settings):
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": 900}
    login("dana", "right", HOME), lock()
    assert codes(1, "dana", "right", HOME) + codes(5, address=HOME) == [200] + [401] * 5
    assert login("dana", "right", HOME)["Retry-After"] == "900"
    reset("login_account", "dana")
    assert codes(1, "dana", "right", HOME) == [200]


def test_an_address_is_locked_too(settings, events):
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": 900}
    assert [login(f"user{index}").get("Retry-After") for index in range(11)] == [None] * 10 + ["900"]
    assert [(event.scope, event.identity, event.account) for event in events] == [("login_address", AWAY, "user9")]
    reset("login_address", AWAY)
    assert codes(1) == [401]


@pytest.mark.parametrize("name", ["dána", "straße"])
def test_a_folded_name_is_announced_once(settings, events, name):
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": 900}
    lock(name)
    assert [event.account for event in events] == [name]


@pytest.mark.parametrize("value", ["15min", [], [900, None], -1])
def test_a_bad_length_names_the_setting(settings, value):
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": value}
    with pytest.raises(ImproperlyConfigured, match="LOGIN_BAN_FOR"):
        peek("login_account", "dana")


@pytest.mark.parametrize("account", [None, EXEMPTED])
def test_a_known_address_is_never_unlimited(rates, account):
    rates(login_account=account, login_address="3/min")
    assert codes(5, "dana", "right") == [200] * 5
    assert (codes(50).count(401), Backend.checked.count("wrong")) == (3, 3)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("scope", ["login_pair", "login_account"])
def test_one_name_at_one_address(rates, settings, known, scope):
    rates(login_pair="3/15min", login_account=None, login_address=None)
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": 3600}
    codes(known * 5, "dana", "right")
    assert (codes(2) + codes(1, "DÁNA"), login("dana", "right")["Retry-After"]) == ([401] * 3, "3600")
    assert codes(1, "eve") + codes(1, address=HOME) == [401, 401]
    reset(scope, "dana")
    assert codes(4) == [401] * 3 + [429]


def test_the_pair_is_off_by_default_and_a_test_can_turn_it_on():
    assert codes(4) == [401] * 4
    with override_rates(login_pair="1/min"):
        assert codes(2, "eve") == [401, 429]


def test_the_words_for_an_operator(rates, settings):
    rates(login_pair="3/15min")
    settings.DRF_THROTTLES = {"LOGIN_BAN_FOR": 900}
    assert {each.scope: describe(each).notes for each in login_route().throttles()} == {
        "login_address": ("ban for 15m", "wrong passwords per address"),
        "login_account": ("ban for 15m", "wrong passwords per account"),
        "login_pair": ("ban for 15m", "wrong passwords per account at one address"),
    }


@pytest.mark.parametrize("name", ["dana", "Dana@example.com", "dána@example.com", "+15550100"])
def test_a_user_stands_for_each_of_their_names(django_user_model, name):
    dana = django_user_model.objects.get()
    dana.phone = "+15550100"
    lock(name)
    assert not peek("login_account", dana)
    reset("login_account", dana)
    assert codes(1, name) == [401]


def test_a_reset_in_one_spelling_reaches_the_known_addresses_of_another(django_user_model):
    django_user_model.objects.create_user("josé", password="right")
    assert codes(1, "josé", "right") + codes(6, "josé") == [200] + [401] * 5 + [429]
    reset("login_account", "jose")
    assert codes(1, "josé", "right") == [200]


@pytest.mark.parametrize("store", ["locmem", "redis", "plain"])
def test_a_tenant_that_is_cleared_on_the_way_out(request, settings, store, django_user_model, name):
    def attempts(count, password, address, tenant=name):
        return codes(count, "dana", password, address, query=f"?tenant={tenant}")

    use_tenants(request, store, "tests.stores.backends.tenant_key")
    settings.DRF_THROTTLES = {**settings.DRF_THROTTLES, "LOGIN_BAN_FOR": 900}
    assert [attempts(1, "right", f"192.0.2.{index}") for index in range(7)] == [[200]] * 7
    assert attempts(5, "wrong", AWAY) + attempts(1, "wrong", AWAY, f"other{name}") == [401] * 6
    assert login(query=f"?tenant={name}")["Retry-After"] == "900"
    assert attempts(6, "wrong", "192.0.2.1") == [401] * 5 + [429]
