"""What an override does to a request."""

import ipaddress
import random
from datetime import datetime, timedelta, timezone

import pytest
from django.contrib.auth.models import AnonymousUser, User
from django.core.management import call_command
from django.urls import path
from rest_framework import throttling as drf
from rest_framework.test import APIRequestFactory

import drf_throttles
from drf_throttles import AnonRateThrottle, CombinedThrottle, ConcurrencyThrottle, ScopedRateThrottle, UserRateThrottle
from drf_throttles.console import overrides
from drf_throttles.console.index import Index
from drf_throttles.console.models import Change, Override
from drf_throttles.console.targets import network_target
from drf_throttles.features import overrides as hook
from drf_throttles.stores.base import digest
from drf_throttles.testing import freeze_clock

from ..helpers import ALGORITHMS, MIDNIGHT, call, statuses, throttle, view_of
from .helpers import limit_of

pytestmark = pytest.mark.django_db

HOUR = timedelta(hours=1)
HERE = {"REMOTE_ADDR": "203.0.113.7"}
VIEW = view_of(UserRateThrottle)


def by_header(**attributes):
    return throttle(get_identity=lambda self, request, view: request.META.get("HTTP_X_API_KEY"), **attributes)


def test_the_migrations_match_the_models():
    call_command("makemigrations", "drf_throttles_console", check=True, dry_run=True, verbosity=0)


def test_a_block_with_no_end_is_a_403_until_it_is_lifted():
    overrides.block("203.0.113.7", reason="scraping")
    refusal = call(VIEW, **HERE)
    assert (refusal.status_code, refusal.has_header("Retry-After"), "scraping" in str(refusal.data)) == (
        403,
        False,
        False,
    )
    assert call(VIEW, REMOTE_ADDR="203.0.113.8").status_code == 200
    assert [old.action for old in overrides.lift("203.0.113.7")] == ["block"]
    assert call(VIEW, **HERE)["X-RateLimit-Remaining"] == "9999"


@pytest.mark.parametrize("use_tz", [True, False])
@pytest.mark.parametrize("form", ["length", "aware", "naive"])
def test_an_end_is_exact(settings, use_tz, form):
    settings.USE_TZ, settings.TIME_ZONE = use_tz, "Asia/Tokyo"
    aware, naive = datetime.fromtimestamp(MIDNIGHT + 3600, timezone.utc), datetime.fromtimestamp(MIDNIGHT + 3600)
    with freeze_clock(MIDNIGHT) as clock:
        overrides.block("203.0.113.7", expires={"length": HOUR, "aware": aware, "naive": naive}[form])
        refusal = call(VIEW, **HERE)
        assert (refusal.status_code, refusal["Retry-After"]) == (429, "3600")
        clock.advance(3599.999)
        assert call(VIEW, **HERE)["Retry-After"] == "1"
        clock.advance(0.001)
        assert call(VIEW, **HERE).status_code == 200


def test_of_several_blocks_the_longest_speaks(alice, throttle_clock):
    overrides.block(alice, expires=HOUR)
    overrides.block("203.0.113.0/24", expires=2 * HOUR)
    assert call(VIEW, alice, **HERE)["Retry-After"] == "7200"
    overrides.block(overrides.EVERYONE, scope="user")
    assert call(VIEW, alice, **HERE).status_code == 403


@pytest.mark.parametrize(
    "cls",
    [
        AnonRateThrottle,
        ScopedRateThrottle,
        throttle(methods=["POST"]),
        throttle(get_rate=lambda self: None),
        throttle(CombinedThrottle, throttles=[AnonRateThrottle, UserRateThrottle]),
    ],
)
def test_a_block_holds_where_nothing_is_counted_and_beats_any_exemption(alice, settings, cls):
    settings.DRF_THROTTLES = {"EXEMPT_NETWORKS": ["203.0.113.0/24"]}
    overrides.exempt(alice)
    overrides.block("203.0.0.0/16")
    assert call(view_of(cls), alice, **HERE).status_code == 403
    settings.DRF_THROTTLES = {"ENABLED": False}
    assert call(view_of(cls), alice, **HERE).status_code == 200


def test_a_key_that_only_the_console_asks_for_may_fail(settings):
    fragile = {"get_cache_key": lambda self, request, view: request.user.team}
    assert call(view_of(throttle(get_rate=lambda self: None, **fragile))).status_code == 200
    settings.DRF_THROTTLES = {"EXEMPT_NETWORKS": ["203.0.113.0/24"]}
    assert call(view_of(throttle(**fragile)), **HERE).status_code == 200


def test_the_most_specific_wins(alice, name):
    view = view_of(cls := by_header(scope=name, rate="99/min"))
    order = ["key", alice, "203.0.113.7", "203.0.113.0/24", "192.0.0.0/3", overrides.EVERYONE]
    for limit, who in enumerate(order, 10):
        overrides.set_rate(who, f"{limit}/min", scope=cls.scope)
    overrides.exempt("203.0.113.0/24")
    seen = []
    for who in order:
        seen.append(limit_of(call(view, alice, HTTP_X_API_KEY="key", **HERE)))
        overrides.lift(who, scope=name)
    assert seen == [10, 11, 12, 13, None, None]
    overrides.lift("203.0.113.0/24")
    assert limit_of(call(view, alice, **HERE)) == 99


def test_an_override_keeps_to_its_scope_and_its_client(alice, bob):
    overrides.block(alice, scope="uploads")
    overrides.exempt(bob, scope="user")
    uploads = view_of(ScopedRateThrottle, throttle_scope="uploads")
    assert (call(uploads, alice).status_code, limit_of(call(VIEW, alice))) == (403, 10000)
    assert (limit_of(call(uploads, bob)), limit_of(call(VIEW, bob))) == (20, None)


def test_a_customers_rate_outlasts_a_block_and_gives_way_to_an_exemption(alice, throttle_clock):
    first = overrides.set_rate(alice, "5/min", scope="user")
    assert overrides.set_rate(alice, "7 per minute", scope="user").pk == first.pk
    overrides.block(alice, scope="user", expires=HOUR)
    throttle_clock.advance(HOUR)
    assert limit_of(call(VIEW, alice)) == 7
    overrides.lift(alice, only="block")
    overrides.exempt(alice, scope="user")
    assert (limit_of(call(VIEW, alice)), list(Override.objects.values_list("action", "rate"))) == (
        None,
        [("exempt", "")],
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("store", ["locmem", "redis"])
def test_a_changed_limit_keeps_what_was_used(alice, use_store, throttle_clock, name, algorithm, store):
    use_store(store)
    view = view_of(throttle(scope=name, rate="3/hour", algorithm=algorithm))
    assert statuses(view, 4, alice) == [200, 200, 200, 429]
    overrides.set_rate(alice, "5/hour", scope=name)
    assert statuses(view, 3, alice) == [200, 200, 429]
    overrides.lift(alice)
    assert statuses(view, 1, alice) == [429]


def test_peek_usage_and_the_headers_show_the_rate_in_force(alice):
    overrides.set_rate(alice, "5/min; 50/calendar month", scope="user")
    overrides.set_rate("2001:db8::/32", "6/min", scope="anon")
    assert limit_of(call(VIEW, alice)) == 5
    request = APIRequestFactory().get("/")
    request.user = alice
    assert [(each.limit, each.used) for each in drf_throttles.usage(request, [UserRateThrottle])] == [(5, 1), (50, 1)]
    assert [drf_throttles.peek("user", who).remaining for who in (alice, alice.pk, str(alice.pk))] == [4, 4, 4]
    assert [drf_throttles.peek("anon", who).limit for who in ("2001:db8::9", "2001:db8::/64", "::1")] == [6, 6, 100]
    drf_throttles.reset("user", alice)
    assert drf_throttles.peek("user", alice).remaining == 5
    overrides.block(alice)
    assert (drf_throttles.peek("user", alice).allowed, drf_throttles.peek("user", alice).retry_after) == (False, None)


def test_a_team_is_not_taken_for_the_user_with_its_number(alice, serve, name):
    serve(path("", view := view_of(by_header(scope=name, rate="9/min"))))
    overrides.block(alice)
    assert call(view, HTTP_X_API_KEY=str(alice.pk)).status_code == 200
    assert drf_throttles.peek(name, alice.pk).allowed


@pytest.mark.parametrize(
    "own",
    [
        {"rate": lambda request, view: "9/min"},
        {"rate": "9/min", "throttle_success": lambda self: drf.SimpleRateThrottle.throttle_success(self)},
        {"rate": property(lambda self: "9/min")},
        {"rate": "9/min"},
    ],
)
def test_a_rate_replaces_any_kind_and_never_sticks_to_a_shared_instance(alice, bob, name, own):
    shared = throttle(scope=name, **own)()
    view = view_of(get_throttles=lambda self: [shared])
    overrides.set_rate(alice, "1/min", scope=name)
    assert statuses(view, 2, alice) + statuses(view, 10, bob) == [200, 429] + [200] * 9 + [429]


@pytest.mark.parametrize(
    ("given", "stored", "caught", "spared"),
    [
        (" 203.0.113.7 ", "203.0.113.7", "::ffff:203.0.113.7", "203.0.113.6"),
        ("::ffff:203.0.113.7", "203.0.113.7", "64:ff9b::203.0.113.7", "::203.0.113.7"),
        ("203.0.113.7/32", "203.0.113.7", "203.0.113.7", ""),
        ("203.0.113.7/25", "203.0.113.0/25", "203.0.113.127", "203.0.113.128"),
        ("0.0.0.0/0", "0.0.0.0/0", "255.255.255.255", "2001:db8::1"),
        ("2001:DB8::1", "2001:db8::/64", "2001:db8::ffff:2", "2001:db8:0:1::1"),
        ("2001:db8::1/128", "2001:db8::1/128", "2001:db8::1", "2001:db8::2"),
        (ipaddress.ip_network("2001:db8::/32"), "2001:db8::/32", "2001:db8:ffff::1", "2001:db9::1"),
    ],
)
def test_addresses_in_any_spelling(given, stored, caught, spared):
    assert overrides.block(given).target == stored
    assert [call(VIEW, REMOTE_ADDR=address).status_code for address in (caught, spared)] == [403, 200]


@pytest.mark.parametrize("network", [ipaddress.IPv4Network, ipaddress.IPv6Network])
def test_the_index_agrees_with_a_search_of_every_network(network):
    chance, index, bits = random.Random(1), Index(), network(0).max_prefixlen
    base = chance.getrandbits(bits)

    def nearby():
        return base ^ chance.getrandbits(chance.randrange(1, bits + 1))

    networks = list(dict.fromkeys(network((nearby(), chance.randrange(bits + 1)), strict=False) for _ in range(400)))
    for each in networks:
        index.put("network", network_target(str(each)).text, [hook.Override(hook.Action.RATE, str(each))])
    index.publish()
    for each in networks[300:]:
        index.put("network", network_target(str(each)).text, [])
    index.publish()
    narrowest_first = sorted(networks[:300], key=lambda each: -each.prefixlen)
    for address in (network(nearby()).network_address for _ in range(200)):
        assert [found.rate for found in index.around(str(address))] == [
            str(each) for each in narrowest_first if address in each
        ]


@pytest.mark.parametrize("proxies", [None, 3])
def test_a_forged_header_dodges_no_block_and_gains_nothing(drf_settings, proxies):
    drf_settings(NUM_PROXIES=proxies)
    overrides.block("203.0.113.7")
    overrides.exempt("192.0.2.1")
    for number, rate in enumerate(["20000/day", "9000/min", "5/min burst 20000", "5/day"], 2):
        overrides.set_rate(f"192.0.2.{number}", rate, scope="user")
    for forged in "192.0.2.1", "junk", "", "," * 5000:
        assert call(VIEW, HTTP_X_FORWARDED_FOR=forged, **HERE).status_code == 403
        assert call(VIEW, HTTP_X_FORWARDED_FOR=f"{forged}, 203.0.113.7").status_code == 403  # as a proxy appends
    limits = [limit_of(call(VIEW, HTTP_X_FORWARDED_FOR=f"192.0.2.{number}")) for number in range(1, 6)]
    assert limits == [10000, 10000, 10000, 10000, 5]
    assert limit_of(call(VIEW, REMOTE_ADDR="192.0.2.1", HTTP_X_FORWARDED_FOR="198.51.100.1")) == 10000


def test_nor_does_it_gain_a_rate_that_is_low_but_above_everyones(drf_settings):
    drf_settings(NUM_PROXIES=None)
    overrides.set_rate("192.0.2.1", "50/day", scope="user")
    overrides.set_rate(overrides.EVERYONE, "5/day", scope="user")
    assert limit_of(call(VIEW, HTTP_X_FORWARDED_FOR="192.0.2.1")) == 5


def test_behind_a_configured_proxy_only_its_word_counts(settings):
    settings.DRF_THROTTLES = {"TRUSTED_PROXIES": ["10.0.0.0/8"]}
    overrides.exempt("192.0.2.1")
    overrides.block("10.0.0.0/8")
    chains = "198.51.100.1, 192.0.2.1", "192.0.2.1, 198.51.100.1"
    assert [limit_of(call(VIEW, REMOTE_ADDR="10.0.0.1", HTTP_X_FORWARDED_FOR=chain)) for chain in chains] == [
        None,
        10000,
    ]


def test_a_block_finds_the_address_that_a_class_reads_for_itself():
    view = view_of(throttle(get_ident=lambda self, request: request.META["HTTP_X_REAL_IP"]))
    overrides.block("203.0.113.7")
    overrides.exempt("192.0.2.1")
    assert call(view, HTTP_X_REAL_IP="203.0.113.7").status_code == 403
    assert limit_of(call(view, HTTP_X_REAL_IP="192.0.2.1")) == 10000


@pytest.mark.parametrize("identity", ["hunter2", "sixteenlowercase", "x" * 5000, "line\nbreak"])
@pytest.mark.parametrize("by_digest", [False, True])
def test_a_secret_identity_is_stored_as_a_digest_and_can_be_named_by_it(client, serve, name, identity, by_digest):
    serve(path("", view_of(by_header(scope=name, rate="9/min", before_auth=True))))
    overrides.block(digest(identity) if by_digest else identity, scope=name)
    assert {*Override.objects.values_list("target"), *Change.objects.values_list("target")} == {(digest(identity),)}
    assert [client.get("/", HTTP_X_API_KEY=sent).status_code for sent in (identity, "other")] == [403, 200]
    assert overrides.lift(identity, scope=name)


@pytest.mark.parametrize(
    ("who", "options", "message"),
    [
        ("192.0.2.1", {"rate": "api.plans.burst_rate"}, "Invalid rate"),
        ("192.0.2.1", {"rate": "fast"}, "Invalid rate"),
        ("192.0.2.1", {"rate": ""}, "Invalid rate"),
        ("192.0.2.1", {"rate": lambda request, view: "1/s"}, "must be text"),
        ("192.0.2.1", {"scope": "usr"}, "has the scope 'usr'. The scopes are: .*anon"),
        ("192.0.2.1", {"scope": None}, "needs a scope"),
        ("192.0.2.1", {"scope": "concurrency", "rate": "5/min burst 9"}, "cannot take this rate"),
        ("192.0.2.1", {"scope": "concurrency", "rate": "5/min; 9/day"}, "cannot take this rate"),
        ("192.0.2.1", {"expires": -HOUR}, "in the past"),
        ("192.0.2.1", {"expires": timedelta.max}, "too far off"),
        ("192.0.2.1", {"expires": datetime.max}, "too far off"),
        ("192.0.2.1", {"expires": 3600}, "a datetime, a timedelta"),
        ("192.0.2.1", {"reason": None}, "must be text"),
        ("192.0.2.256", {}, "an address or a network"),
        ("192.0.2", {}, "an address or a network"),
        ("192.0.2.0/33", {}, "an address or a network"),
        ("2001:db8:::1", {}, "an address or a network"),
        ("192.0.2.1,192.0.2.2", {}, "Anyone can send"),
        ("team", {"scope": None}, "name the scope"),
        (" ", {}, "empty"),
        (None, {}, "empty"),
        (AnonymousUser(), {}, "anonymous"),
        (User(username="unsaved"), {}, "not been saved"),
    ],
)
def test_bad_input_is_refused_when_it_is_set(who, options, message):
    with pytest.raises(ValueError, match=message):
        overrides.set_rate(who, **{"rate": "1/min", "scope": "user", **options})
    assert not Override.objects.exists()


def test_rows_that_make_no_sense_are_passed_over(name):
    row = {"kind": "network", "target": "203.0.113.7", "action": "rate"}
    Override.objects.create(**row, scope="user", rate="os.getcwd")
    Override.objects.create(**row, scope=name, rate="5/min burst 9")
    Override.objects.create(**{**row, "action": "slow-down"})
    Override.objects.bulk_create(Override(kind=kind, target="10/99") for kind in ("network", "country"))
    assert limit_of(call(VIEW, **HERE)) == 10000
    assert limit_of(call(view_of(throttle(scope=name, rate="3/min", algorithm="fixed_window")), **HERE)) == 3


def test_a_scope_that_only_drfs_own_class_counts_is_refused(serve):
    serve(path("", view_of(drf.AnonRateThrottle)))
    with pytest.raises(ValueError, match="No drf_throttles class"):
        overrides.block("203.0.113.7", scope="anon")


def test_a_scope_that_is_gone_can_still_be_lifted():
    Override.objects.create(kind="network", target="203.0.113.7", scope="gone")
    assert len(overrides.lift("203.0.113.7", scope="gone")) == 1
    with pytest.raises(ValueError, match="has the scope"):
        overrides.lift("203.0.113.7", scope="gone")


def test_a_limit_on_requests_in_flight_can_be_changed(client, serve):
    serve(path("", view_of(throttle(ConcurrencyThrottle, max_in_flight=2))))
    overrides.set_rate(overrides.EVERYONE, "7/30s", scope="concurrency")
    assert limit_of(client.get("/")) == 7


def test_a_test_without_overrides_makes_no_query(django_assert_num_queries):
    call(VIEW)  # finds that an earlier test's were rolled back
    with django_assert_num_queries(0):
        assert call(VIEW, **HERE).status_code == 200
