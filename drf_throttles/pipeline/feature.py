"""`Feature`: the places where an option plugs into the steps."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

from ..conf import Reader
from .records import Claim, Plan
from .throttle import Throttle


class Feature:
    """Override only the methods that you need: a plan holds just those, and just for classes that use the feature.

    The methods stand in the order of the steps. An `around_` method wraps a function of the
    pipeline, as a Django middleware wraps a view, and the feature that is listed first is outermost.

    One instance serves all requests of a class, in every thread. Keep a request's state in `claim.notes`.
    """

    options: ClassVar[Mapping[str, Reader]] = {}  # each option's name, and the function that checks its value
    watched_methods: ClassVar[Sequence[str]] = ()  # of the throttle's class: replacing one calls for a new plan

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        """By default, whether any of its options is set."""
        return any(plan.options[name] for name in cls.options)

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        """Plan step. Read `plan.options`, and change the plan if need be. A ValueError reports bad configuration."""

    def describe(self) -> str | None:
        """A few words for an operator on what the feature does to this class's limit, such as "ban for 5min"."""
        return None

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        """Claim step. Return the key of the client to count, or None for none. To do only that, extend `Skipping`."""
        return find_key(claim)

    def around_cost(self, claim: Claim, find_cost: Callable[[Claim], object]) -> object:
        """Claim step. Return the units to charge. A peek has no cost, and does not come here."""
        return find_cost(claim)

    def on_claim(self, claim: Claim) -> None:
        """Claim step. The claim is complete. Entries that are added to it go to the store in the same call."""

    def on_answers(self, claim: Claim) -> None:
        """Report step. Read or change `claim.answers`, and take out those of added entries. Also runs in a peek."""

    def around_admit(self, claim: Claim, admit: Callable[[Claim], bool]) -> bool:
        """Report step, where every limit has room. Return whether the request may go on."""
        return admit(claim)

    def around_refuse(self, claim: Claim, refuse: Callable[[Claim], bool]) -> bool:
        """Report step, where a limit has none. A feature that may return True must also clear `plan.enforces`."""
        return refuse(claim)

    def on_outcome(self, claim: Claim, outcome: str) -> None:
        """Report step. The `decided` signal is about to be sent with this outcome."""

    def needs_body(self, claim: Claim, response: Any) -> bool:
        """Settle step, for a streamed response. Return True to put `on_settle` off until the stream ends."""
        return False

    def due_in_stream(self, claim: Claim) -> Callable[[], None] | None:
        """Settle step, before each chunk of that stream. It may run on the event loop, so return any store call."""
        return None

    def on_settle(self, claim: Claim, response: Any) -> None:
        """Settle step, for an admitted request whose plan `needs_middleware`. `response` is None if there is none."""

    def on_final(self, claim: Claim) -> None:
        """After reporting or settling. The charge has been kept, corrected or given back. It may come again."""

    def on_reset(self, claim: Claim) -> None:
        """Outside any request. The claim's entries have been reset: forget whatever else is stored about the client."""
