"""Requests through the engine's algorithms, on the log's clock. Clients are numbers here."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

from ..engine.algorithms import BUCKET, CALENDAR, LOG, Rule
from ..engine.algorithms.base import State

SHARES = {"99": 990, "99.9": 999, "100": 1000}  # of clients, in thousandths


class Hits(NamedTuple):
    """Some requests, in order of time."""

    times: Sequence[int]
    clients: Sequence[int]
    costs: Sequence[int]


Traffic: TypeAlias = Callable[[], Iterable[Hits]]  # each call starts again from the first request


class Tally:
    """Who was refused, and in which slot of time."""

    def __init__(self, slot: int) -> None:
        self.slot = slot
        self.clients: Counter[int] = Counter()
        self.slots: Counter[int] = Counter()

    def add(self, refused: Sequence[tuple[int, int]]) -> None:
        self.clients.update([client for _, client in refused])
        self.slots.update([time // self.slot for time, _ in refused])


def refusals(traffic: Traffic, rules: Sequence[Rule], slot: int) -> Tally:
    """What one rate refuses. A refused request is charged to none of its limits."""
    tally = Tally(slot)
    states: list[dict[int, State]] = [{} for _ in rules]
    for current, hits in _by_period(traffic, rules):
        if len(current) == 1:
            tally.add(_refused_by_one(hits, current[0], states[0]))
        else:
            tally.add(_refused_by_any(hits, list(zip(current, states, strict=True))))
    return tally


def _refused_by_one(hits: Hits, rule: Rule, states: dict[int, State]) -> list[tuple[int, int]]:
    advance, add, burst, state_of = rule.algorithm.advance, rule.algorithm.add, rule.burst, states.get
    refused = []
    for now, client, cost in zip(*hits, strict=True):
        state, used = advance(state_of(client), now, rule)
        if used + cost > burst:
            refused.append((now, client))
        else:
            states[client] = add(state, now, rule, cost)[0]
    return refused


def _refused_by_any(hits: Hits, limits: list[tuple[Rule, dict[int, State]]]) -> list[tuple[int, int]]:
    refused = []
    for now, client, cost in zip(*hits, strict=True):
        advanced = []
        for rule, states in limits:
            state, used = rule.algorithm.advance(states.get(client), now, rule)
            if used + cost > rule.burst:
                refused.append((now, client))
                break
            advanced.append((rule, states, state))
        else:
            for rule, states, state in advanced:
                states[client] = rule.algorithm.add(state, now, rule, cost)[0]
    return refused


def _by_period(traffic: Traffic, rules: Sequence[Rule]) -> Iterator[tuple[list[Rule], Hits]]:
    """The traffic, cut wherever a calendar turns, with the rules then in force."""
    for hits in traffic():
        while hits.times:
            current = [rule.at(hits.times[0]) for rule in rules]
            turns = [rule.start + rule.period for rule in current if rule.algorithm is CALENDAR]
            cut = bisect_left(hits.times, min(turns)) if turns else len(hits.times)
            yield current, Hits(*(column[:cut] for column in hits))
            hits = Hits(*(column[cut:] for column in hits))


def only(traffic: Traffic, clients: Container[int]) -> Traffic:
    def narrowed() -> Iterator[Hits]:
        for hits in traffic():
            wanted = list(map(clients.__contains__, hits.clients))
            yield Hits(*(list(compress(column, wanted)) for column in hits))

    return narrowed


def peaks(traffic: Traffic, rule: Rule) -> dict[int, int]:
    """The most that each client asked for within one period of the rule, refused or not."""
    return _most_used(traffic, rule if rule.algorithm is CALENDAR else Rule(LOG, 1, rule.period // 1000, 1))


def _most_used(traffic: Traffic, rule: Rule) -> dict[int, int]:
    """The highest count that each client reaches if nothing is refused."""
    advance, add = rule.algorithm.advance, rule.algorithm.add
    states: dict[int, State] = {}
    most: dict[int, int] = {}
    for (current,), hits in _by_period(traffic, [rule]):
        for now, client, cost in zip(*hits, strict=True):
            state, used = advance(states.get(client), now, current)
            states[client] = add(state, now, current, cost)[0]
            if used + cost > most.get(client, 0):
                most[client] = used + cost
    return most


def suggestions(traffic: Traffic, rule: Rule) -> dict[str, int]:
    """For each share of clients, the smallest limit that never refuses them, with this rule's period and algorithm."""
    least = _least_buckets(traffic, rule) if rule.algorithm is BUCKET else _most_used(traffic, rule)
    needs = sorted(least.values()) or [0]
    return {name: needs[-(-len(needs) * share // 1000) - 1] for name, share in SHARES.items()}


def _least_buckets(traffic: Traffic, rule: Rule) -> dict[int, int]:
    """A bucket drains at the pace of its limit, so each client's limit is found by halving, all in the same passes."""
    enough = peaks(traffic, rule)
    # Within one period a bucket admits less than twice its limit.
    too_few = {client: peak // 2 for client, peak in enough.items()}
    while limits := {
        client: (low + enough[client]) // 2 for client, low in too_few.items() if low + 1 < enough[client]
    }:
        rules = {limit: Rule(BUCKET, limit, rule.period // 1000, limit) for limit in set(limits.values())}
        states: dict[int, State] = {}
        for hits in traffic():
            for now, client, cost in zip(*hits, strict=True):
                if limit := limits.get(client):
                    state, used = BUCKET.advance(states.get(client), now, rules[limit])
                    states[client] = BUCKET.add(state, now, rules[limit], cost)[0]
                    if used + cost > limit:
                        too_few[client] = limits.pop(client)
        enough.update(limits)
    return enough
