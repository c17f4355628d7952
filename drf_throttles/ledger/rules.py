"""`Quota`: the rule of an entry that is counted in the ledger."""

from __future__ import annotations

from ..engine.algorithms import Rule
from ..engine.records import MICROS, Entry
from .accounts import Account
from .models import moment
from .spending import Receipt, Terms


class Quota(Rule):
    """One claim's calendar limit, in one period. Its debts and refunds have this same rule, and so find that period."""

    __slots__ = ("account", "entry_key", "on_error", "receipts", "row_key", "terms")

    def __init__(self, entry: Entry, account: Account, terms: Terms, on_error: str) -> None:
        rule = entry.rule
        super().__init__(rule.algorithm, rule.limit, rule.period // 1000, rule.burst, rule.rate)
        self.start, self.tag = rule.start, rule.tag
        self.entry_key = entry.key
        self.account = account
        self.terms = terms
        self.on_error = on_error  # while the database is down: "deny", "allow" or "raise"
        self.row_key = f"{account.key}:{self.start // MICROS}:{self.end // MICROS}"
        self.receipts: list[Receipt] = []  # a charge's stamp is its place here

    @property
    def end(self) -> int:
        return self.start + self.period

    @property
    def in_words(self) -> str:
        """Which row this is, for the log."""
        start, end = (moment(time // MICROS).isoformat() for time in (self.start, self.end))
        return f"{self.account.label} in scope {self.account.scope}, in the period from {start} to {end}"

    def __reduce__(self) -> tuple[object, ...]:
        # A pickled `Decision` holds nothing that names the client.
        return Rule, (self.algorithm, self.limit, self.period // 1000, self.burst, self.rate)


def quota_of(entry: Entry) -> Quota | None:
    """None for an entry of the cache: a pace, a ban, or a feature's own counter with a quota's rule."""
    rule = entry.rule
    return rule if isinstance(rule, Quota) and entry.key == rule.entry_key else None
