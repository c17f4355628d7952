"""Bans on stores that change one counter at a time."""

import pytest
from django.core.cache import cache

from drf_throttles.stores import cas

from .helpers import call, throttle, view_of
from .test_bans import bans  # noqa: F401
from .test_login import _guarded, codes  # noqa: F401


@pytest.mark.parametrize("store", ["pymemcache", "files", "plain"])
def test_a_ban_does_not_catch_the_request_that_filled_the_limit(use_store, store, clock, name, monkeypatch):
    def call_then_let_a_rival_in(node, argument):
        answer = real_call(node, argument)
        if answer.stamp is not None and not rival:
            rival.append("is on its way")
            rival.append(call(view)["Retry-After"])
        return answer

    use_store(store)
    view, rival, real_call = view_of(throttle(rate="1/min", ban_for=600, timer=clock, scope=name)), [], cas.CasNode.call
    monkeypatch.setattr(cas.CasNode, "call", call_then_let_a_rival_in)
    assert (call(view).status_code, rival[1]) == (200, "600")


def test_a_failure_counter_that_is_busy_locks_nobody(use_store, monkeypatch, request, name):
    def call_while_a_rival_holds_the_lock(node, argument):
        if argument.entry.key.startswith("F"):
            cache.add(f"{node.key_in(argument.entry.name)}:lock", 1, 5)
            monkeypatch.setattr(node, "_timeout", 0)
        return real_call(node, argument)

    use_store("plain", LOGIN_BAN_FOR=900)
    events, real_call = request.getfixturevalue("bans"), cas.CasNode.call
    monkeypatch.setattr(cas, "PATIENCE", 0)
    monkeypatch.setattr(cas.CasNode, "call", call_while_a_rival_holds_the_lock)
    assert (codes(2, name, address="192.0.2.77"), events) == ([401, 401], [])
