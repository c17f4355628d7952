"""Who pays for a charge, and who gets a refund. Pure arithmetic on one period's figures."""

from __future__ import annotations

from typing import NamedTuple

from ..engine.algorithms.base import MAX_USED


class Terms(NamedTuple):
    """What one client may use of one limit."""

    limit: int
    is_longest: bool  # credits and overage belong to the class's longest calendar limit
    max_overage: int
    is_waived: bool


class Standing(NamedTuple):
    """The figures of a `Usage` row, and the credits that are left."""

    used: int = 0
    from_plan: int = 0  # since the last reset
    from_credits: int = 0
    overage: int = 0
    waived: int = 0
    resets: int = 0
    awaits_cache: int = False  # the cache was down when the row was made, so its count is not in yet
    credits: int = 0


class Receipt(NamedTuple):
    """What a charge did, which its refund must know."""

    before: Standing
    after: Standing


def plan_left(standing: Standing, terms: Terms) -> int:
    return max(terms.limit - standing.from_plan, 0)


def room(standing: Standing, terms: Terms) -> int:
    """The most that a request may cost now."""
    overage_left = max(terms.max_overage - standing.overage, 0)
    return min(plan_left(standing, terms) + standing.credits + overage_left, MAX_USED - standing.used)


def charged(standing: Standing, terms: Terms, cost: int) -> Standing:
    """Take from the plan, then from credits, then from overage. The caller asks about room, since debt needs none."""
    cost = min(cost, MAX_USED - standing.used)  # or endless debt would overflow the column
    if terms.is_waived:
        return standing._replace(used=standing.used + cost, waived=standing.waived + cost)
    # A shorter limit has no overage of its own, or debt would be billed twice.
    plan = min(cost, plan_left(standing, terms)) if terms.is_longest else cost
    credits = min(cost - plan, standing.credits)
    return _moved(standing, plan, credits, cost - plan - credits)


def refunded(standing: Standing, terms: Terms, receipt: Receipt, units: int, held: int) -> Standing:
    """Give back `units` of a charge that still holds `held`: overage first, then credits, then the plan.

    An estimate that is in flight pushes later requests into credits or overage. So its refund undoes theirs too, and
    a period comes to the same bill in whatever order its requests end.
    """
    before, after = receipt
    units = min(units, after.used - before.used, standing.used)
    if terms.is_waived:
        return standing._replace(used=standing.used - units, waived=standing.waived - units)
    own_plan = min(held, after.from_plan - before.from_plan)
    own_credits = min(held - own_plan, after.from_credits - before.from_credits)
    own_overage = held - own_plan - own_credits
    # If the charge found something cheaper, as after an upgrade or a grant, then the dearer use before it stands.
    standing_overage = before.overage if own_plan or own_credits else 0
    standing_credits = before.from_credits if own_plan else 0
    overage = min(units, standing.overage, max(own_overage, standing.overage - standing_overage))
    credits = min(units - overage, standing.from_credits, max(own_credits, standing.from_credits - standing_credits))
    plan = min(units - overage - credits, standing.used - standing.waived - standing.from_credits - standing.overage)
    # Anything still owed was undone by an earlier charge's refund, which left its own units in their place.
    overage = min(units - plan - credits, standing.overage)
    credits = units - plan - overage
    result = _moved(standing, -plan, -credits, -overage)
    # A reset since the charge has given that allowance back already.
    from_plan = max(result.from_plan, 0) if standing.resets == after.resets else standing.from_plan
    return result._replace(from_plan=from_plan)


def reset(standing: Standing) -> Standing:
    return standing._replace(from_plan=0, resets=standing.resets + 1, awaits_cache=False)


def moved_in(standing: Standing, counted: int) -> Standing:
    """Add what the cache had counted."""
    return _moved(standing, counted, 0, 0)._replace(awaits_cache=False)


def _moved(standing: Standing, plan: int, credits: int, overage: int) -> Standing:
    return standing._replace(
        used=standing.used + plan + credits + overage,
        from_plan=standing.from_plan + plan,
        from_credits=standing.from_credits + credits,
        overage=standing.overage + overage,
        credits=standing.credits - credits,
    )
