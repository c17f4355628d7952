"""The list of features, and the class attributes that switch them on."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from ..pipeline.feature import Feature
from ..pipeline.plan import option_readers
from ..pipeline.throttle import Throttle
from .alerts import Alerts
from .bans import Bans
from .before_auth import BeforeAuth
from .final_cost import FinalCost
from .flagging import Flagging
from .hook_errors import HookErrors
from .key import Key
from .message import Message
from .overrides import Overrides
from .rates_in_tests import RatesInTests
from .shadow import Shadow
from .site import CountedBySite
from .skipping import ExemptNetworks, Methods, SwitchedOff
from .slots import Slots
from .unless import Unless

# At each step they run in this order, and the first is outermost.
FEATURES: tuple[type[Feature], ...] = (
    Alerts,  # before Bans, so that it sees the limits' own answers
    FinalCost,
    Slots,
    Bans,  # after FinalCost, so that it sees what a request cost in the end
    Shadow,
    Flagging,
    Message,
    RatesInTests,
    SwitchedOff,
    Overrides,  # around those that skip a request, since a block holds even then
    CountedBySite,
    BeforeAuth,
    Methods,
    ExemptNetworks,
    HookErrors,  # around the project's own functions, which a client may make raise
    Unless,
    Key,
)

OPTIONS = option_readers(FEATURES)


class ThrottleWithOptions(Throttle):
    """These attributes are released. A new option gets none, since it could clash with a name in a project's class."""

    methods: Collection[str] | None = None
    shadow: bool = False
    ban_for: float | Sequence[float] | None = None
    counted_statuses: Collection[int] | None = None
    before_auth: bool = False
    alert_at: Collection[float] | None = None


ATTRIBUTES = tuple(name for name in OPTIONS if hasattr(ThrottleWithOptions, name))
