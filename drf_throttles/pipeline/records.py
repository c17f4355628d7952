"""What the steps hand to each other: a `Plan` per class, a `Claim` per charge, an `Exchange` per request."""

from __future__ import annotations

import enum
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from django.core.exceptions import ImproperlyConfigured

from ..conf import Settings
from ..engine.decision import Decision, decision_of
from ..engine.records import Answer, Entry, Group, Mode, Policy
from ..stores.base import Store
from .clock import clock_of
from .throttle import Checked, Meter, Throttle

T = TypeVar("T")

MIDDLEWARE = "drf_throttles.middleware.ThrottleMiddleware"

# As a claim's `all_or_none`: the charge is given back if any throttle of the view refuses the request.
WHOLE_REQUEST = object()


@dataclass(eq=False, slots=True)
class Plan:
    """All about a class that does not depend on the client. Features may change it only while it is being made."""

    settings: Settings
    read_attributes: Callable[[Throttle], tuple[object, ...]]
    attributes: tuple[object, ...]  # what `read_attributes` gave. The plan holds for as long as it still does

    options: Mapping[str, Any]  # every option by name, checked; None where it is not set
    read_rate: Callable[..., Any]  # turns a rate into `Limits`, and remembers them
    policy: Policy  # what to do in an outage
    headers: Sequence[str]  # the styles of quota header to send
    meter: Meter
    salt: str  # starts every key. Only the test helpers set one
    has_own_identity: bool  # the project chooses whom to count, so the identity may hold a credential
    keeps_secrets: bool  # every identity but an address is shown only as a digest

    # These four are functions of `claim.py` and `report.py`, inside the `around_` method of each feature that has one.
    find_key: Callable[[Claim], object]
    find_cost: Callable[[Claim], object]
    admit: Callable[[Claim], bool]
    refuse: Callable[[Claim], bool]

    # The features that the class uses, and their other methods. For an ordinary class, all are empty.
    features: Sequence[object] = ()
    on_claim: Sequence[Callable[[Claim], None]] = ()
    on_answers: Sequence[Callable[[Claim], None]] = ()
    on_outcome: Sequence[Callable[[Claim, str], None]] = ()
    needs_body: Sequence[Callable[[Claim, Any], bool]] = ()
    due_in_stream: Sequence[Callable[[Claim], Callable[[], None] | None]] = ()
    on_settle: Sequence[Callable[[Claim, Any], None]] = ()
    on_final: Sequence[Callable[[Claim], None]] = ()
    on_reset: Sequence[Callable[[Claim], None]] = ()

    needs_middleware: bool = False
    settles: bool = False  # the charge may change once the response is known
    enforces: bool = True  # false if a request is served even when it has no room

    last_store: list[tuple[object, Store]] = field(default_factory=list)  # the cache last seen, with its store

    def feature(self, kind: type[T]) -> T | None:
        """The feature of this kind, if the class uses it."""
        return next((feature for feature in self.features if isinstance(feature, kind)), None)


class Verdict(enum.Enum):
    ADMITTED = enum.auto()
    REFUSED = enum.auto()
    WAIVED = enum.auto()  # it had no room, but its throttle let the request through


ADMITTED, REFUSED, WAIVED = Verdict


class Claim(Group):
    """One throttle's charge for one request. Each step fills in its part."""

    __slots__ = (
        *("throttle", "plan", "request", "view", "exchange", "notes"),
        *("key", "scope", "cost", "store", "now", "all_or_none"),
        *("answers", "verdict", "unsettled"),
    )

    # From the claim step, which also sets a group's `entries`: one for each limit, then any that a feature adds.
    key: object
    scope: str | None
    cost: int  # settling puts the final cost here
    store: Store
    now: int | None
    # What the charge stands or falls with: nothing else (None), the claims with this same object, or WHOLE_REQUEST.
    all_or_none: object

    def __init__(self, throttle: Throttle, plan: Plan, request: Any, view: Any, exchange: Exchange) -> None:
        self.throttle = throttle
        self.plan = plan
        self.request = request
        self.view = view
        self.exchange = exchange
        self.notes: dict[type, Any] = {}  # a feature keeps its own state here, under a class of its own
        self.answers: Sequence[Answer] = ()  # from the decide step, one for each entry
        self.verdict: Verdict | None = None  # from the report step
        self.unsettled = False  # admitted, and waiting for the middleware to bring the response

    @property
    def decision(self) -> Decision:
        return decision_of(self.answers, self.scope)

    def counter(self, entry: Entry) -> Hashable:
        """Two claims share a counter exactly where this is equal for an entry of each."""
        return self.store, entry.key, entry.rule.tag

    def ask(self, mode: Mode, entries: Sequence[Entry]) -> list[Answer]:
        """Make a further store call about this client."""
        return self.store.apply(mode, [Group(entries, self.policy)], clock_of(self.throttle))[0]


def claim_of(throttle: object) -> Claim | None:
    claim: Claim | None = getattr(throttle, "drf_throttles_claim", None)
    return claim


def distinct_limits(claims: Iterable[Claim]) -> list[tuple[Claim, Answer]]:
    """Each limit with its latest answer. Where several classes put the same limit on one counter, it comes once."""
    found = {
        (claim.counter(answer.entry), answer.entry.rule.limit, answer.entry.rule.burst): (claim, answer)
        for claim in claims
        for answer in claim.answers
    }
    return list(found.values())


class Turn:
    """One class's share of a store call, kept until DRF asks that class."""

    __slots__ = ("claims", "error", "is_last", "set_up", "throttle", "view")

    def __init__(self, throttle: Checked, view: object) -> None:
        self.throttle = throttle
        self.view = view
        self.set_up = set_up_of(throttle)  # before any hook has changed it
        self.claims: list[Claim] = []
        self.error: Exception | None = None  # raised by a hook while claiming
        self.is_last = False  # of its store call


def set_up_of(throttle: object) -> tuple[object, ...]:
    """What must be equal for one instance of a class to stand for another."""
    # Not `rate` itself, which may be a function that `get_rate` makes anew each time.
    return (
        getattr(throttle, "scope", None),
        getattr(throttle, "num_requests", None),
        getattr(throttle, "duration", None),
    )


class Exchange:
    """What our throttles know about one request. It is kept on Django's request."""

    __slots__ = ("claims", "notes", "peeking", "waiting")

    def __init__(self, peeking: bool = False) -> None:
        self.peeking = peeking  # only look: neither charge nor refuse
        self.waiting: list[Turn] = []  # decided early, and not yet asked for
        self.claims: list[Claim] = []  # that have been reported
        self.notes: dict[type, Any] = {}  # as on a claim

    def add(self, claim: Claim) -> None:
        """A test may send one request object many times, so a class's new claim on a counter replaces its old one."""
        for old in self.claims:
            if old.plan is claim.plan and old.counter(old.entries[0]) == claim.counter(claim.entries[0]):
                self.claims.remove(old)
                break
        self.claims.append(claim)

    def may_ask(self, cls: type) -> bool:
        """Whether a combination may ask a member of this class. `usage` overrides this, to ask none that charges."""
        return True

    def has_refused(self, view: object) -> bool:
        return any(claim.view is view and claim.verdict is REFUSED for claim in self.claims)


class MiddlewareExchange(Exchange):
    """Of a request that goes through our middleware."""

    routed: object = None  # the class of the DRF view that the URLconf chose; `before_auth` must have seen that one
    view_response: Any = None  # what the view made, which a client that hangs up never lets reach the middleware
    bytes_sent = 0  # of the response's body

    def __init__(self) -> None:
        super().__init__()
        self.to_settle: list[Claim] = []
        self.after_view: list[Callable[[], object]] | None = []  # to run once the view is done; None when it is


def exchange_of(request: object) -> Exchange:
    request = getattr(request, "_request", request)
    exchange = getattr(request, "drf_throttles", None)
    if not isinstance(exchange, Exchange):
        exchange = Exchange()
        try:  # noqa: SIM105 - suppress() costs more than the rest of this
            request.drf_throttles = exchange  # type: ignore[attr-defined]
        except AttributeError:
            pass  # a test's stand-in for a request, such as None
    return exchange


def attach(request: Any, exchange: Exchange) -> None:
    getattr(request, "_request", request).drf_throttles = exchange


def require_middleware(exchange: Exchange, needed_by: object) -> MiddlewareExchange:
    if not isinstance(exchange, MiddlewareExchange):
        raise ImproperlyConfigured(f"{type(needed_by).__name__} needs {MIDDLEWARE!r} in MIDDLEWARE.")
    return exchange
