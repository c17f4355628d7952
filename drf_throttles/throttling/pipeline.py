"""The way of a request: plan, claim, decide, report, settle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from rest_framework.exceptions import Throttled

from .. import signals
from ..engine.records import (
    CHARGE,
    MICROS,
    PEEK,
    POLICY,
    REFUND,
    Answer,
    Mode,
    admitted,
    check_cost,
    closest_of,
    refunds,
)
from . import alerts, bans, grouping, headers, lineup
from .claim import Claim
from .exchange import Exchange, WatchedExchange, exchange_of
from .refusals import Blocked, ServiceUnavailable

# Adds a throttle's claims to the list. False if the throttle has refused by some means of its own.
Claimer = Callable[[Any, Any, Any, Exchange, list[Claim]], bool]


def check(throttle: Any, request: Any, view: Any, claimer: Claimer) -> bool:
    """`allow_request`. Of classes side by side, each makes its claim and the last has them all decided."""
    exchange = exchange_of(request)
    claims, exchange.waiting = exchange.waiting or [], None
    earlier = len(claims)
    try:
        passed = claimer(throttle, request, view, exchange, claims)
    except Exception as error:  # the classes before this one still count the request
        conclude(claims[:earlier], exchange, earlier)
        if isinstance(error, (Throttled, Blocked)) or exchange.has_refused(view):
            spare(exchange, view)
        raise
    if not claims:
        return passed
    followers = exchange.followers if earlier else lineup.followers_in(view)
    follower = followers.get(type(throttle))
    if passed and (exchange.followed is throttle or (follower and follower.allow_request in lineup.STOCK_CHECKS)):
        exchange.waiting, exchange.followers = claims, followers
        return True
    refused = conclude(claims, exchange, earlier)
    if refused and earlier and any(claim.deferred for claim in refused):
        _speak_for(throttle, refused, passed)
    return passed and not refused


def _speak_for(throttle: Any, refused: list[Claim], passed: bool) -> None:
    """DRF will ask only this throttle how long to wait, so for once it answers with the longest wait of all."""
    parties: dict[int, Any] = {id(claim.party): claim.party for claim in refused if claim.deferred and claim.party}
    waits = [claim.wait for claim in refused] + [party.wait() for party in parties.values()]
    if not passed or not all(claim.deferred for claim in refused):
        waits.append(throttle.wait())

    def longest() -> float | None:
        del throttle.wait
        return max((wait for wait in waits if wait is not None), default=None)

    throttle.wait = longest


def check_all(throttles: Sequence[Any], request: Any, view: Any) -> list[float | None]:
    """DRF's loop, for where DRF does not run it. The waits of those that refuse."""
    exchange, waits = exchange_of(request), []
    for throttle, follower in zip(throttles, [*throttles[1:], None], strict=False):
        exchange.followed = throttle if lineup.is_stock(throttle) and lineup.is_stock(follower) else None
        if not throttle.allow_request(request, view):
            waits.append(throttle.wait())
    if waits:
        spare(exchange, view)
    return waits


def conclude(claims: list[Claim], exchange: Exchange, deferred: int = 0) -> list[Claim]:
    """Decide the claims and report on each. Return those that refuse the request.

    The throttles of the first `deferred` claims have already told DRF to go on.
    """
    if not claims:
        return []
    if exchange.peeking:
        look(claims)
        exchange.add(claims)
        return []
    all_fit = decide(claims, CHARGE)
    if exchange.claims:
        exchange.add(claims)
    else:
        exchange.claims = claims
    eventful: object = not all_fit or signals.decided.receivers
    for claim in claims:
        claim.throttle.now = (claim.answers[0].now if claim.now is None else claim.now) / MICROS
        eventful = eventful or not claim.plan.quiet or claim.spared or claim.error
    try:
        if not eventful:
            return []
        for claim in claims[:deferred]:
            claim.deferred = True
        return _report_all(claims, exchange, all_fit)
    finally:
        headers.publish(exchange.claims, claims[0].view)


def _report_all(claims: list[Claim], exchange: Exchange, all_fit: bool) -> list[Claim]:
    refused: list[Claim] = []
    held_back = [] if all_fit or len(claims) == 1 else list(filter(_was_held_back, claims))
    unreported = [claim for claim in claims if claim not in held_back] + held_back if held_back else claims.copy()
    try:
        while unreported:
            claim = unreported.pop(0)
            # Where throttle_failure() waved the request through, what was held back must still count it.
            if claim in held_back and not _falls_with(claim, refused):
                decide([claim], CHARGE)
            if not report(claim, exchange):
                refused.append(claim)
    except Exception:  # a hook's own refusal: DRF would not have asked the classes after it
        unasked = [other for other in unreported if claims.index(other) > claims.index(claim)]
        exchange.claims = [other for other in exchange.claims if other not in unasked]
        for other in unreported:
            if other not in unasked:
                report(other, exchange)
        give_back(*(other for other in claims if other in unasked or _falls_with(other, [*refused, claim])))
        spare(exchange, claims[0].view)
        raise
    else:
        if len(claims) > 1:
            give_back(*(claim for claim in claims if _falls_with(claim, refused)))
        return refused
    finally:
        for claim in claims:
            if claim.watched and not claim.plan.settles and not (claim.spared and exchange.has_refused(claim.view)):
                alerts.alert(claim)


def _was_held_back(claim: Claim) -> bool:
    """Whether it had room, but was not charged because another claim had none."""
    if not (claim.spared or claim.party) or not admitted(claim.answers):
        return False
    return claim.answers[0].stamp is None or claim.answers[0].refunded > 0


def _falls_with(claim: Claim, refused: list[Claim]) -> bool:
    return any(claim.spared or (claim.party and claim.party is other.party) for other in refused)


def decide(claims: Sequence[Claim], mode: Mode) -> bool:
    """Give each claim its answers, from one call per store. True if all have room."""
    first = claims[0]
    store, now = first.store, first.now
    for claim in claims:
        if (claim.spared or claim.party or claim.store is not store or claim.now != now) and len(claims) > 1:
            return _decide_in_teams(claims, mode)
    all_fit, index = True, 0
    for answers in store.apply(mode, claims, now):
        claims[index].answers = answers
        index += 1  # noqa: SIM113 - enumerate() costs more than the loop
        for answer in answers:
            if answer.retry:
                all_fit = False
    return all_fit


def _decide_in_teams(claims: Sequence[Claim], mode: Mode) -> bool:
    for teams in grouping.calls_for(claims):
        first = teams[0].claims[0]
        for team, answers in zip(teams, first.store.apply(mode, teams, first.now), strict=True):
            team.hand_out(answers)
    return all(admitted(claim.answers) for claim in claims)


def look(claims: Sequence[Claim]) -> None:
    """Decide claims that no request is waiting on, and so report nothing."""
    decide(claims, PEEK)
    for claim in claims:
        claim.throttle.now = claim.answers[0].now / MICROS
        if claim.plan.ban_ms:
            claim.answers = bans.fold_ban(claim.answers[:-1], claim.answers[-1])
        if claim.block is not None:
            claim.answers = bans.fold_ban(claim.answers, claim.block)


def report(claim: Claim, exchange: Exchange) -> bool:
    """Act on a claim's answers, and say whether the request may go on."""
    throttle, plan = claim.throttle, claim.plan
    if plan.alert_at:
        alerts.watch(claim, exchange.claims)
    if plan.ban_ms:
        bans.start_ban(claim)
        claim.answers = bans.fold_ban(claim.answers[:-1], claim.answers[-1])
    allowed = admitted(claim.answers)
    if plan.needs_middleware and isinstance(exchange, WatchedExchange):
        claim.unsettled = allowed
        exchange.to_settle.append(claim)
    if claim.spared:
        _watch_for_refusal(claim, exchange)
    if allowed:
        if plan.console or signals.decided.receivers:
            _announce(claim, "allowed")
        if claim.error:
            raise claim.error
        if not plan.has_success_hook or _call_success_hook(claim):
            return True
    else:
        closest = closest_of(claim.answers)
        if closest.source is POLICY:
            _announce(claim, "unavailable")
            raise ServiceUnavailable(closest.reset / MICROS)
        _announce(claim, "shadow_refused" if plan.shadow else "refused")
        claim.refused = True
        if plan.shadow or throttle.throttle_failure():
            claim.waived = True
            return True
    if claim.deferred and claim.party is None:
        claim.wait = throttle.wait()
    return False


def _announce(claim: Claim, outcome: str) -> None:
    if claim.plan.console:
        claim.plan.console.record(claim.scope, claim.identity, outcome)
    if signals.decided.receivers:
        signals.decided.send_robust(type(claim.throttle), event=claim.event(outcome))


def _call_success_hook(claim: Claim) -> bool:
    """As in DRF, a request counts only if `throttle_success` reaches its parent's."""
    if claim.answers[0].stamp is None and (claim.spared or claim.party):
        return True  # it was held back
    claim.recording = True
    try:
        claim.refused = not claim.throttle.throttle_success()
        return not claim.refused
    finally:
        if claim.recording:
            claim.recording = False
            give_back(claim)


def _watch_for_refusal(claim: Claim, exchange: Exchange) -> None:
    """DRF tells a throttle nothing of the others' answers, but it tells the view."""
    view = claim.view
    throttled = getattr(view, "throttled", None)
    if throttled is not None and getattr(throttled, "func", None) is not _throttled:
        view.throttled = partial(_throttled, exchange, view, throttled)


def _throttled(exchange: Exchange, view: object, throttled: Callable[..., None], *args: object, **kw: object) -> None:
    try:
        throttled(*args, **kw)
    except Exception:  # a view whose throttled() returns serves the request after all
        spare(exchange, view)
        raise


def spare(exchange: Exchange, view: object) -> None:
    """The request has been refused: give back what a refused request must not cost."""
    if claims := [claim for claim in exchange.of_view(view) if claim.spared]:
        give_back(*claims)
        headers.publish(exchange.claims, view)


def give_back(*claims: Claim) -> None:
    for claim in claims:
        claim.unsettled = False
        if entries := refunds(claim.answers):
            after = claim.ask(REFUND, entries)
            for other in claims:  # classes may share a counter
                if other.store is claim.store:
                    _follow(other, after)
        alerts.alert(claim)


def settle_all(exchange: WatchedExchange, response: Any) -> None:
    with ExitStack() as stack:  # one claim's error must not leave another's slot held
        for claim in exchange.to_settle:
            stack.callback(settle, claim, response)


def settle(claim: Claim, response: Any) -> None:
    """Correct the charge now that the response is known; None if there will be none."""
    if not claim.unsettled:
        return
    claim.unsettled = False
    throttle, plan = claim.throttle, claim.plan
    if plan.meter.holds_slot:  # the headers go on counting this request
        if entries := refunds(claim.answers):
            claim.ask(REFUND, entries)
        alerts.alert(claim)
        return
    charged = final = claim.entries[0].cost
    if response is not None and plan.counted_statuses and response.status_code not in plan.counted_statuses:
        final = 0
    elif response is not None and plan.has_final_cost:
        hook = throttle.drf_throttles_hooks.get("get_final_cost")
        final = check_cost((partial(hook, throttle) if hook else throttle.get_final_cost)(claim.request, response))
    if entries := refunds(claim.answers, max(charged - final, 0)):
        _follow(claim, claim.ask(REFUND, entries))
    elif final > charged:
        _follow(claim, claim.ask(CHARGE, [answer.entry.asking(0, final - charged) for answer in claim.answers]))
    if final and bans.needs_failures(claim):
        bans.count_failure(claim, final)
    alerts.alert(claim, max(final - charged, 0))


def _follow(claim: Claim, after: Sequence[Answer]) -> None:
    later = {(answer.entry.key, answer.entry.rule.tag): answer for answer in after}
    for answer in claim.answers:
        if found := later.get((answer.entry.key, answer.entry.rule.tag)):
            answer.follow(found)
