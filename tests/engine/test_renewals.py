"""A renewal gives a charge back and makes it anew in one call, on every kind of store."""

import pytest

from drf_throttles.engine.decision import answer_of
from drf_throttles.engine.records import CHARGE, PEEK, REFUND, refunds, renewals

from ..helpers import MIDNIGHT, ask, entries
from ..setups import KINDS


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cost", [1, 2])
@pytest.mark.parametrize(("renewed_at", "used"), [(30, 2), (65, 2), (75, 1)])
def test_a_renewed_charge_counts_once_and_lasts_from_then(use_store, name, kind, cost, renewed_at, used):
    store, slots = use_store(kind), entries(name, f"{2 * cost}/min", cost=cost)

    def at(second, mode, asked):
        return answer_of(ask(store, mode, asked, (MIDNIGHT + second) * 10**6)[0])

    first = at(0, CHARGE, slots)
    at(10, CHARGE, slots)
    renewed = at(renewed_at, REFUND, renewals([first]))
    assert (renewed.used, renewed.retry) == (used * cost, 0)
    assert at(renewed_at + 59, PEEK, slots).used == cost
    assert at(renewed_at + 59, REFUND, refunds([renewed])).used == 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_lapsed_charge_is_renewed_as_debt(use_store, name, kind):
    store, slot, start = use_store(kind), entries(name, "1/min"), MIDNIGHT * 10**6
    first = answer_of(ask(store, CHARGE, slot, start)[0])
    assert ask(store, CHARGE, slot, start + 61 * 10**6)[0].allowed
    assert ask(store, REFUND, renewals([first]), start + 62 * 10**6)[0].used == 2
