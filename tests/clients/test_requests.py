"""A paced session stays paced wherever it goes."""

import copy
import pickle
from collections import OrderedDict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
import requests
from requests.adapters import HTTPAdapter
from requests_cache import CachedSession
from urllib3 import Retry

from drf_throttles import RateLimitExceeded
from drf_throttles.clients.requests import throttle

from .sending import wait_before

COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda session: pickle.loads(pickle.dumps(session)),
}
every_copy = pytest.mark.parametrize("clone", COPIES.values(), ids=COPIES)


class OwnLookup(requests.Session):
    def get_adapter(self, url):
        return HTTPAdapter()


class UsualLookup(requests.Session):
    def get_adapter(self, url):
        return super().get_adapter(url)


def sent(sessions, url):
    """Call once through each session, and tell which calls went out."""
    return [not wait_before(session.get, url) for session in sessions]


@every_copy
@pytest.mark.parametrize("kind", [requests.Session, OwnLookup, UsualLookup])
def test_copies_share_the_pace(server, clone, kind):
    session = throttle(kind(), "3/hour", timeout=0)
    sessions = [session, clone(session), clone(clone(session))]
    assert {type(each) for each in sessions} == {kind}
    assert sent(sessions * 2, server.url) == [True] * 3 + [False] * 3


@every_copy
def test_a_copy_keeps_adapters_and_options(server, clock, clone):
    session = throttle(requests.Session(), None, timeout=0, follow_quota=True, max_pause=5, clock=clock)
    session.mount("http://", HTTPAdapter(max_retries=3))
    twin = clone(session)
    assert (type(twin.adapters["http://"]), twin.get_adapter(server.url).max_retries.total) == (HTTPAdapter, 3)
    twin.mount(server.url, HTTPAdapter())
    twin.get(f"{server.url}?RateLimit-Remaining=0&RateLimit-Reset=7")
    assert [wait_before(each.get, server.url) for each in (twin, session)] == [5, 5]


@every_copy
def test_two_paces_both_hold(server, clone):
    session = throttle(requests.Session(), "3/hour", key="all", timeout=0)
    twin = clone(throttle(session, "2/hour", key=_path, timeout=0))
    assert [sent([twin], server.url + path)[0] for path in "aaabb"] == [True, True, False, True, False]


def _path(request):
    return request.path_url


def test_a_cached_session_is_paced_on_a_miss_only(server):
    with CachedSession.wrap(throttle(requests.Session(), "2/hour", timeout=0), backend="memory") as session:
        assert [session.get(server.url + path).from_cache for path in "aaba"] == [False, True, False, True]
        with pytest.raises(RateLimitExceeded):
            session.get(server.url + "c")


def test_spawned_workers_share_the_pace(server, redis_server, name):
    session = throttle(requests.Session(), "3/hour", timeout=0, store=redis_server.url, name=name, store_timeout=20)
    session.get(server.url)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        errors = [pool.submit(session.get, server.url).exception() for _ in range(3)]
    assert [type(error) for error in errors] == [type(None), type(None), RateLimitExceeded]


def test_a_call_is_charged_once_however_the_adapters_are_moved_about(server):
    session = throttle(requests.Session(), "3/hour", timeout=0)
    session.mount("http://", session.get_adapter(server.url))
    assert sent([copy.deepcopy(session)], server.url) == [True]
    session.adapters = session.adapters.copy()
    assert sent([copy.copy(session)], server.url) == [True]
    session.adapters = OrderedDict({"http://": HTTPAdapter()})
    assert sent([session] * 2, server.url) == [True, False]


@pytest.mark.parametrize(("status", "pause"), [(429, pytest.approx(0.75, abs=0.25)), (500, 0)])
def test_retries_that_run_out(server, clock, status, pause):
    with throttle(requests.Session(), None, timeout=0, clock=clock) as session:
        session.mount("http://", HTTPAdapter(max_retries=Retry(1, status_forcelist=[status])))
        with pytest.raises(requests.exceptions.RetryError):
            session.get(f"{server.url}?status={status}")
        assert wait_before(session.get, server.url) == pause
