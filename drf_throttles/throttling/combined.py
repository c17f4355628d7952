"""Several throttles as one: all are charged or none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf

from ..compat.clashing_names import is_theirs
from ..engine.decision import Decision, summarise
from ..features.before_auth import is_early
from ..features.key import format_for_key
from ..features.registry import ATTRIBUTES
from ..features.view_options import apply_view_options
from ..pipeline.check import break_off, check, check_all
from ..pipeline.followers import goes_straight_to_check
from ..pipeline.headers import publish
from ..pipeline.plan import plan_of
from ..pipeline.records import REFUSED, Claim, claim_of, exchange_of
from ..pipeline.refusals import REFUSALS
from ..pipeline.settle import give_back
from ..pipeline.throttle import Checked, Throttle
from .base import BaseThrottle, SimpleRateThrottle
from .classes import BurstRateThrottle, SustainedRateThrottle

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

_OPTIONS = (*ATTRIBUTES, "cost")
_HANDED_DOWN = (*_OPTIONS, "cache", "timer", "THROTTLE_RATES")
_handed_down = attrgetter(*_HANDED_DOWN)


class CombinedThrottle(BaseThrottle, Checked, drf_throttles_built_in=True):
    """Several throttles as one: a request that any of them refuses is charged to none.

    Any option of `SimpleRateThrottle` that is set here, such as `methods`, holds for every member.

    Attributes:
        throttles: The member classes.
    """

    throttles: Sequence[type[drf.BaseThrottle]] = ()

    algorithm: Any = None
    cost: Any = None
    methods: Any = None
    headers: Any = None
    shadow: Any = None
    ban_for: Any = None
    on_store_error: Any = None
    counted_statuses: Any = None
    before_auth: Any = None
    alert_at: Any = None
    cache: Any = None
    timer: Any = None
    THROTTLE_RATES: Any = None

    drf_throttles_options: Mapping[str, object] = {}  # handed down too

    # This request's members, by how they are asked.
    drf_throttles_sharing: Sequence[SimpleRateThrottle] = ()  # together, in one store call
    _with_own_check: Sequence[SimpleRateThrottle] = ()  # ours, with an `allow_request` of their own
    _not_ours: Sequence[drf.BaseThrottle] = ()  # not ours, so their charge cannot be given back
    _shadows: Sequence[SimpleRateThrottle] = ()
    _refusers: Sequence[drf.BaseThrottle] = ()

    def allow_request(self, request: Request, view: APIView) -> bool:
        """Ask each member about this `request` for `view`, and return whether all allow it."""
        exchange, allowed = exchange_of(request), False
        try:
            allowed = self._ask_members(request, view)
        except Exception as error:
            break_off(exchange, view, refused=isinstance(error, REFUSALS))
            raise
        finally:
            if not allowed and not exchange.peeking:
                # Not the claim that a `before_auth` member has taken over, which counts whatever happens later.
                members = [*self.drf_throttles_sharing, *self._with_own_check]
                give_back(*(claim for claim in self._claims() if any(claim.throttle is each for each in members)))
                publish(exchange.claims, view)
        if allowed and self._shadows:  # a request that the combination refuses is not counted by its shadows either
            check_all(self._shadows, request, view)
        return allowed

    def _ask_members(self, request: Request, view: APIView) -> bool:
        allowed = check(self, request, view)
        refusers: list[drf.BaseThrottle] = [claim.throttle for claim in self._claims() if claim.verdict is REFUSED]
        # Ours are asked even after a refusal, to learn how long to wait.
        refusers += [member for member in self._with_own_check if not member.allow_request(request, view)]
        for member in self._not_ours:
            if not refusers and not member.allow_request(request, view):
                refusers.append(member)
        self._refusers = refusers
        return allowed and not refusers

    def _claims(self) -> list[Claim]:
        return list(filter(None, map(claim_of, [*self.drf_throttles_sharing, *self._with_own_check])))

    @property
    def decision(self) -> Decision | None:
        """After the check, one `Decision` for the limits of all members; None if nothing was counted."""
        claims = [claim for claim in self._claims() if claim.answers]
        return summarise([limit for claim in claims for limit in claim.decision.limits]) if claims else None

    def wait(self) -> float | None:
        """Return the seconds until all members would pass; None if one of ours never can."""
        waits = [(member.wait(), claim_of(member)) for member in self._refusers]
        if any(wait is None and claim for wait, claim in waits):
            return None
        return max((wait for wait, _ in waits if wait is not None), default=None)

    @classmethod
    def drf_throttles_has_our_check(cls) -> bool:
        return cls.allow_request is _OUR_COMBINED_CHECK

    def drf_throttles_members(self, request: Any, view: Any) -> Sequence[Throttle]:
        """Make the members and sort them. Returns those that share a store call."""
        apply_view_options(view, request)
        exchange, members = exchange_of(request), members_of(self)
        if is_early(exchange):
            members = list(filter(wants_before_auth, members))
        sharing, own_check, foreign, shadows = [], [], [], []
        for member in members:
            if not exchange.may_ask(type(member)):
                continue
            member.__init__()
            if not isinstance(member, SimpleRateThrottle):
                foreign.append(member)
            elif not plan_of(member).enforces:
                shadows.append(member)
            elif goes_straight_to_check(member):
                member.drf_throttles_prepare(request, view)
                member.drf_throttles_combination = self  # type: ignore[attr-defined]
                sharing.append(member)
            else:
                own_check.append(member)
        self.drf_throttles_sharing, self._with_own_check = sharing, own_check
        self._not_ours, self._shadows = foreign, shadows
        return sharing


_OUR_COMBINED_CHECK = CombinedThrottle.allow_request


class BurstSustainedRateThrottle(CombinedThrottle, drf_throttles_built_in=True):
    """`BurstRateThrottle` and `SustainedRateThrottle`, combined: what one refuses is not charged to the other."""

    throttles = (BurstRateThrottle, SustainedRateThrottle)


def members_of(combined: CombinedThrottle) -> list[Any]:
    """Instances with the handed-down attributes set. Their `__init__` has not run."""
    classes, values, name = combined.throttles, _handed_down(combined), type(combined).__name__
    if not classes or not isinstance(classes, (list, tuple)) or not all(isinstance(cls, type) for cls in classes):
        raise ImproperlyConfigured(f"{name}.throttles must be a list of throttle classes.")
    shared = {}
    if values.count(None) < len(values):
        pairs = [(key, value) for key, value in zip(_HANDED_DOWN, values, strict=True) if value is not None]
        shared = {key: value for key, value in pairs if key not in _OPTIONS or not is_theirs(key, value)}
    members = []
    for cls in classes:
        member: Any = object.__new__(cls)
        if shared and isinstance(member, (SimpleRateThrottle, CombinedThrottle)):
            for key, value in shared.items():
                with suppress(AttributeError):  # a member's own property wins
                    setattr(member, key, value)
        elif shared and (lost := [key for key in ("methods", "shadow", "before_auth") if shared.get(key)]):
            raise ImproperlyConfigured(f"{name}.{lost[0]} cannot apply to {cls.__name__}.")
        if combined.drf_throttles_options and isinstance(member, (SimpleRateThrottle, CombinedThrottle)):
            if isinstance(member, SimpleRateThrottle) and (new_key := combined.drf_throttles_options.get("key")):
                member.cache_format = format_for_key(member.cache_format, member.drf_throttles_options, new_key)
            vars(member)["drf_throttles_options"] = {**member.drf_throttles_options, **combined.drf_throttles_options}
        if type(member).allow_request is CombinedThrottle.allow_request:
            member.__init__()
            members += members_of(member)
        else:
            members.append(member)
    return members


def wants_before_auth(throttle: object) -> bool:
    if isinstance(throttle, CombinedThrottle):
        return any(map(wants_before_auth, members_of(throttle)))
    value = isinstance(throttle, SimpleRateThrottle) and throttle.before_auth
    return bool(value) and not is_theirs("before_auth", value)
