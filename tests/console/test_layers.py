"""An override with an end lies over one that lasts longer. The history has whatever was replaced or lifted."""

import random
from datetime import timedelta

import pytest
from django.core.management import CommandError

from drf_throttles import UserRateThrottle
from drf_throttles.console import history, overrides
from drf_throttles.console.models import Override

from ..helpers import call, view_of
from ..inspection.test_operating import command
from .helpers import limit_of

pytestmark = pytest.mark.django_db

HOUR = timedelta(hours=1)
VIEW = view_of(UserRateThrottle)


def deeds():
    return [(deed.actor, deed.text) for deed in reversed(history.newest_first())]


def test_a_short_block_leaves_a_longer_one_which_speaks(alice, throttle_clock):
    overrides.block(alice, reason="fraud")
    overrides.block(alice, expires=HOUR, reason="noise")
    assert call(VIEW, alice).status_code == 403
    throttle_clock.advance(2 * HOUR)
    assert (call(VIEW, alice).status_code, Override.objects.in_force().get().reason) == (403, "fraud")


def test_a_longer_rate_holds_again_afterwards(alice, throttle_clock):
    overrides.set_rate(alice, "5/min", scope="user", reason="contract")
    overrides.exempt(alice, scope="user", expires=2 * HOUR)
    command("set-rate", "--user", "alice", "7/min", "--scope", "user", "--for", "1h")
    seen = []
    for _ in range(3):
        seen.append(limit_of(call(VIEW, alice)))
        throttle_clock.advance(HOUR)
    assert seen == [7, None, 5]


@pytest.mark.parametrize("seed", range(5))
def test_the_newest_in_force_wins_and_the_longest_block_speaks(alice, throttle_clock, seed):
    chance, rates, blocks = random.Random(seed), [], [0]
    for hour in range(40):
        hours = chance.choice([None, 1, 2, 3, 5, 8, 13])
        if hours and chance.random() < 0.1:
            overrides.block(alice, scope="user", expires=hours * HOUR)
            blocks.append(hour + hours)
        elif not rates or chance.random() < 0.6:
            overrides.set_rate(alice, f"{hour + 1}/s", scope="user", expires=hours and hours * HOUR)
            rates.append((hour + 1, hour + (hours or 99)))
        response = call(VIEW, alice)
        if max(blocks) > hour:
            assert int(response["Retry-After"]) == (max(blocks) - hour) * 3600
        else:
            assert limit_of(response) == [10000, *(limit for limit, end in rates if end > hour)][-1]
        throttle_clock.advance(HOUR)


def test_one_with_no_end_replaces_them_all_and_lift_removes_every_layer(alice, capsys):
    for hours in 3, 2, 1:
        overrides.set_rate(alice, f"{hours}/min", scope="user", expires=hours * HOUR, reason=f"for {hours}")
        overrides.block(alice, expires=hours * HOUR)
    command("exempt", "--user", "alice", "--scope", "user")
    said = capsys.readouterr().err.splitlines()
    assert [line.partition("Reason: ")[2] for line in said] == ["for 3", "for 2", "for 1"]
    assert Override.objects.exclude(action="block").count() == 1
    assert (len(overrides.lift(alice)), Override.objects.count()) == (4, 0)


def test_python_and_the_commands_are_in_the_history(use_store):
    use_store("files")
    overrides.block("192.0.2.1", expires=HOUR, reason="first")
    command("block", "192.0.2.1")
    command("lift", "192.0.2.1"), command("reset", "anon", "192.0.2.1"), command("reset", "user", "--key", "hunter2")
    *block, reset, secret = deeds()
    assert block == [
        ("(Python)", "Saved: Block 192.0.2.1 in all scopes."),
        *(("(command line)", f"{verb}: Block 192.0.2.1 in all scopes.") for verb in ("Replaced", "Saved", "Lifted")),
    ]
    assert (reset, "hunter2" in secret[1]) == (("(command line)", "Reset 192.0.2.1 in anon."), False)
    assert history.newest_first().get(text__startswith="Replaced").terms.endswith("Reason: first")


def test_the_history_is_bounded(monkeypatch):
    monkeypatch.setattr(history, "KEPT", 10)
    for number in range(250):
        history.note("someone", str(number))
    assert 10 <= len(deeds()) <= 110


@pytest.mark.parametrize(
    ("typed", "named"),
    [
        ("198.51.100.0/2", "192.0.0.0/2"),
        ("11.0.0.0/7", "10.0.0.0/7"),
        ("2001:db8::/3", "2000::/3"),
        ("2001:db8::/15", "2000::/15"),
        ("::ffff:198.51.100.0/98", "192.0.0.0/2"),
    ],
)
def test_a_very_wide_network_must_be_typed_by_its_first_address(typed, named):
    with pytest.raises(ValueError, match=named):
        overrides.exempt(typed)
    with pytest.raises(CommandError, match=named):
        command("block", typed)
    assert (Override.objects.count(), overrides.exempt(named).target) == (0, named)


def test_at_the_bound_it_need_not_be():
    assert [overrides.block(typed).target for typed in ("10.1.2.3/8", "2001:db8::/16")] == ["10.0.0.0/8", "2001::/16"]
