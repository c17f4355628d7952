"""The drop-in promise: generated subclasses and mixins behave on our bases as they do on DRF's.

The classes are written as source, so a failure prints a module that can be pasted into a test of its own.
"""

from collections import Counter
from functools import wraps
from textwrap import indent
from typing import NamedTuple
from unittest import mock

import pytest
from django.core.cache import cache
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rest_framework import throttling as drf
from rest_framework.exceptions import Throttled

import drf_throttles as ours

from ..helpers import FakeClock, call, user, view_of

PARAMETERS = {
    "__init__": "self",
    "allow_request": "self, request, view",
    "get_rate": "self",
    "get_cache_key": "self, request, view",
    "get_ident": "self, request",
    "throttle_success": "self",
    "throttle_failure": "self",
    "wait": "self",
}

# The bodies of each hook. `SUPER` stands for the call of the parent's. Every rate is per minute, since a change of
# period starts a new counter in ours.
BODIES = {
    "__init__": {
        "calls super": "SUPER",
        "sets the rate": "self.rate = '2/min'\nSUPER",
        "has a helper switch it off": "SUPER\nswitch_off(self)",
        "has a helper wrap allow_request": "SUPER\nspare_posts(self)",
    },
    "allow_request": {
        "calls super": "return SUPER",
        "skips": "if request.method == 'POST':\n    return True\nreturn SUPER",
        "refuses": "if request.method == 'POST':\n    self.denied = True\n    return False\nreturn SUPER",
        "refuses what it counted": (
            "allowed = SUPER\nif request.method == 'POST' and getattr(self, 'key', None):\n    return False\n"
            "return allowed"
        ),
        "overrules": "return SUPER or request.method == 'POST'",
        "changes the rate": (
            "self.rate = '1/min' if request.method == 'POST' else '3/min'\n"
            "self.num_requests, self.duration = self.parse_rate(self.rate)\nreturn SUPER"
        ),
        "raises": "if request.method == 'POST':\n    raise throttled(self)\nreturn SUPER",
    },
    "get_rate": {"gives its own": "return '2/min'"},
    "get_cache_key": {
        "calls super": "return SUPER",
        "leaves a note for wait": "self.penalty = 100 + len(request.method)\nreturn SUPER",
        "skips": "return None if request.method == 'POST' else SUPER",
        "makes its own": "return f'{self.scope}-{request.method}-{self.get_ident(request)}'",
        "raises": "if request.method == 'POST':\n    raise throttled(self)\nreturn SUPER",
    },
    "get_ident": {
        "calls super": "return SUPER",
        "counts all as one": "return 'everyone'",
    },
    "throttle_success": {
        "calls super": "return SUPER",
        "reads history": "history = self.history\nsizes.append(len(history))\nreturn SUPER",
        "inserts one more": "self.history.insert(0, self.now)\nreturn SUPER",
        "does not record": "return True",
        "sometimes does not record": "return True if self.now % 2 else SUPER",
        "records by itself": (
            "self.history.insert(0, self.now)\nself.cache.set(self.key, self.history, self.duration)\nreturn True"
        ),
        "refuses without recording": "return False if self.now % 2 else SUPER",
        "pops an entry": "if self.history and self.now % 2:\n    self.history.pop()\nreturn SUPER",
        "raises": "if self.now % 2:\n    raise throttled(self)\nreturn SUPER",
    },
    "throttle_failure": {
        "calls super": "return SUPER",
        "admits": "return True",
        "raises": "raise throttled(self)",
    },
    "wait": {
        "calls super": "return SUPER",
        "gives its own": "return 1000",
        "adds to it": "return (SUPER or 0) + 5",
        "reads history": "return 200 + len(getattr(self, 'history', ()))",
    },
}

# Such a hook comes with a `wait` in the same class, which begins so. DRF's own fails where nothing was counted.
START_OF_WAIT = {
    ("allow_request", "refuses"): "if getattr(self, 'denied', False):\n    return 9\n",
    ("get_cache_key", "leaves a note for wait"): "if hasattr(self, 'penalty'):\n    return self.penalty\n",
}

BASES = ["UserRateThrottle", "AnonRateThrottle", "ScopedRateThrottle"]
MIXIN_BASES = ["object", "lib.BaseThrottle", "lib.SimpleRateThrottle"]
ADDRESSES = ["192.0.2.1", "192.0.2.2"]


class Hook(NamedTuple):
    name: str
    body: str
    wrapped: bool = False  # under `functools.wraps` of the parent's


class Mixin(NamedTuple):
    base: str
    is_first: bool
    hooks: list[Hook]


class Throttle(NamedTuple):
    base: str
    limit: int
    hooks: list[Hook] = []
    mixins: list[Mixin] = []
    diamond: tuple[list[Hook], list[Hook]] | None = None  # two parents, each of which lists the mixins


class Request(NamedTuple):
    gap: int = 0
    method: str = "get"
    pk: int | None = None
    address: str = ADDRESSES[0]


def class_source(name, parents, hooks, base, attributes=""):
    hooks = {hook.name: hook for hook in hooks}
    start_of_wait = "".join(START_OF_WAIT.get((hook.name, hook.body), "") for hook in hooks.values())
    if start_of_wait:
        hooks.setdefault("wait", Hook("wait", "calls super"))
    members = [attributes] if attributes else []
    for hook in hooks.values():
        parameters = PARAMETERS[hook.name]
        body = BODIES[hook.name][hook.body].replace("SUPER", f"super().{hook.name}({parameters[6:]})")
        if hook.name == "wait":
            body = start_of_wait + body
        if hook.name != "get_rate":  # which may run more or less often, as may parse_rate
            body = f"ran(self, '{name}', '{hook.name}')\n{body}"
        decorator = f"@wraps(lib.{base}.{hook.name})\n" if hook.wrapped else ""
        members.append(f"{decorator}def {hook.name}({parameters}):\n{indent(body, '    ')}")
    return f"class {name}({', '.join(parents)}):\n" + indent("\n\n".join(members or ["pass"]), "    ")


def classes_for(place, throttle):
    """The source of `Throttle<place>`, and before it of its parents."""
    first, last = [], []
    for number, mixin in enumerate(throttle.mixins):
        (first if mixin.is_first else last).append(name := f"Mixin{place}{number}")
        yield class_source(name, [mixin.base], mixin.hooks, throttle.base)
    parents = [*first, f"lib.{throttle.base}", *last]
    if throttle.diamond:
        sides = [f"Left{place}", f"Right{place}"]
        for name, hooks in zip(sides, throttle.diamond, strict=True):
            yield class_source(name, parents, hooks, throttle.base)
        parents = sides
    scope = "scope_attr" if throttle.base == "ScopedRateThrottle" else "scope"
    attributes = f"place, timer, {scope} = {place}, clock, 'scope{place}'\n"
    attributes += f"THROTTLE_RATES = {{'scope{place}': '{throttle.limit}/min'}}"
    yield class_source(f"Throttle{place}", parents, throttle.hooks, throttle.base, attributes)


def switch_off(throttle):
    throttle.allow_request = lambda request, view: True


def spare_posts(throttle):
    check = throttle.allow_request
    throttle.allow_request = lambda request, view: request.method == "POST" or check(request, view)


class Outcome(NamedTuple):
    status: int
    retry_after: str | None
    calls: Counter  # by the throttle's place on the view, the hook's class and its name
    raised_at: int | None  # the place of the first throttle that raised


def play(lib, code, count, traffic):
    """Make the classes on the bases in `lib`, and yield the outcome of each request."""
    cache.clear()
    clock, calls, raisers = FakeClock(), [], []

    def ran(throttle, owner, hook):
        calls.append((throttle.place, owner, hook))

    def throttled(throttle):
        raisers.append(throttle.place)
        return Throttled(7 + throttle.place)

    helpers = {helper.__name__: helper for helper in (ran, throttled, switch_off, spare_posts, wraps)}
    exec(code, module := {"__name__": "shop.throttles", "lib": lib, "clock": clock, "sizes": [], **helpers})
    scopes = {f"scope{place}": f"scope{place}" for place in range(count)}
    view = view_of(*(module[f"Throttle{place}"] for place in range(count)), **scopes)
    for request in traffic:
        clock.now += request.gap
        response = call(view, request.pk and user(request.pk), request.method, REMOTE_ADDR=request.address)
        yield Outcome(response.status_code, response.get("Retry-After"), Counter(calls), min(raisers, default=None))
        calls.clear()
        raisers.clear()


def play_on_drf(*arguments):
    """Each outcome, and whether DRF knew its wait: it does not once its list is longer than the limit."""
    wait, overfull, outcomes = drf.SimpleRateThrottle.wait, [], []

    def watched_wait(self):
        overfull.append(len(self.history) > self.num_requests)
        return wait(self)

    with mock.patch.object(drf.SimpleRateThrottle, "wait", watched_wait):
        for outcome in play(drf, *arguments):
            outcomes.append((outcome, not any(overfull)))
            overfull.clear()
    return outcomes


def comparable(outcome, knows_wait, raised_at):
    # Ours may have asked the later classes for their keys before a hook raised.
    calls = {
        f"{owner}.{hook}": count
        for (place, owner, hook), count in outcome.calls.items()
        if raised_at is None or place <= raised_at or hook not in ("get_cache_key", "get_ident")
    }
    return {"status": outcome.status, "Retry-After": outcome.retry_after if knows_wait else "any", **calls}


def assert_as_in_drf(throttles, traffic):
    source = "\n\n".join(text for place, each in enumerate(throttles) for text in classes_for(place, each))
    arguments = compile(source, "<generated>", "exec"), len(throttles), traffic
    expected = play_on_drf(*arguments)
    for number, (found, (theirs, knows_wait)) in enumerate(zip(play(ours, *arguments), expected, strict=True)):
        found, theirs = (comparable(outcome, knows_wait, theirs.raised_at) for outcome in (found, theirs))
        assert found == theirs, f"\n{source}\n\nat the last of {traffic[: number + 1]}"


EVERY_HOOK = [Hook(name, body) for name, bodies in BODIES.items() for body in bodies]
TRAFFIC = [Request(), Request(1, "post"), Request(1), Request(0, address=ADDRESSES[1]), Request(1), Request(58)]


@pytest.mark.parametrize("hook", EVERY_HOOK, ids=lambda hook: f"{hook.name} {hook.body}")
def test_one_hook(hook):
    """The smallest cases, whose failures are the easiest to read."""
    plain = Throttle("UserRateThrottle", 3)
    shared = Mixin("object", True, [Hook("allow_request", "calls super")])
    for base in "UserRateThrottle", "ScopedRateThrottle":
        assert_as_in_drf([Throttle(base, 2, [hook]), plain], TRAFFIC)
        assert_as_in_drf([plain, Throttle(base, 2, [hook._replace(wrapped=True)])], TRAFFIC)
        assert_as_in_drf([Throttle(base, 2, mixins=[shared], diamond=([], [hook]))], TRAFFIC)
        for parent in MIXIN_BASES[1:]:
            assert_as_in_drf([Throttle(base, 2, mixins=[Mixin(parent, False, [hook])])], TRAFFIC)


wrapped_hooks = [hook._replace(wrapped=True) for hook in EVERY_HOOK]
hooks = st.lists(st.sampled_from(EVERY_HOOK * 3 + wrapped_hooks), max_size=2)
mixins = st.lists(st.builds(Mixin, st.sampled_from(MIXIN_BASES), st.booleans(), hooks), max_size=2)
diamonds = st.none() | st.tuples(hooks, hooks)
throttles = st.builds(Throttle, st.sampled_from(BASES), st.integers(1, 4), hooks, mixins, diamonds)
# Mostly one client within one minute, so that limits fill.
requests = st.sampled_from(
    [
        Request(gap, method, *client)
        for gap in (0, 0, 0, 1, 1, 7, 31, 60)
        for method in ("get", "get", "post")
        for client in [(None, ADDRESSES[0])] * 4 + [(None, ADDRESSES[1]), (7, ADDRESSES[0])]
    ]
)


@given(st.lists(throttles, min_size=1, max_size=3), st.lists(requests, min_size=8, max_size=12))
@settings(max_examples=200, phases=[Phase.generate], report_multiple_bugs=False)
def test_generated_classes(throttles, traffic):
    assert_as_in_drf(throttles, traffic)
