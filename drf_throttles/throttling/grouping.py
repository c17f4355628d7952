"""Arranging claims into as few store calls as their stores and clocks allow."""

from __future__ import annotations

from collections.abc import Sequence

from ..engine.records import Answer, Group
from .claim import Claim


class Team(Group):
    """Claims that go to a store as one group."""

    def __init__(self, first: Claim) -> None:
        super().__init__(first.entries, first.policy, yields=first.spared and not first.plan.shadow)
        self.claims = [first]

    def takes(self, claim: Claim) -> bool:
        first = self.claims[0]
        if claim.plan.shadow or first.plan.shadow or claim.spared != first.spared:
            return False
        if not claim.spared and (claim.party is None or claim.party is not first.party):
            return False
        # A group reads every counter before it writes any, so it cannot charge one twice.
        counters = {(entry.key, entry.rule.tag) for entry in self.entries}
        return (
            can_share_call(first, claim)
            and claim.policy.on_error == self.policy.on_error
            and not any((entry.key, entry.rule.tag) in counters for entry in claim.entries)
        )

    def add(self, claim: Claim) -> None:
        self.claims.append(claim)
        self.entries = [*self.entries, *claim.entries]
        self.policy = min(self.policy, claim.policy)  # one that may not be answered from memory decides for all

    def hand_out(self, answers: Sequence[Answer]) -> None:
        for claim in self.claims:
            size = len(claim.entries)
            claim.answers, answers = answers[:size], answers[size:]


def can_share_call(one: Claim, other: Claim) -> bool:
    return one.store is other.store and (one.now == other.now or one.throttle.timer == other.throttle.timer)


def calls_for(claims: Sequence[Claim]) -> list[list[Team]]:
    teams: list[Team] = []
    for claim in claims:
        if team := next((team for team in teams if team.takes(claim)), None):
            team.add(claim)
        else:
            teams.append(Team(claim))
    # What yields comes after all that can refuse the request, and before the shadows, which cannot.
    if any(team.yields for team in teams):
        teams.sort(key=lambda team: (team.claims[0].plan.shadow, team.yields))
    calls: list[list[Team]] = []
    for team in teams:
        if call := next((call for call in calls if can_share_call(call[0].claims[0], team.claims[0])), None):
            call.append(team)
        else:
            calls.append([team])
    return calls
