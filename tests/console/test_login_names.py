"""A block covers every name of an account. An exemption or a rate covers one spelling."""

import pytest

from drf_throttles.console import overrides
from drf_throttles.console.models import Override
from drf_throttles.console.scopes import scope_named
from drf_throttles.console.standing import overrides_on, standings
from drf_throttles.console.targets import target_of
from drf_throttles.engine.records import RESET
from drf_throttles.login.names import spelling_of

from .test_logins import HOME, _project, logins  # noqa: F401

SCOPE = "login_account"


def first_statuses(*names):
    return [logins(1, name=name)[0] for name in names]


def test_a_block_on_a_user_covers_each_of_their_names(admin_user):
    names = "admin", "ádmin", "Admin@example.com", "other"
    overrides.block(admin_user, scope=SCOPE, reason="stolen")
    assert (first_statuses(*names), {row.reason for row in Override.objects.all()}) == ([403] * 3 + [200], {"stolen"})
    assert (len(overrides.lift(admin_user)), first_statuses(*names)) == (2, [200] * 4)


@pytest.mark.parametrize(("given", "others"), [("José", ["jose", "jo\u200bsè"]), ("straße", ["strasse", "strase"])])
def test_a_new_block_covers_the_folded_name(given, others):
    overrides.block(given, scope=SCOPE)
    assert first_statuses(given, *others) == [403] * 3
    assert overrides_on(target_of(given, scope_named(SCOPE)), SCOPE)
    overrides.lift(given, scope=SCOPE)
    assert first_statuses(given, *others) == [200] * 3


def test_it_holds_at_a_known_address(django_user_model):
    django_user_model.objects.create_superuser("josé", password="right")
    assert logins(1, "right", HOME, "josé") == [302]
    overrides.block("jose", scope=SCOPE)
    assert logins(1, "right", HOME, "josé") == [403]


def test_a_block_on_the_released_spelling_holds_and_can_be_lifted():
    Override.objects.create(kind="identity", target=spelling_of("josé"), scope=SCOPE, action="block")
    assert first_statuses("JOSÉ", "jose") == [403, 200]
    assert (len(overrides.lift("josé", scope=SCOPE)), first_statuses("josé")) == (1, [200])


@pytest.mark.parametrize(("given", "other"), [("josé", "jose"), ("jose", "josé")])
@pytest.mark.parametrize("rate", [None, "99/min"])
def test_one_persons_exemption_or_rate_is_never_anothers(given, other, rate):
    overrides.set_rate(given, rate, scope=SCOPE) if rate else overrides.exempt(given, scope=SCOPE)
    assert overrides.lift(other, scope=SCOPE) == []
    assert logins(6, name=other) + logins(6, name=given, address=HOME) == [200] * 5 + [429] + [200] * 6


def test_an_exempt_account_leaves_a_known_address_its_addresss_limit():
    overrides.exempt("admin", scope=SCOPE)
    assert logins(1, "password") + logins(11) == [302] + [200] * 10 + [429]


def test_a_clients_page_finds_the_folded_counter():
    logins(5, name="josé")
    target = target_of("josé", scope_named(SCOPE))
    assert [limit.used for each in standings(target, SCOPE) for limit in each.limits] == [5]
    standings(target, SCOPE, RESET)
    assert first_statuses("josé") == [200]
