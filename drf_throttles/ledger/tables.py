"""The statements on the ledger's tables. They run on the calling thread's connection, and none is repeated here."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from django.db import Error, connections, transaction
from django.db.models import F, Sum

from ..engine.algorithms.base import MAX_USED
from ..engine.records import MICROS
from .models import Grant, Usage, moment
from .rules import Quota
from .spending import Standing

_FIGURES = Standing._fields[:-1]  # the last is the credits, which come from the grants
_CREDITS = "(SELECT COALESCE(SUM(amount - spent), 0) FROM {grants} WHERE account = %(account)s)"
_STANDING = f"{', '.join(_FIGURES)}, {_CREDITS}"

_HAS_ROOM = "from_plan + %(need)s <= %(limit)s AND NOT awaits_cache"
_ONLY_PLAN_SPENT = "from_credits = 0 AND overage = 0 AND resets = %(resets)s AND from_plan + %(units)s >= 0"

_READ = f"SELECT {_STANDING} FROM {{usage}} WHERE {{key}} = %(key)s"
_ADD = (
    "UPDATE {usage} SET used = used + %(units)s, {column} = {column} + %(units)s, "
    f"{{limit}} = COALESCE(%(new_limit)s, {{limit}}) WHERE {{key}} = %(key)s AND {{condition}} RETURNING {_STANDING}"
)
# MySQL's UPDATE returns no rows, only the one number that was given to LAST_INSERT_ID. So this takes a row in which
# `from_plan` tells all, and the number's last bit says whether there are any credits to look up.
_ADD_ON_MYSQL = (
    f"UPDATE {{usage}} SET from_plan = LAST_INSERT_ID(2 * (from_plan + %(units)s) + ({_CREDITS} > 0)) DIV 2, "
    "used = used + %(units)s, {limit} = COALESCE(%(new_limit)s, {limit}) "
    "WHERE {key} = %(key)s AND used = from_plan AND resets = 0 AND {condition}"
)


class Conflict(Exception):
    """Another writer took the same credits. The transaction was rolled back."""


class Tables:
    def __init__(self, alias: str) -> None:
        self.alias = alias
        self._has_returning = connections[alias].features.can_return_columns_from_insert
        self._is_mysql = connections[alias].vendor == "mysql"
        names = {"usage": Usage._meta.db_table, "grants": Grant._meta.db_table, "key": "key", "limit": "limit"}  # noqa: SLF001
        self._names = {word: connections[alias].ops.quote_name(name) for word, name in names.items()}

    def read(self, quota: Quota) -> Standing | None:
        """None if the period has no row yet."""
        return self._fetch(_READ, quota)

    def credits(self, account: str) -> int:
        grants = Grant.objects.using(self.alias).filter(account=account)
        return int(grants.aggregate(left=Sum(F("amount") - F("spent")))["left"] or 0)

    def charge_in_plan(self, quota: Quota, need: int, cost: int) -> Standing | None:
        """One statement, where the period has a row and the plan covers it all. If not, None, and nothing changed."""
        values = {"units": cost, "need": max(need, cost), "new_limit": quota.limit if need else None}
        if quota.terms.is_waived:
            return self._add(quota, "waived", f"used + %(units)s <= {MAX_USED}", values)
        return self._add(quota, "from_plan", _HAS_ROOM, values)

    def refund_in_plan(self, quota: Quota, units: int, resets: int) -> Standing | None:
        """The same for a refund, where the period has no credits or overage to give back first."""
        return self._add(quota, "from_plan", _ONLY_PLAN_SPENT, {"units": -units, "resets": resets, "new_limit": None})

    def _add(self, quota: Quota, column: str, condition: str, values: dict[str, Any]) -> Standing | None:
        if self._is_mysql and column == "from_plan":
            with self._executed(_ADD_ON_MYSQL.replace("{condition}", condition), quota, values) as cursor:
                number = (cursor.lastrowid or 0) if cursor.rowcount else None
            if number is None:
                return None
            used, has_credits = divmod(number, 2)
            if has_credits and quota.terms.is_longest:
                with suppress(Error):  # the write is done, and must not be taken for one that failed
                    return Standing(used, used, credits=self.credits(quota.account.key))
            return Standing(used, used)
        if self._is_mysql or not self._has_returning:
            return None
        return self._fetch(_ADD.replace("{column}", column).replace("{condition}", condition), quota, values)

    def open(self, quota: Quota, counted: int | None) -> None:
        """Give the period its row, and add what the cache had `counted`, if known. Of many workers, one does each."""
        account = quota.account
        row = Usage(key=quota.row_key, account=account.key, scope=account.scope, identity=account.label)
        row.starts, row.ends = moment(quota.start // MICROS), moment(quota.end // MICROS)
        row.limit, row.awaits_cache = quota.limit, counted != 0
        rows = Usage.objects.using(self.alias)
        rows.bulk_create([row], ignore_conflicts=True)
        if counted is not None:
            waiting = rows.filter(key=row.key, awaits_cache=True)
            waiting.update(used=F("used") + counted, from_plan=F("from_plan") + counted, awaits_cache=False)

    def change(
        self, quotas: Sequence[Quota], step: Callable[[int, Standing], Standing | None], sets_limit: bool
    ) -> list[tuple[Standing, Standing | None]]:
        """Lock the rows, and put each through `step(place, standing)`. If that gives None for any, none is changed.

        Returns each row's standing before, with what `step` gave.
        """
        found: dict[int, tuple[Standing, Standing | None]] = {}
        with transaction.atomic(self.alias):
            # Always in one order, so that two requests cannot each wait for the other's row.
            for place, quota in sorted(enumerate(quotas), key=lambda pair: pair[1].row_key):
                row = Usage.objects.using(self.alias).filter(key=quota.row_key)
                if connections[self.alias].features.has_select_for_update:
                    list(row.select_for_update().values_list("pk"))
                else:  # SQLite locks at the first write
                    row.update(used=F("used"))
                before = self.read(quota) or Standing()
                found[place] = before, (after := step(place, before))
                if after is not None:
                    limit = {"limit": quota.limit} if sets_limit else {}
                    row.update(**dict(zip(_FIGURES, after, strict=False)), **limit)
                    self._spend(quota.account.key, before.credits - after.credits)
            if any(after is None for _, after in found.values()):
                transaction.set_rollback(True, self.alias)
        return [found[place] for place in range(len(quotas))]

    def _spend(self, account: str, units: int) -> None:
        """Take credits from the oldest grants, or with negative units give them back to the newest.

        Only grants that are committed are touched, so a transaction that is still granting holds nobody up.
        """
        if not units:
            return
        grants = Grant.objects.using(self.alias).filter(account=account)
        usable = grants.filter(spent__lt=F("amount")) if units > 0 else grants.filter(spent__gt=0)
        for pk, amount, spent in usable.order_by("pk" if units > 0 else "-pk").values_list("pk", "amount", "spent"):
            share = min(units, amount - spent) if units > 0 else max(units, -spent)
            # The row's lock does not cover this, since another period may be spending the same credits.
            if not grants.filter(pk=pk, spent=spent).update(spent=spent + share):
                raise Conflict
            if not (units := units - share):
                return
        if units > 0:
            raise Conflict

    def _fetch(self, sql: str, quota: Quota, values: dict[str, Any] | None = None) -> Standing | None:
        """What the statement returns of the row; None if it found none."""
        with self._executed(sql, quota, values) as cursor:
            rows = cursor.fetchall()
        if not rows:
            return None
        standing = Standing(*map(int, rows[0]))  # a sum comes as a Decimal
        return standing if quota.terms.is_longest else standing._replace(credits=0)

    @contextmanager
    def _executed(self, sql: str, quota: Quota, values: dict[str, Any] | None) -> Iterator[Any]:
        connection = connections[self.alias]
        params = {"key": quota.row_key, "account": quota.account.key, "limit": quota.limit, **(values or {})}
        # An error must not break a transaction of the caller's, as on SQLite.
        savepoint = transaction.atomic(self.alias) if values and connection.in_atomic_block else nullcontext()
        with savepoint, connection.cursor() as cursor:
            cursor.execute(sql.format_map(self._names), params)
            yield cursor
