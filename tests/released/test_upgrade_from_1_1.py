"""What release 1.1 stores, written by its own code and read by this code."""

import json
import uuid
from ipaddress import IPv4Address

import pytest
import redis

from .. import servers, setups
from ..helpers import MIDNIGHT
from . import worker_1_1 as new
from .releases import RELEASE_1_1, code_of, worker_on
from .test_rolling_deploy import assert_counters_are_shared

pytestmark = pytest.mark.slow

HOUR, DAY = 3600, 86_400  # MIDNIGHT begins Saturday 16 January 2027


@pytest.fixture(scope="module")
def released_code(tmp_path_factory):
    return code_of(RELEASE_1_1, tmp_path_factory)


@pytest.fixture
def old(request, released_code, use_store, settings):
    config = setups.STORES[request.param](request.getfixturevalue)
    use_store(config)
    with worker_on(released_code, new, config, settings) as old:
        yield old


class Stranger:
    """A name and two addresses that no store has seen. Its methods give a job and its arguments."""

    def __init__(self):
        unique = uuid.uuid4()
        self.name = f"Dana{unique.hex[:12]}"
        self.home = str(IPv4Address("10.0.0.0") + unique.int % 2**24)
        self.away = f"2001:db8:{unique.hex[:4]}:{unique.hex[4:8]}::9"

    def login(self, password, address, second=0, name=None):
        return "login", {"name": name or self.name, "password": password, "address": address, "now": MIDNIGHT + second}

    def unlock(self, second):
        return "unlock", {"name": self.name, "now": MIDNIGHT + second}

    def visit(self, second, **attributes):
        return "visit", {"address": self.home, "now": MIDNIGHT + second, **attributes}

    def visit_plain(self, second, *rates, **options):
        return "visit_plain", {"address": self.home, "now": MIDNIGHT + second, "rates": rates, **options}


# A story yields each step with its outcome. The outcome of the last steps depends on what the earlier ones stored.
def account_counter(who):
    yield who.login("wrong", who.home), "401"
    yield who.login("wrong", who.away, 10, name=f" {who.name.upper()}"), "401"
    yield who.login("right", who.home, 20), "429 280"


def address_counter(who):
    for address in who.home, who.away:
        for number in range(4):
            yield who.login("wrong", address, name=f"{who.name}{address}{number}"), "401"
        yield who.login("right", address, 20), "429 40"


def known_address(who):
    yield who.login("right", who.home), "200"
    yield who.login("wrong", who.away), "401"
    yield who.login("wrong", who.away), "401"
    yield who.login("right", who.away, 10), "429 290"
    yield who.login("right", who.home, 10), "200"


def known_address_counter_and_resets(who):
    yield who.login("right", who.home), "200"
    yield who.login("wrong", who.home), "401"
    yield who.login("wrong", who.home), "401"
    yield who.login("right", who.home, 10), "429 290"
    yield who.unlock(20), None
    yield who.login("wrong", who.home, 30), "401"
    yield who.login("wrong", who.home, 30), "401"
    yield who.login("right", who.home, 40), "429 290"


def calendar_counters(who):
    for period, left in {
        "day": DAY,
        "week": 2 * DAY,
        "month": 16 * DAY,
        "year": 350 * DAY,
        "day in Europe/Paris": 23 * HOUR,
        "month from 2026-01-31T09:30": 15 * DAY + 9 * HOUR + 1800,
    }.items():
        yield who.visit(0, rate=f"1/calendar {period}"), "200"
        yield who.visit(0, rate=f"1/calendar {period}"), f"429 {left}"


def ban(who):
    banning = {"rate": "1/min", "ban_for": 600}
    yield who.visit(0, **banning), "200"
    yield who.visit(10, **banning), "429 600"
    yield who.visit(110, **banning), "429 500"
    yield who.visit(610, **banning), "200"


def ban_for_failures(who):
    banning = {"rate": "2/min", "ban_for": 600, "counted_statuses": [400]}
    yield who.visit(0, status=400, **banning), "400"
    yield who.visit(0, **banning), "200"
    yield who.visit(0, status=400, **banning), "400"
    yield who.visit(10, **banning), "429 600"
    yield who.visit(110, **banning), "429 500"


def alert_markers(who):
    for rate, algorithm, left in ("2/calendar day", None, DAY), ("2/hour", None, HOUR), ("2/min", "fixed_window", 60):
        alerting = {"rate": rate, "algorithm": algorithm, "alert_at": [0.5, 1.0]}
        yield who.visit(0, **alerting), "200 alert:0.5"
        yield who.visit(0, **alerting), "200 alert:1.0"
        yield who.visit(0, **alerting), f"429 {left}"  # a refusal announces every share that has no marker


def plain_view_counters(who):
    for options in {}, {"methods": ["GET", "POST"]}, {"scope": "contact"}:
        yield who.visit_plain(0, "1/min", "5/hour", **options), "200"
        yield who.visit_plain(10, "1/min", "5/hour", **options), "429 50"


STORIES = [
    account_counter,
    address_counter,
    known_address,
    known_address_counter_and_resets,
    calendar_counters,
    ban,
    ban_for_failures,
    alert_markers,
    plain_view_counters,
]


def tell(story, workers, who):
    """Have each step taken by the next of `workers`."""
    for number, (worker, ((job, arguments), expected)) in enumerate(zip(workers, story(who), strict=True)):
        found = worker.do(job, **arguments)
        assert found == expected, f"step {number} of {story.__name__}, by the {'new' if worker is new else 'old'} code"


def length_of(story):
    return len(list(story(Stranger())))


# One store for each way of naming a key. Redis alone also takes an upgrade between every two steps.
@pytest.mark.parametrize("old", ["url-cluster", "no-scripts", "files"], indirect=True)
def test_old_and_new_workers_take_turns(old):
    for story in STORIES:
        for pair in (old, new), (new, old):
            tell(story, [pair[number % 2] for number in range(length_of(story))], Stranger())


@pytest.mark.parametrize("old", ["redis"], indirect=True)
def test_an_upgrade_at_any_step(old):
    for story in STORIES:
        steps = length_of(story)
        for before in range(1, steps + 1):
            tell(story, [old] * before + [new] * (steps - before), Stranger())


@pytest.mark.parametrize("old", ["url-cluster"], indirect=True)
def test_what_was_stored_for_a_name_that_is_now_folded(old):
    for story in account_counter, known_address, known_address_counter_and_resets:
        who = Stranger()
        who.name = f"Józef{who.name}"
        steps = length_of(story)
        before = 3 if story is not account_counter else 2
        tell(story, [old] * before + [new] * (steps - before), who)


@pytest.mark.parametrize("old", ["redis", "files"], indirect=True)
def test_a_partly_used_counter_of_a_folded_name_goes_on(old):
    who = Stranger()
    who.name = f"Józef{who.name}"
    tell(account_counter, [old, new, new], who)


@pytest.mark.parametrize("old", ["redis", "no-scripts"], indirect=True)
def test_old_and_new_workers_share_counters(old, name):
    assert_counters_are_shared(old, name)


def test_the_same_keys_and_bytes_are_written(released_code, use_store, settings, own_redis):
    """On shards, a key also has a tag that says where it lives."""
    config = setups.cache(setups.DJANGO_REDIS, [own_redis.url], CLIENT_CLASS="django_redis.client.ShardClient")
    use_store(config)
    with worker_on(released_code, new, config, settings) as old, redis.Redis(servers.HOST, own_redis.port) as client:

        def written(story, worker, who):
            client.flushall()
            tell(story, [worker] * length_of(story), who)
            return {
                key: client.lrange(key, 0, -1) if client.type(key) == b"list" else client.get(key)
                for key in client.keys()  # noqa: SIM118 - not a dictionary
            }

        for story in STORIES:
            released = written(story, old, who := Stranger())
            assert released and written(story, new, who) == released, story.__name__


@pytest.mark.parametrize("old", ["url-cluster"], indirect=True)
def test_logins_in_flight_hold_their_slots(old):
    who = Stranger()
    home = {"name": who.name, "address": who.home}
    assert old.do("login", **home, password="right", now=MIDNIGHT) == "200"
    old.do("stall_logins", **home, count=31, now=MIDNIGHT)
    assert new.login(**home, password="right", now=MIDNIGHT + 1) == "200"
    old.do("stall_logins", **home, count=1, now=MIDNIGHT + 2)
    assert new.login(**home, password="right", now=MIDNIGHT + 3).startswith("429")
    assert new.login(**home, password="right", now=MIDNIGHT + 60) == "200"


@pytest.mark.parametrize("old", ["redis", "django-redis"], indirect=True)
def test_what_a_subclass_counted_in_drfs_list_carries_over(old):
    for base, limit, each in ("RecordsByItself", 3, 1), ("Trims", 3, 1), ("CountsTwice", 6, 2):
        who = Stranger()
        visit = {"address": who.home, "base": base, "rate": f"{limit}/min"}
        assert [old.do("visit", **visit, now=MIDNIGHT + second) for second in (0, 10)] == ["200", "200"]
        assert old.do("cached", key=f"throttle_user_{who.home}") == [MIDNIGHT + 10] * each + [MIDNIGHT] * each

        # Each old request counts once, and until a minute after it was made.
        found = [new.visit(**visit, now=MIDNIGHT + second) for second in (20, 20, 59, 60, 60)]
        assert found == ["200", "429 40", "429 1", "200", "429 10"], base

        # A client who had used it all gets nothing, also by the real clock.
        visit["pk"] = who.name
        assert [old.do("visit", **visit) for _ in range(3)] == ["200"] * 3
        assert [new.visit(**visit)[:3] for _ in range(2)] == ["429"] * 2, base


def test_the_consoles_tables(released_code, settings, tmp_path):
    settings.DRF_THROTTLES = {}
    config = {
        "INSTALLED_APPS": [
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "drf_throttles",
            "drf_throttles.console",
        ],
        "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "db.sqlite3")}},
    }

    def report(worker, action):
        return json.loads(worker.do("command", words=["throttles", action, "--json"]))

    with worker_on(released_code, new, config, settings) as old:
        assert "drf_throttles_console.0001_initial" in old.do("command", words=["migrate"])
        old.do("override", action="block", who="203.0.113.7", reason="scraping")
        old.do("override", action="block", who="2001:db8::9", hours=1)
        old.do("override", action="exempt", who="198.51.100.0/24")
        old.do("override", action="block", who="Mallory", scope="login_account")  # stored as a digest
        old.do("override", action="block", who="team-7", scope="user")
        old.do("override", action="set_rate", who=None, rate="1/min", scope="anon")
        dana = old.do("override", action="set_rate", who="dana", user=True, rate="2/min", scope="user")
        assert [old.do("visit", address="192.0.2.1")[:3] for _ in range(4)] == ["200", "200", "200", "429"]
        old.do("save_figures")
        servers.until(lambda: sum(row["requests"] for row in report(old, "top")["heaviest"]) == 4)
        released = report(old, "overrides"), report(old, "top")

        with worker_on(servers.ROOT, new, config, settings) as upgraded:

            def statuses(count, address="192.0.2.2", **more):
                return [int(upgraded.do("visit", address=address, **more)[:3]) for _ in range(count)]

            upgraded.do("command", words=["migrate"])
            overrides, top = report(upgraded, "overrides"), report(upgraded, "top")
            assert len(overrides) == 7
            assert all(now.items() >= then.items() for now, then in zip(overrides, released[0], strict=True))
            client = {"scope": "user", "identity": "192.0.2.1", "requests": 4, "refused": 1, "user": None}
            for ranking in "heaviest", "most_refused":
                assert released[1][ranking] == [client]
                assert [row.items() >= client.items() for row in top[ranking]] == [True]

            servers.until(lambda: statuses(1, "203.0.113.7") == [403])  # a first request waits only briefly
            assert statuses(1, "2001:db8::1") == [429]
            assert statuses(4, "198.51.100.9") == [200] * 4
            assert statuses(1, pk="team-7") == [403]
            assert statuses(2, scope="anon") == [200, 429]
            assert statuses(3, pk=dana) == [200, 200, 429]
            assert upgraded.do("login", name="mallory", password="right", address="192.0.2.2", now=None) == "403"

            # The table of changes tells a running worker of what an old one does.
            old.do("override", action="lift", who="203.0.113.7")
            servers.until(lambda: statuses(1, "203.0.113.7") == [200])
