"""The commands, the admin, and the ledger's part of the console."""

import csv
import io
import json
import re
from datetime import timedelta

import pytest
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission, User
from django.core.management import CommandError, call_command
from django.urls import path

from drf_throttles.ledger import export
from drf_throttles.ledger.models import Grant, Usage
from drf_throttles.ledger.quotas import balance, grant
from drf_throttles.stores.base import digest

from ..helpers import view_of
from .helpers import figures, quota, spend

pytestmark = pytest.mark.usefixtures("db", "time")
ADMIN = "/admin/drf_throttles_ledger/"


def throttles(*words):
    call_command("throttles", *words, stdout=(out := io.StringIO()))
    return out.getvalue()


def exported(*words):
    return list(csv.DictReader(io.StringIO(throttles("export", *words))))


@pytest.fixture
def ann(serve, time):
    """A user with overage in January 2027, and some use in February."""
    user, view = User.objects.create_user("ann"), view_of(quota(overage=9, scope="sold"))
    serve(path("admin/", admin.site.urls), path("", view))
    spend(view, 12, user)
    time.advance(timedelta(days=20))
    spend(view, 3, user)
    return user


def test_export_goes_by_a_periods_end(ann, monkeypatch):
    monkeypatch.setattr(export, "BATCH", 1)
    spend(view_of(quota(scope="other")))
    assert [row["used"] for row in exported()] == ["12", "3", "1"]
    assert [row["used"] for row in exported("--scope=sold", "--since=2027-02-01")] == ["3"]
    january = {
        **{"scope": "sold", "identity": str(ann.pk)},
        **{"starts": "2027-01-01T00:00:00+00:00", "ends": "2027-02-01T00:00:00+00:00"},
        **{"limit": 10, "used": 12, "from_credits": 0, "overage": 2, "waived": 0},
    }
    dates = "--since=2027-01-01", "--until=2027-02-01"
    assert exported(*dates) == [{name: str(value) for name, value in january.items()}]
    assert json.loads(throttles("export", "--json", *dates)) == [january]
    assert [len(json.loads(throttles("export", "--json", *more))) for more in ([], ["--until=2020-01-01"])] == [3, 0]


def test_the_csv_is_safe_in_a_spreadsheet():
    names = ["=1+1", "+1", "-1", "@SUM(1)", " =1", 'a,"b";=1', "\t=1"]
    view = view_of(quota(scope="named", get_identity=lambda _, request, view: names[int(request.GET["n"])]))
    for number in range(len(names)):
        spend(view, n=number)
    safe = [*(f"'{name}" for name in names[:5]), names[5], digest(names[6])]
    assert [row["identity"] for row in exported()] == safe


def test_grant_by_name_by_key_and_by_digest(ann):
    words = "grant", "--user=ann", "50", "--scope=sold", "--reference=invoice-1"
    assert throttles(*words) == f"Granted 50 credits to {ann.pk} in sold. The balance is 50.\n"
    assert "Nothing was granted" in throttles(*words)
    assert json.loads(throttles("grant", str(ann.pk), "5", "--scope=sold", "--json"))["balance"] == 55
    secret = "sk-0123456789"
    keyed = quota(scope="keys", get_identity=lambda *_: secret)
    spend(view_of(keyed), meta={"HTTP_X_API_KEY": secret})
    throttles("grant", "--scope=keys", "--", digest(secret), "7")
    assert balance(secret, scope="keys") == 7


def test_a_grant_finds_a_client_that_a_key_names():
    cls = quota("0/calendar month", scope="headers", drf_throttles_options={"key": "header:X-Api-Key"})
    grant("sk-1", 1, scope="headers")
    assert [spend(view_of(cls), meta={"HTTP_X_API_KEY": "sk-1"}).status_code for _ in range(2)] == [200, 429]


@pytest.mark.parametrize(
    ("words", "error"),
    [
        *((f"grant --user=ann {amount} --scope=sold", "amount must be") for amount in ("0", "-5", "1.5", "ten")),
        ("grant --user=ann 5 --scope=slod", "No QuotaThrottle has the scope 'slod'"),
        ("grant ann 5 --scope=sold", "write --user"),
        ("grant --user=nobody 5 --scope=sold", "no user named"),
        ("grant 5", "Usage"),
        ("export --scope=slod", "No QuotaThrottle"),
        ("export --since=March", "--since must be a date"),
        ("export --since=2027-02-01 --until=2027-01-01", "later than"),
        ("export --user=ann", "takes no --user"),
    ],
)
def test_clear_errors(ann, words, error):
    with pytest.raises(CommandError, match=error):
        throttles(*words.split())
    assert not Grant.objects.exists()


def test_the_admin_lists_and_searches_but_changes_nothing(ann, admin_client):
    grant(ann, 5, scope="sold", reference="invoice-7")
    for page, count in ("usage/?q=sold", 2), ("usage/?q=nobody", 0), ("grant/?q=invoice-7", 1), ("grant/?q=zz", 0):
        assert admin_client.get(ADMIN + page).context["cl"].result_count == count
    for name, row in ("usage", Usage.objects.first()), ("grant", Grant.objects.get()):
        assert admin_client.get(f"{ADMIN}{name}/{row.pk}/change/").status_code == 200
        for page in "add/", f"{row.pk}/change/", f"{row.pk}/delete/":
            assert admin_client.post(f"{ADMIN}{name}/{page}").status_code == 403


def test_a_clients_page_shows_the_books_and_grants(ann, client, with_console):
    staff = User.objects.create_user("staff", is_staff=True)
    client.force_login(staff)
    url = f"/admin/drf_throttles_console/figures/client/?kind=user&target={ann.pk}"

    def page_with(permission):
        staff.user_permissions.add(Permission.objects.get(codename=permission))
        return client.get(url).content.decode()

    assert "Ledger" not in page_with("view_override")
    page = page_with("view_usage")
    assert ("2027-01-01 00:00 to 2027-02-01 00:00" in page, 'name="amount"' in page) == (True, False)
    assert client.post(f"{ADMIN}grant/credits/").status_code == 403
    form = dict(re.findall(r'type="hidden" name="(scope|identity|token)" value="(.*?)"', page_with("add_grant")))
    answers = [
        client.post(f"{ADMIN}grant/credits/", {**form, "amount": amount, "next": url}, follow=True).content.decode()
        for amount in ("-1", "40", "40")
    ]
    assert "amount must be" in answers[0]
    assert ("<strong>40</strong> credits left" in answers[2], "nothing was added" in answers[2]) == (True, True)
    assert (balance(ann, scope="sold"), LogEntry.objects.count(), len(figures())) == (40, 1, 2)
