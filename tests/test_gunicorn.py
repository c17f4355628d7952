"""The test project on real servers, under load."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager

import pytest

from . import servers, setups
from .helpers import connect, fetch, in_threads, race
from .servers import HOST, ROOT, Project, until
from .setups import STORES

STRICT = {"STORE_TIMEOUT": 20, "ON_STORE_ERROR": "raise"}

# A race takes seconds, so only the gate and the matrix run it on every set-up.
RACED = list(STORES) if os.environ.get("ALL_SETUPS") else ["locmem", "redis", "url-cluster", "pymemcache", "postgres"]

SEED = """
from django.contrib.auth.models import User
from rest_framework.authtoken.models import Token
from api.models import Contact, Subscription
for name in "free", "pro", "heavy":
    user = User.objects.create_user(name, password="right")
    Subscription.objects.create(user=user, plan="free" if name == "free" else "pro")
    Token.objects.create(user=user, key=name)
Contact.objects.bulk_create(Contact(name="n" * 85, email="a@b.example") for _ in range(4000))
"""


def count(responses):
    return Counter(response.status for response in responses)


def as_user(name):
    return {"headers": {"Authorization": f"Token {name}"}}


@pytest.mark.parametrize("kind", RACED)
def test_the_race_admits_exactly_the_limit(request, kind, name):
    config = STORES[kind](request.getfixturevalue)
    config["DRF_THROTTLES"] = {**STRICT, **config.get("DRF_THROTTLES", {})}
    address = ".".join(str(int(name[i : i + 2], 16)) for i in (1, 3, 5, 7))  # a key of its own; nothing is sent there
    shape = {"workers": 1, "threads": 32} if kind == "locmem" else {}
    with Project(env={"NUM_PROXIES": "1"}, **shape, **config) as project:
        started = time.time()
        responses = race(project, "/status/", headers={"X-Forwarded-For": address})
        took = time.time() - started
    assert count(responses) == {200: 100, 429: 1500}
    assert all(86400 - took <= int(r.headers["Retry-After"]) <= 86400 for r in responses if r.status == 429)


def test_drfs_own_classes_lose_the_same_race(own_redis):
    classes = {"DEFAULT_THROTTLE_CLASSES": ["rest_framework.throttling.AnonRateThrottle"]}
    with Project(env={"REDIS_URL": own_redis.url}, REST_FRAMEWORK=classes) as project:
        assert count(race(project, "/status/"))[200] > 100


@pytest.fixture(scope="module", params=["gunicorn", "uvicorn"])
def api(request):
    with servers.Redis() as redis:
        shape = {"asgi": True, "workers": 2} if request.param == "uvicorn" else {}
        project = Project(env={"REDIS_URL": redis.url}, DRF_THROTTLES=STRICT, **shape)
        project.redis = redis
        project.manage("migrate")
        project.manage("shell", "-c", SEED)
        with project:
            yield project


def test_anonymous_limit_and_connections_kept_per_process(api):
    before = int(api.redis.info("stats")["total_connections_received"])
    assert count(race(api, "/status/", each=15)) == {200: 100, 429: 380}
    assert int(api.redis.info("stats")["total_connections_received"]) - before <= 70


@pytest.mark.parametrize(
    ("who", "path", "admitted", "quota_left"),
    [("free", "/search/", 5, 95), ("pro", "/search/", 120, 9880), ("heavy", "/duplicates/", 30, 9880)],
)
def test_plans_and_weights(api, who, path, admitted, quota_left):
    responses = race(api, path, each=5, **as_user(who))
    assert count(responses) == {200: admitted, 429: 160 - admitted}
    assert len({r.headers["X-RateLimit-Remaining"] for r in responses if r.status == 200}) == admitted
    with connect(api) as connection, api.redis.watch() as commands:
        assert f'"sustained";r={quota_left}' in fetch(connection, path, **as_user(who)).headers["RateLimit"]
    assert commands == ["EVALSHA"]


def test_login_guard_and_an_operator_who_lifts_the_ban(api):
    def login(password):
        body = json.dumps({"username": "free", "password": password})
        return {"method": "POST", "body": body, "headers": {"Content-Type": "application/json"}}

    assert count(race(api, "/login/", 1, 5, **login("right"))) == {200: 5}
    assert count(race(api, "/login/", 20, 1, **login("wrong"))) == {400: 3, 429: 17}
    (limit,) = json.loads(api.manage("throttles", "show", "login", HOST, "--json").stdout)["limits"]
    assert (limit["allowed"], limit["retry_after"] > 200) == (False, True)
    api.manage("throttles", "reset", "login", HOST)
    assert count(race(api, "/login/", 1, 1, **login("right"))) == {200: 1}


def test_of_200_parallel_guesses_at_one_account_five_are_checked(own_redis):
    def alone(address, password):
        body = json.dumps({"username": "pro", "password": password})
        headers = {"Content-Type": "application/json", "X-Forwarded-For": address}
        with connect(project) as connection:
            return fetch(connection, "/login/", "POST", body, headers).status

    project = Project(env={"REDIS_URL": own_redis.url, "NUM_PROXIES": "1"}, DRF_THROTTLES=STRICT)
    project.manage("migrate")
    project.manage("shell", "-c", SEED)
    with project:
        assert alone("198.51.100.1", "right") == 200
        # A 400 is the view's answer to a password that it has checked.
        assert Counter(in_threads(200, lambda i: alone(f"203.0.113.{i}", "wrong"))) == {400: 5, 429: 195}
        assert [alone("198.51.100.1", "right"), alone("198.51.100.2", "right")] == [200, 429]
        project.manage("throttles", "reset", "login_account", "Pro")
        assert alone("198.51.100.2", "right") == 200


def test_downloads_listings_and_uploads_are_metered(api):
    assert count(race(api, "/backup/", 1, 4)) == {200: 3, 429: 1}  # 400 kB each, of 1 MB
    assert count(race(api, "/contacts/", 1, 5)) == {200: 4, 429: 1}  # 50 records each, of 200
    upload = {"method": "POST", "body": "name,email\n", **as_user("pro")}
    assert count(race(api, "/uploads/", 5, 5, **upload)) == {201: 20, 429: 5}


def test_an_upload_with_no_content_length_is_metered_under_asgi():
    rest = {"DEFAULT_THROTTLE_CLASSES": ["drf_throttles.BandwidthRateThrottle"]}
    with Project(asgi=True, workers=1, REST_FRAMEWORK=rest) as project, connect(project) as connection:
        response = fetch(connection, "/status/", body=iter([b"x" * 1000] * 3))  # an iterator is sent in chunks
    assert int(response.headers["X-RateLimit-Remaining"]) == 1_000_000 - 3000 - len(response.body)


@pytest.mark.slow
def test_the_demo_shows_a_429_and_a_paid_plan():
    done = subprocess.run([sys.executable, ROOT / "testproject/demo.py"], capture_output=True, text=True, check=True)
    assert re.findall(r"-> (\d+)", done.stdout) == ["200"] * 5 + ["429"]
    assert "Retry-After: " in done.stdout
    assert re.findall(r"sustained: (\d+) of (\d+)", done.stdout) == [("5", "100"), *[("125", "10000")] * 2]
    assert re.findall(r"burst: (\d+) of", done.stdout)[-1] == "0"  # after the flush
    assert re.search(r'balance is 5000.*"sustained","1",.*,10000,125,0,0,0', done.stdout, re.DOTALL)
    assert re.findall(r"You have used (\d+)%", done.stdout) == ["80", "100"]


def test_the_report_runs_two_at_a_time(api):
    for _ in range(2):
        assert count(race(api, "/report/", 4, 1)) == {200: 2, 429: 2}


def test_behind_nginx(own_redis):
    trusted = {"TRUSTED_PROXIES": [HOST], "EXEMPT_NETWORKS": ["10.0.0.0/8"], **STRICT}
    with (
        Project(env={"REDIS_URL": own_redis.url}, DRF_THROTTLES=trusted, workers=1) as project,
        servers.Nginx(project.port) as nginx,
    ):

        def remaining(source, forged):
            with connect(nginx, source_address=(source, 0)) as connection:
                return fetch(connection, "/status/", headers={"X-Forwarded-For": forged}).headers[
                    "X-RateLimit-Remaining"
                ]

        assert [remaining("127.0.0.2", forged) for forged in ("127.0.0.3", "10.0.0.1", "junk")] == ["99", "98", "97"]
        assert remaining("127.0.0.3", "127.0.0.2") == "99"


@contextmanager
def under_load(project):
    """Keep 8 connections busy as many different clients, and insist that each request gets a proper answer."""
    stop, seen = threading.Event(), Counter()

    def work(index):
        with connect(project) as connection:
            for turn in range(50_000):
                seen[fetch(connection, "/status/", headers={"X-Forwarded-For": f"192.0.2.{turn % 200}"}).status] += 1
                if stop.wait(0.005):
                    return True

    def more(requests=200):
        target = seen.total() + requests
        until(lambda: seen.total() >= target, 60)

    finished = []
    load = threading.Thread(target=lambda: finished.extend(in_threads(8, work)))
    load.start()
    try:
        more()
        yield more
    finally:
        stop.set()
        load.join()
    assert finished == [True] * 8
    assert set(seen) <= {200, 429}


@pytest.mark.parametrize("fault", ["dead", "frozen", "maxmemory", "memcached", "sentinel", "cluster"])
def test_an_outage_under_load_and_exact_again_afterwards(fault):
    with ExitStack() as stack:
        if fault == "sentinel":
            victim, heir, sentinel = stack.enter_context(servers.replicated())
            config = setups.store(f"redis+sentinel://{HOST}:{sentinel.port}/main")
        elif fault == "cluster":
            nodes = stack.enter_context(servers.cluster(replicas=1, node_timeout=2000))
            victim, heir, config = nodes[0], nodes[3], setups.store(servers.cluster_url(nodes[:2]))
        elif fault == "memcached":
            victim = stack.enter_context(servers.Memcached())
            config = setups.cache(setups.BUILT_IN + "memcached.PyMemcacheCache", victim.location)
        else:
            victim = stack.enter_context(servers.Redis())
            config = setups.cache(setups.DJANGO_REDIS, victim.url)
        config.setdefault("DRF_THROTTLES", {})["STORE_TIMEOUT"] = 1.5
        project = stack.enter_context(Project(env={"NUM_PROXIES": "1"}, **config))
        with under_load(project) as more:
            if fault in ("sentinel", "cluster"):
                victim.kill()
                until(lambda: heir.info("replication")["role"] == "master", 60)
            elif fault == "maxmemory":
                victim("CONFIG", "SET", "maxmemory", 1)
                more()
                victim("CONFIG", "SET", "maxmemory", 0)
            else:
                with victim.frozen() if fault == "frozen" else victim.dead():
                    more()
            until(lambda: project.log.count("is back") == project.log.count("is down") > 0)
        for client in range(4):  # between them, on every shard
            responses = race(project, "/status/", each=5, headers={"X-Forwarded-For": f"203.0.113.{client}"})
            assert count(responses) == {200: 100, 429: 60}
