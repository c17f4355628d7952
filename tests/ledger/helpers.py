from contextlib import contextmanager
from unittest import mock

import pytest
from django.db.backends.utils import CursorWrapper
from django.test import RequestFactory
from rest_framework.test import force_authenticate

from drf_throttles.ledger.models import Usage
from drf_throttles.ledger.quotas import QuotaThrottle
from drf_throttles.middleware import ThrottleMiddleware

from ..helpers import throttle, user

ANN = user(1)
on_servers = pytest.mark.parametrize("books", ["postgres", "mariadb"], indirect=True)


def quota(rate="10/calendar month", overage=0, **attributes):
    """A class whose request costs `?cost=`."""
    hooks = {"get_overage": lambda *_: overage, "get_cost": lambda _, request, view: int(request.GET.get("cost", 1))}
    return throttle(QuotaThrottle, rate=rate, **{**hooks, **attributes})


def settling(*args, **attributes):
    """One whose request costs `?final=` in the end."""
    return quota(*args, get_final_cost=lambda _, request, response: int(request.GET["final"]), **attributes)


def spend(view, cost=1, who=ANN, meta=None, **query):
    """One request, through the middleware."""
    request = RequestFactory().get("/", {"cost": cost, **query}, **(meta or {}))
    force_authenticate(request, who)
    return ThrottleMiddleware(lambda request: view(request).render())(request)


def figures(**which):
    """(used, from_credits, overage, waived) of each row, oldest first."""
    rows = Usage.objects.filter(**which).order_by("starts", "ends", "pk")
    return list(rows.values_list("used", "from_credits", "overage", "waived"))


@contextmanager
def statements():
    """The first word of each statement on the ledger's tables, from any thread."""
    seen, execute = [], CursorWrapper._execute

    def watched(self, sql, *args):
        if "drf_throttles_ledger" in sql:
            seen.append(sql.split()[0])
        return execute(self, sql, *args)

    with mock.patch.object(CursorWrapper, "_execute", watched):
        yield seen
