"""A log under a project's own limits. The throttles' pipeline decides, on a store and a clock of the replay's own."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from django.conf import settings

from ..conf import get_settings
from ..engine.records import CHARGE, MICROS, admitted
from ..features.overrides import installed_console
from ..inspection.routes import unrouted_classes
from ..pipeline.check import charge_together
from ..pipeline.claim import fill_claim
from ..pipeline.decide import decide
from ..pipeline.identity import num_proxies
from ..pipeline.records import WHOLE_REQUEST, Claim, Exchange
from ..pipeline.settle import give_back
from ..stores.memory import MemoryStore
from ..throttling.base import SimpleRateThrottle
from .clients import Clients
from .counting import Hits, Tally
from .declared import Declared, Limit, Scope
from .formats import Request, path_of
from .options import Options
from .report import Trial
from .terminal import Progress
from .text import ReplayError, counted, printable
from .timeline import Timeline

_DENIED = ("401", "403")
_KINDS = 1 << 24  # a request's tag is its visitor's number times this, plus its kind's


class _Visitor(NamedTuple):
    address: int
    user: int | None


class _Kind(NamedTuple):
    """The limits that a request reaches, and its logged status where one of them asks."""

    limits: tuple[Limit, ...]
    status: int | None


class Project:
    def __init__(self, options: Options) -> None:
        if not getattr(settings, "ROOT_URLCONF", None):
            raise ReplayError("The project has no ROOT_URLCONF.")
        self.settings = get_settings()
        self.clients = Clients(
            options.by_user, options.proxies, self.settings.TRUSTED_PROXIES, self.settings.IPV6_PREFIX
        )
        self.declared = Declared()
        self.timeline = Timeline()
        self.visitors: dict[_Visitor, int] = {}
        self.kinds: dict[_Kind, int] = {}
        self.unrouted = self.unlimited = self.denied = 0
        self.first_unrouted = ""

    def close(self) -> None:
        self.timeline.close()

    def add(self, requests: Sequence[Request]) -> None:
        times, tags = [], []
        for time, peer, forwarded, user, method, target, status in requests:
            kind = self._kind(path_of(target), method or "GET", status)
            if kind and not self._is_exempt(peer, forwarded):
                visitor = _Visitor(self.clients.of_address(peer, forwarded), self.clients.of_user(user))
                number = self.visitors.setdefault(visitor, len(self.visitors))
                times.append(time)
                tags.append(number * _KINDS + self.kinds.setdefault(kind, len(self.kinds)))
        self.timeline.add(times, tags)

    def _kind(self, path: str, method: str, status: str) -> _Kind | None:
        endpoint = self.declared.endpoint(path, method)
        if endpoint is None:
            self.unrouted += 1
            self.first_unrouted = self.first_unrouted or path
            return None
        limits = endpoint.limits
        if not limits:
            self.unlimited += 1
        elif endpoint.has_permissions and status in _DENIED:
            self.denied += 1
            limits = tuple(limit for limit in limits if limit.plan.options["before_auth"])
        asks = (
            len(status) == 3 and status.isdecimal() and any(limit.plan.options["counted_statuses"] for limit in limits)
        )
        return _Kind(limits, int(status) if asks else None) if limits else None

    def _is_exempt(self, peer: str, forwarded: str | None) -> bool:
        if not self.settings.EXEMPT_NETWORKS:
            return False
        address, vouched = self.clients.address(peer, forwarded)
        return vouched and address in self.settings.EXEMPT_NETWORKS

    def _stretches(self) -> Iterator[list[tuple[int, int | None, list[tuple[Limit, int]]]]]:
        """For each request in order of time: its time, its status, and each limit with the client that it counts."""
        visitors, kinds, everyone = list(self.visitors), list(self.kinds), self.clients.everyone()
        for times, tags in self.timeline:
            stretch = []
            for time, tag in zip(times, tags, strict=True):
                (address, user), (limits, status) = visitors[tag // _KINDS], kinds[tag % _KINDS]
                counted_by = []
                for limit in limits:
                    if limit.counts_everyone:
                        counted_by.append((limit, everyone))
                    elif user is None or limit.plan.options["before_auth"]:
                        counted_by.append((limit, address))
                    elif not limit.anonymous_only:
                        counted_by.append((limit, address if limit.by_address else user))
                stretch.append((time, status, counted_by))
            yield stretch

    def _traffic(self, scope: Scope) -> Iterator[Hits]:
        for stretch in self._stretches():
            rows = [
                (time, who, limit.cost) for time, _, pairs in stretch for limit, who in pairs if limit.scope == scope
            ]
            if rows:
                yield Hits(*zip(*rows, strict=True))

    def trials(self, slot: int, progress: Progress) -> list[Trial]:
        if self.unrouted and not (self.first_unrouted or self.kinds or self.unlimited):
            raise ReplayError("The log has no paths to find routes by. Name $request, or path=, in --format.")
        rules = {limit.scope: limit.limits.rules for kind in self.kinds for limit in kind.limits}
        trials = {
            scope: Trial(scope.rate, rules[scope], partial(self._traffic, scope), Counter(), Tally(slot), scope.name)
            for scope in sorted(rules)
        }
        self.timeline.flush()
        progress.start("Replaying", self.timeline.size, " requests")
        server = _Server()
        for stretch in self._stretches():
            for time, status, counted_by in stretch:
                for limit, client, refused in server.serve(time, status, counted_by):
                    trial = trials[limit.scope]
                    trial.requests[client] += 1
                    if refused:
                        trial.tally.add([(time, client)])
            progress.advance(len(stretch))
        return list(trials.values())

    def notes(self) -> Iterator[str]:
        if self.clients.by_user:
            yield "Requests with no logged user were taken as anonymous. Most logs name only users of Basic auth."
        else:
            yield (
                "A log does not tell who was logged in, so every request was taken as anonymous and counted by "
                "address. If yours names users, give --by user."
            )
        for note, names in self.declared.assumed.items():
            yield note.format(", ".join(sorted(names)))
        if self.denied:
            yield (
                f"{counted(self.denied, 'request')} had status 401 or 403. Each was taken to have failed a "
                "permission check, which DRF makes before it asks the throttles."
            )
        if self.unrouted:
            yield f"{counted(self.unrouted, 'request')} matched no route, such as {printable(self.first_unrouted, 80)}"
        if self.unlimited:
            yield f"{counted(self.unlimited, 'request')} went to views with no limit to replay."
        if num_proxies() and self.clients.ignores_forwarded():
            yield "NUM_PROXIES was not applied, since the log may be a proxy's own. If it is not, give --proxies."
        if any(name.endswith("LoginGuard") for name in settings.AUTHENTICATION_BACKENDS):
            yield "The login guard was left out, because a log does not tell which logins failed, or for whom."
        if self.settings.SITE_THROTTLES:
            yield "SITE_THROTTLES were left out: only the limits of the routes were applied."
        if unrouted := {route.name for route in unrouted_classes()}:
            yield f"Left out, because a log does not tell when charge() was called: {', '.join(sorted(unrouted))}."
        if installed_console():
            yield "The console's overrides were not applied."


class _Server:
    """Stands for the running project, without its store, its hooks or its signals."""

    def __init__(self) -> None:
        self.now = 0
        self.store = MemoryStore(lambda: self.now, capacity=sys.maxsize)
        self.exchange = Exchange()
        self.throttle = object.__new__(SimpleRateThrottle)
        self.throttle.timer = lambda: self.now / MICROS

    def serve(
        self, time: int, status: int | None, counted_by: list[tuple[Limit, int]]
    ) -> Iterator[tuple[Limit, int, bool]]:
        """Each limit that is asked, with its client, and whether it refuses or in shadow would."""
        self.now = time
        asked: list[tuple[Limit, int, Claim]] = []
        refusing: list[Limit] = []
        for number in sorted({limit.stage for limit, _ in counted_by}):
            if not refusing:
                stage = [pair for pair in counted_by if pair[0].stage == number]
                claims = self._claims(stage)
                decide(claims, CHARGE)
                for (limit, client), claim in zip(stage, claims, strict=True):
                    asked.append((limit, client, claim))
                    if limit.plan.enforces and not admitted(claim.answers):
                        refusing.append(limit)
        status = 429 if refusing else status
        for limit, client, claim in asked:
            plan = limit.plan
            falls = limit.combination is not None and any(other.combination is limit.combination for other in refusing)
            if not plan.enforces and falls:  # a combination that refuses does not ask its shadows
                give_back(claim)
                continue
            for on_answers in plan.on_answers:
                on_answers(claim)
            if not admitted(claim.answers):
                yield limit, client, True
                continue
            statuses = plan.options["counted_statuses"]
            uncounted = status and statuses and status not in statuses
            if uncounted or falls or (refusing and claim.all_or_none is WHOLE_REQUEST):
                give_back(claim)
            yield limit, client, False

    def _claims(self, stage: list[tuple[Limit, int]]) -> list[Claim]:
        claims = []
        combinations: dict[object, list[Claim]] = {}
        for limit, client in stage:
            claims.append(claim := Claim(self.throttle, limit.plan, None, None, self.exchange))
            fill_claim(claim, self.store, f"{limit.key} {client}", limit.limits, limit.cost)
            if limit.combination and limit.plan.enforces:
                combinations.setdefault(id(limit.combination), []).append(claim)
        for members in combinations.values():
            charge_together(members, members)
        return claims
