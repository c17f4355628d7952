import json
from datetime import datetime

import pytest
from django.core.management import CommandError
from django.db import connection

from drf_throttles import AnonRateThrottle, UserRateThrottle
from drf_throttles.console.models import Override
from drf_throttles.testing import freeze_clock

from ..helpers import MIDNIGHT, call, statuses, throttle, view_of
from ..inspection.test_operating import command
from .helpers import limit_of, share

pytestmark = pytest.mark.django_db

VIEW = view_of(UserRateThrottle)


def test_block_list_and_lift(settings):
    settings.TIME_ZONE = "UTC"
    with freeze_clock(MIDNIGHT) as clock:
        said = command("block", "127.0.0.9/8", "--for", "1h30m", "--reason", "scraping\x1b[2J")
        assert said == "Saved: Block 127.0.0.0/8 in all scopes, until 2027-01-16 01:30:00 UTC\n"
        assert (call(VIEW)["Retry-After"], command("overrides").endswith("  scraping [2J\n")) == ("5400", True)
        (listed,) = json.loads(command("overrides", "--json", "--scope", "user"))
        assert datetime.fromisoformat(listed.pop("expires")).timestamp() == MIDNIGHT + 5400
        assert listed == {
            **{"action": "block", "kind": "network", "target": "127.0.0.0/8", "reason": "scraping\x1b[2J"},
            **dict.fromkeys(["user", "scope", "rate"]),
        }
        clock.advance(5400)
        assert command("overrides") == "No overrides are in force.\n"
    assert command("lift", "127.0.0.0/8") == "Lifted: Block 127.0.0.0/8 in all scopes\n"
    assert command("lift", "127.0.0.0/8") == "Nothing to lift.\n"


def test_users_and_everyone(alice, bob, use_store):
    use_store("files")
    assert json.loads(command("set-rate", "--user", "alice", "5/min", "--scope", "user", "--json"))["user"] == "alice"
    command("set-rate", "everyone", "--rate", "7/min", "--scope", "user")
    command("exempt", "--user", "bob")
    assert [limit_of(call(VIEW, who)) for who in (alice, bob, None)] == [5, None, 7]
    assert "4 of 5 left" in command("show", "user", str(alice.pk))
    command("block", "--user", "alice")
    assert len(json.loads(command("lift", "--user", "alice", "--only", "block", "--json"))) == 1
    assert limit_of(call(VIEW, alice)) == 5


def test_top(alice):
    assert "No figures yet" in command("top")
    statuses(VIEW, 4, alice), statuses(view_of(throttle(AnonRateThrottle, rate="1/min")), 3)
    share()
    assert command("top").splitlines() == [
        "Heaviest    Scope  Requests  Refused",
        "user alice  user   4         0",
        "127.0.0.1   anon   3         2",
        "",
        "Most refused  Scope  Requests  Refused",
        "127.0.0.1     anon   3         2",
    ]
    assert json.loads(command("top", "--scope", "user", "--for", "1d", "--json")) == {
        "heaviest": [{"scope": "user", "identity": str(alice.pk), "requests": 4, "refused": 0, "user": "alice"}],
        "most_refused": [],
    }
    assert len(json.loads(command("top", "--top", "1", "--json"))["heaviest"]) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("block", "Usage"),
        ("block 192.0.2.1 --user alice", "Usage"),
        ("block 192.0.2.1 192.0.2.2", "Usage"),
        ("block 192.0.2.1 --rate 1/min", "Usage"),
        ("set-rate 192.0.2.1 --scope user", "Usage"),
        ("set-rate 192.0.2.1 1/min", "needs a scope"),
        ("set-rate 192.0.2.1 os.getcwd --scope user", "Invalid rate"),
        ("block --user nobody", "no user named 'nobody'"),
        ("block alice", "--user alice"),
        ("block alice --scope user", "--user alice"),
        ("block 192.0.2.1 --for 60", "length of time"),
        ("block 192.0.2.1 --for 0s", "length of time"),
        ("block 192.0.2.1 --for 1h;1/s", "length of time"),
        ("lift 192.0.2.1 --for 1h", "takes no --for"),
        ("overrides 192.0.2.1", "Usage"),
        ("top --scope usr", "has the scope"),
        ("top --for 2d", "24 hours"),
        ("why 192.0.2.1 --since 2026-03-01", "takes no --since"),
        ("block 192.0.2.1 --until 2026-03-01", "takes no --until"),
    ],
)
def test_mistakes_are_explained(alice, line, message):
    with pytest.raises(CommandError, match=message):
        command(*line.split())
    assert not Override.objects.exists()


def test_it_says_what_the_project_lacks(settings):
    with connection.cursor() as cursor:
        cursor.execute("DROP TABLE drf_throttles_console_override")
    with pytest.raises(CommandError, match="migrate"):
        command("overrides")
    settings.DRF_THROTTLES = {"TOP_CLIENTS": False}
    with pytest.raises(CommandError, match="TOP_CLIENTS"):
        command("top")
    settings.INSTALLED_APPS = [app for app in settings.INSTALLED_APPS if "console" not in app]
    with pytest.raises(CommandError, match="INSTALLED_APPS"):
        command("top")
