"""The manual's Python examples, run page by page as a reader would paste them."""

import re
import sys
from types import ModuleType, SimpleNamespace

import pytest
from django.apps import apps
from django.core import checks
from django.urls import path
from django.utils.module_loading import import_string
from rest_framework.authentication import TokenAuthentication
from rest_framework.test import APIClient

from drf_throttles import conf, parse_rates, signals

from .helpers import call, statuses, throttle, view_of
from .remote_api import serving
from .servers import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {page.stem: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SETTINGS = ["AUTHENTICATION_BACKENDS", "CACHES", "DRF_THROTTLES", "MIDDLEWARE", "REST_FRAMEWORK"]


def member(pk=1, **fields):
    return SimpleNamespace(**{"pk": pk, "is_authenticated": True, "is_staff": False, "team_id": 1, **fields})


@pytest.fixture
def run(settings, monkeypatch, own_redis, db):
    """Run a page's examples in order, and return the names that they define."""
    django_middleware = [name for name in settings.MIDDLEWARE if name.startswith("django.")]

    def run_page(page):
        names = {"__name__": page, "INSTALLED_APPS": [], "MIDDLEWARE": django_middleware, "REST_FRAMEWORK": {}}
        for code in BLOCK.findall(PAGES[page]):
            code = code.replace("redis://localhost:6379/0", own_redis.url).replace("https://api.example.com/", api.url)
            code = re.sub(r"10\.0\.0\.\d:6379", own_redis.url.split("/")[2], code)
            if file := re.match(r"# (\w+)/(\w+)\.py", code):
                module = ModuleType(".".join(file.groups()))
                monkeypatch.setitem(sys.modules, module.__name__, module)
                exec(code, vars(module))
                names[file[2]] = module
                continue
            exec(code, names)
            for name in SETTINGS:
                if re.match(rf"(.*\n)*{name}(\[.*\])? =", code):
                    base = settings.REST_FRAMEWORK if name == "REST_FRAMEWORK" else None
                    setattr(settings, name, merged(base, names[name]) if base else names[name])
            assert [message for message in checks.run_checks() if message.is_serious()] == []
        return SimpleNamespace(**names)

    with serving() as api:
        run_page.api = api
        yield run_page


def merged(base, changes):
    """A page's REST_FRAMEWORK, keeping the rates that the test project's routes need."""
    rates = {**base["DEFAULT_THROTTLE_RATES"], **changes.get("DEFAULT_THROTTLE_RATES", {})}
    return {**base, **changes, "DEFAULT_THROTTLE_RATES": rates}


def from_settings(page):
    return view_of(*map(import_string, page.REST_FRAMEWORK["DEFAULT_THROTTLE_CLASSES"]))


def test_every_page_with_examples_has_a_test_here():
    tested = set(re.findall(r'run\("([\w-]+)"\)', (ROOT / "tests/test_docs.py").read_text()))
    assert {page for page, text in PAGES.items() if BLOCK.search(text)} == tested


def test_only_the_readme_replaces_the_readers_drf_settings():
    assert [page for page, text in PAGES.items() if "REST_FRAMEWORK = " in text] == ["README"]


def test_the_index_and_the_readme_lead_to_every_page():
    pages = set(PAGES) - {"README", "index"}
    assert set(re.findall(r"^[a-z-]+$", PAGES["index"], re.MULTILINE)) == pages
    assert set(re.findall(r"docs/([a-z-]+)\.md", PAGES["README"])) == pages


def test_readme(run):
    assert statuses(from_settings(run("README")), 61, member())[-2:] == [200, 429]


def test_production(run, own_redis):
    view = from_settings(run("README"))
    run("production")
    assert statuses(view, 61, member())[-2:] == [200, 429]
    assert own_redis("DBSIZE") == 2
    own_redis("CONFIG", "SET", "save", "3600 1")
    assert [message for message in checks.run_checks(include_deployment_checks=True) if "drf_" in message.id] == []


def test_throttles(run):
    page = run("throttles")
    view = view_of(page.TeamThrottle, throttle_cost=4)
    assert statuses(view, 2, member(team_id=2)) == [200, 429]
    assert statuses(view, 2, member(team_id=2, is_staff=True)) == [200, 200]
    view = view_of(page.MemberAndTeamThrottle)
    assert [statuses(view, 3, member(pk)).count(200) for pk in range(4)] == [2, 2, 1, 0]


def test_every_spelling_in_the_table_of_rates_parses():
    cells = re.findall(r"^\| (`.*?`) \|", PAGES["rates"], re.MULTILINE)
    spellings = [text for cell in cells for text in re.findall("`(.*?)`", cell)]
    assert len([parse_rates(text) for text in spellings]) > 10


def test_proxies(run):
    run("proxies")
    assert not call(view_of(throttle(rate="2/hour")), REMOTE_ADDR="192.0.2.9").has_header("X-RateLimit-Limit")


def test_stores(run):
    run("stores")
    assert conf.get_settings().STORE.startswith("redis+cluster://")


def test_outages(run):
    run("outages")
    assert conf.get_settings().DENY_CACHE == 5


@pytest.mark.django_db
def test_recipes(run, serve, client):
    page = run("recipes")
    metered = [page.DownloadThrottle, page.ListingThrottle, page.ReportThrottle]
    serve(*(path(f"{i}/", view_of(cls)) for i, cls in enumerate(metered)))
    assert [client.get(f"/{i}/")["X-RateLimit-Remaining"] for i in range(3)] == ["49999989", "999", "1"]


@pytest.mark.django_db
@pytest.mark.usefixtures("throttle_clock")
def test_logins(run, serve, client, monkeypatch, django_user_model, mailoutbox):
    monkeypatch.setattr(signals.banned, "receivers", [])
    django_user_model.objects.create_user("a", "a@example.com")
    page = run("logins")
    guesses = [client.post("/admin/login/", {"username": "a", "password": "b"}) for _ in range(6)]
    assert [guess.status_code for guess in guesses][-2:] == [200, 429]
    assert [(mail.to, mail.body) for mail in mailoutbox] == [(["a@example.com"], "Logins are paused for 900 seconds.")]
    serve(path("", view_of(page.BadTokenThrottle, authentication_classes=[TokenAuthentication])))
    guesses = [client.get("/", headers={"Authorization": "Token wrong"}) for _ in range(4)]
    assert ([guess.status_code for guess in guesses], guesses[3]["Retry-After"]) == ([401, 401, 401, 429], "300")


def test_plain_views(run, serve, client):
    page = run("plain-views")
    serve(path("contact/", page.contact), *page.urlpatterns)
    assert [client.post("/contact/").status_code for _ in range(6)][-2:] == [200, 429]
    assert client.get("/accounts/password_change/")["X-RateLimit-Remaining"] == "19"


def test_limits_in_one_line(run, serve, client):
    page = run("plain-views")
    assert statuses(view_of(page.Searches), 31, member())[-2:] == [200, 429]
    assert statuses(view_of(page.Searches), 1, member(is_staff=True)) == [200]
    serve(path("", page.invite))
    assert [client.post("/", {"email": ["a"] * count}).status_code for count in (6, 5, 4)] == [200, 429, 200]
    assert [client.get("/.env").status_code for _ in range(101)][-2:] == [404, 429]
    assert [client.get(url).status_code for url in ("/", "/static/a.css", "/health/")] == [429, 404, 404]


def test_quotas(run, serve):
    page = run("quotas")
    plans = from_settings(page)
    assert statuses(plans, 6, member())[-2:] == [200, 429]
    assert call(plans, member(plan="pro"))["X-RateLimit-Remaining"] == "114"
    assert [limit["used"] for limit in call(page.urlpatterns[0].callback, member()).data["limits"]] == [6, 6]

    assert call(plans, member()).data["violated-policies"] == ["quota-1m"]

    serve(path("", page.tokens.Completion.as_view()))
    organisation, client = SimpleNamespace(pk=42, overage_cap=0), APIClient()
    page.tokens.on_payment(organisation, "invoice-1")
    client.force_authenticate(member(), SimpleNamespace(pk=7, organisation=organisation))
    assert client.post("/").getvalue() == b"Hello, world"
    assert apps.get_model("drf_throttles_ledger.Usage").objects.get(scope="tokens", identity="42").used == 3
    assert '"tokens";r=5998997' in client.post("/")["RateLimit"]


def test_limiter(run):
    page = run("limiter")
    page.notify("bob", "hello")
    assert (page.limiter.peek("alice").remaining, page.limiter.peek("bob").remaining) == (98, 99)


def test_outbound(run):
    run("outbound")
    assert len(run.api.arrivals) == 2


def test_operating(run, monkeypatch, tmp_path):
    page = run("operating")
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    assert page.metrics(None)["Content-Type"].startswith("text/plain")


def test_testing(run, client):
    run("testing").test_the_limit_lifts(client)


def test_console(run):
    assert all(map(apps.is_installed, run("console").INSTALLED_APPS))


def test_reference(run):
    assert set(run("reference").DRF_THROTTLES) == set(vars(conf.Settings()))
    assert vars(conf.get_settings()) == vars(conf.Settings())
    source = "".join(file.read_text() for file in (ROOT / "drf_throttles").rglob("*.py"))
    codes = set(re.findall(r'[".]([EW]\d{3})"', source))
    assert set(re.findall(r"^\| ([EW]\d{3}) ", PAGES["reference"], re.MULTILINE)) == codes
