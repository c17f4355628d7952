from types import SimpleNamespace

import pytest
from django.core.exceptions import ImproperlyConfigured
from hypothesis import given
from hypothesis import strategies as st

from drf_throttles import AnonRateThrottle, BaseThrottle
from drf_throttles.engine import addresses

from ..helpers import call, statuses, throttle, user, view_of

# NUM_PROXIES or a trusted network, REMOTE_ADDR, X-Forwarded-For, the ident
ADDRESSES = [
    (None, "192.0.2.1", None, "192.0.2.1"),
    (None, "192.0.2.1", "203.0.113.7", "203.0.113.7"),
    (None, "192.0.2.1", "198.51.100.2, 203.0.113.7", "198.51.100.2,203.0.113.7"),
    (None, "192.0.2.1", "42", "192.0.2.1"),
    (0, "192.0.2.1", "203.0.113.7", "192.0.2.1"),
    (1, "192.0.2.1", None, "192.0.2.1"),
    (1, "192.0.2.1", "198.51.100.2, 203.0.113.7", "203.0.113.7"),
    (2, "192.0.2.1", "198.51.100.9,198.51.100.2,203.0.113.7", "198.51.100.2"),
    (3, "192.0.2.1", "203.0.113.7", "203.0.113.7"),
    (1, "192.0.2.1", "203.0.113.7:50001", "203.0.113.7"),
    (1, "192.0.2.1", "[2001:db8::1]:443", "2001:db8::1"),
    (1, "192.0.2.1", "2001:DB8:1:2::1", "2001:db8:1:2::1"),
    (1, "192.0.2.1", "2001:db8:1:2:3:4:5:6:443", "2001:db8:1:2:3:4:5:6"),
    (1, "192.0.2.1", "2001:db8:1:2::6:50001", "2001:db8:1:2::6"),
    (0, "2001:db8:1:2::2", None, "2001:db8:1:2::2"),
    (0, "::ffff:192.0.2.1", None, "192.0.2.1"),
    (1, "192.0.2.1", "unknown", "192.0.2.1"),
    (1, "192.0.2.1", "", "192.0.2.1"),
    (1, "", "203.0.113.7", "203.0.113.7"),
    ("10.0.0.0/8", "10.0.0.5", "198.51.100.2, 203.0.113.7, 10.1.2.3", "203.0.113.7"),
    ("10.0.0.0/8", "192.0.2.1", "203.0.113.7", "192.0.2.1"),
    ("10.0.0.0/8", "::ffff:10.0.0.5", "203.0.113.7", "203.0.113.7"),
    ("10.0.0.0/8", "10.0.0.5", "10.0.0.9, 10.1.2.3", "10.0.0.9"),
    (None, "192.0.2.1", "junk, 203.0.113.7", "203.0.113.7"),
    (None, "", "junk", None),
    (0, "", None, None),
    (0, "42", None, None),
    (0, "fe80::1%eth0", None, "fe80::1"),
    (1, "192.0.2.1", "[::ffff:cb00:7107]", "203.0.113.7"),
    (1, "192.0.2.1", "203.0.113.007", "192.0.2.1"),
    ("10.0.0.0/8", "10.0.0.5", "203.0.113.7, junk", "10.0.0.5"),
    ("10.0.0.0/8", "", "203.0.113.7", None),
    ("::ffff:10.0.0.0/104", "10.0.0.5", "203.0.113.7", "203.0.113.7"),
    ("unix", "", "198.51.100.2, 203.0.113.7", "203.0.113.7"),
    ("unix", "192.0.2.1", "203.0.113.7", "192.0.2.1"),
]


@pytest.fixture
def proxies(settings, drf_settings):
    def configure(value, **options):
        trusted = isinstance(value, str)
        drf_settings(NUM_PROXIES=5 if trusted else value)  # which TRUSTED_PROXIES must win over
        settings.DRF_THROTTLES = {"TRUSTED_PROXIES": [value] if trusted else [], **options}

    return configure


def ident(**meta):
    return BaseThrottle().get_ident(SimpleNamespace(META={k: v for k, v in meta.items() if v is not None}))


def counted(**meta):
    key = AnonRateThrottle().get_cache_key(SimpleNamespace(META=meta, user=None), None)
    return key.removeprefix("throttle_anon_")


@pytest.mark.parametrize(("config", "peer", "forwarded", "expected"), ADDRESSES)
def test_addresses(proxies, config, peer, forwarded, expected):
    proxies(config)
    assert ident(REMOTE_ADDR=peer, HTTP_X_FORWARDED_FOR=forwarded) == expected


@pytest.mark.parametrize(
    ("count", "header", "expected"),
    [
        (1, "for=203.0.113.7", "203.0.113.7"),
        (1, 'for=198.51.100.2, proto=https; For="[2001:db8::1]:4711";by=10.0.0.1', "2001:db8::1"),
        (1, 'for="203.0.113.7:_hidden"', "203.0.113.7"),
        (2, 'for=198.51.100.2;host="a,b", for=203.0.113.7;host="c, for=1.1.1.1"', "198.51.100.2"),
        (1, 'for=203.0.113.7;host="x\\";for=1.1.1.1;y=\\""', "203.0.113.7"),
        (1, 'for=1.1.1.1;open="quote, for=203.0.113.7', "203.0.113.7"),
        (2, 'for="1.1.1.1, for=203.0.113.7', "192.0.2.1"),
        (1, "for=1.1.1.1, for=unknown", "192.0.2.1"),
        (1, "for=1.1.1.1, by=10.0.0.1", "192.0.2.1"),
        (1, "", "192.0.2.1"),
    ],
)
def test_rfc_7239(proxies, count, header, expected):
    proxies(count, CLIENT_IP_HEADER="Forwarded")
    assert ident(REMOTE_ADDR="192.0.2.1", HTTP_FORWARDED=header, HTTP_X_FORWARDED_FOR="1.1.1.1") == expected


def test_a_single_address_header_and_the_prefix(proxies):
    proxies(1, CLIENT_IP_HEADER="CF-Connecting-IP", IPV6_PREFIX=48)
    assert counted(REMOTE_ADDR="192.0.2.1", HTTP_CF_CONNECTING_IP="2001:db8:1:2::1") == "2001:db8:1::/48"
    proxies(0, IPV6_PREFIX=128)
    assert counted(REMOTE_ADDR="2001:DB8::0:1") == "2001:db8::1"


@pytest.mark.parametrize(
    ("peer", "expected"),
    [
        ("2001:db8:1:2::7", "2001:db8:1:2::/64"),
        ("64:ff9b::192.0.2.1", "192.0.2.1"),
        ("64:ff9b::c000:202", "192.0.2.2"),
        ("64:ff9b:1::192.0.2.3", "192.0.2.3"),
        ("2001:0:4136:e378:8000:63bf:3fff:fdd2", "192.0.2.45"),  # Teredo
        ("2001:0:4136:e378:8000:63bf:3fff:fdd1", "192.0.2.46"),
    ],
)
def test_an_ipv6_client_counts_as_its_network_or_the_ipv4_address_inside(proxies, peer, expected):
    proxies(0)
    assert counted(REMOTE_ADDR=peer) == expected


def test_an_ipv4_address_inside_an_ipv6_one_is_neither_trusted_nor_exempt(proxies):
    proxies("10.0.0.0/8", EXEMPT_NETWORKS=["10.0.0.0/8"])
    meta = {"REMOTE_ADDR": "64:ff9b::10.0.0.5", "HTTP_X_FORWARDED_FOR": "203.0.113.7"}
    assert counted(**meta) == "10.0.0.5"
    assert statuses(view_of(throttle(rate="1/min")), 2, **meta) == [200, 429]


@pytest.mark.parametrize(
    ("config", "peer", "forwarded", "exempt"),
    [
        (None, "10.1.1.1", None, True),
        (None, "192.0.2.1", "10.1.1.1", False),
        (None, "10.1.1.1", "203.0.113.7", False),  # an unconfigured proxy must not exempt all its clients
        (0, "192.0.2.1", "10.1.1.1", False),
        (0, "::ffff:10.1.1.1", "203.0.113.7", True),
        (1, "192.0.2.1", "10.1.1.1", True),
        (1, "192.0.2.1", "10.1.1.1, 203.0.113.7", False),
        (1, "10.1.1.1", "junk", False),
        (2, "192.0.2.1", "10.1.1.1", False),
        ("192.0.2.0/24", "192.0.2.1", "10.1.1.1", True),
        ("192.0.2.0/24", "198.51.100.2", "10.1.1.1", False),
        (None, "", None, False),
    ],
)
def test_exempt_networks_need_a_voucher(proxies, config, peer, forwarded, exempt):
    proxies(config, EXEMPT_NETWORKS=["10.0.0.0/8"])
    headers = {"HTTP_X_FORWARDED_FOR": forwarded} if forwarded else {}
    assert statuses(view_of(throttle(rate="1/min")), 2, REMOTE_ADDR=peer, **headers) == [200, 200 if exempt else 429]


def test_junk_does_not_land_in_a_users_counter(proxies):
    proxies(None)
    view = view_of(throttle(rate="1/min"))
    assert [call(view, HTTP_X_FORWARDED_FOR=junk).status_code for junk in ("42", "43")] == [200, 429]
    assert call(view, user(42)).status_code == 200


def test_no_peer_address_is_no_free_pass():
    assert statuses(view_of(throttle(AnonRateThrottle, rate="1/min")), 2, REMOTE_ADDR="") == [200, 429]


@pytest.mark.parametrize("config", [None, 2, "10.0.0.0/8"])
@pytest.mark.parametrize("header", ["X-Forwarded-For", "Forwarded"])
def test_only_the_end_of_a_huge_header_is_parsed(proxies, config, header, monkeypatch):
    proxies(config, CLIENT_IP_HEADER=header)
    hop = "for=10.0.{}.{}" if header == "Forwarded" else "10.0.{}.{}"
    chain = ",".join(hop.format(*divmod(i, 256)) for i in range(60_000))
    parse, parsed = addresses.parse_address, []
    monkeypatch.setattr(addresses, "parse_address", lambda text: parsed.append(text) or parse(text))
    assert len(ident(REMOTE_ADDR="10.0.0.1", HTTP_FORWARDED=chain, HTTP_X_FORWARDED_FOR=chain)) < 300
    assert 0 < len(parsed) <= addresses.MAX_HOPS + 1


@pytest.mark.parametrize("config", [None, 1, "10.0.0.0/8"])
@pytest.mark.parametrize("header", ["X-Forwarded-For", "Forwarded"])
@given(junk=st.lists(st.sampled_from([*'",;=\\[]:% ', "for", "1.2.3.4", "::1"]) | st.characters()).map("".join))
def test_nothing_a_client_sends_hides_the_proxys_entry(proxies, config, header, junk):
    proxies(config, CLIENT_IP_HEADER=header)
    meta = {"HTTP_FORWARDED": f"{junk}, for=203.0.113.7", "HTTP_X_FORWARDED_FOR": f"{junk}, 203.0.113.7"}
    found = ident(REMOTE_ADDR="10.0.0.1", **meta)
    assert found == "203.0.113.7" if config else found.endswith("203.0.113.7")


@pytest.mark.parametrize("count", ["1", -1, 1.5])
def test_bad_num_proxies(proxies, drf_settings, count):
    drf_settings(NUM_PROXIES=count)
    with pytest.raises(ImproperlyConfigured, match="NUM_PROXIES"):
        ident(REMOTE_ADDR="192.0.2.1", HTTP_X_FORWARDED_FOR="203.0.113.7")
