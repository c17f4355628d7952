"""An operator's night, in Chromium, on gunicorn, Redis and PostgreSQL, under a strict Content-Security-Policy."""

import re

import pytest
from playwright.sync_api import expect, sync_playwright

from .. import servers
from ..helpers import race
from ..servers import HOST, until
from .helpers import from_every_worker, project_on

HEAVY, QUIET = "203.0.113.7", "198.51.100.1"
SEED = "from django.contrib.auth.models import User; User.objects.create_superuser('ops', password='right')"


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=servers.program("chromium"))
        yield browser.new_page()
        browser.close()


@pytest.fixture
def project(own_redis):
    with servers.Postgres() as postgres:
        project = project_on(own_redis, DATABASES={"default": postgres.settings})
        project.manage("migrate")
        project.manage("shell", "-c", SEED)
        with project:
            yield project


def log_in(page, project):
    page.goto(f"http://{HOST}:{project.port}/admin/")
    page.get_by_label("Username").fill("ops")
    page.get_by_label("Password").fill("right")
    press(page, "Log in")
    press(page, "Overview")


def press(page, name):
    """Reach a link or a button with the Tab key alone, and use it."""
    wanted = page.get_by_role("link", name=name).or_(page.get_by_role("button", name=name)).first
    wanted.wait_for()
    for _ in range(100):
        page.keyboard.press("Tab")
        if wanted.evaluate("element => element === document.activeElement"):
            with page.expect_navigation():
                return page.keyboard.press("Enter")
    pytest.fail(f"The keyboard cannot reach {name!r}")


def test_find_the_heavy_client_block_it_and_lift_the_block(project, page):
    site, complaints, asked = f"http://{HOST}:{project.port}/", [], []
    page.on("console", lambda message: "favicon" in message.location["url"] or complaints.append(message.text))
    page.on("request", lambda request: asked.append(request.url))
    log_in(page, project)

    race(project, "/status/", connections=6, each=20, headers={"X-Forwarded-For": HEAVY})
    race(project, "/status/", connections=1, each=3, headers={"X-Forwarded-For": QUIET})
    until(lambda: page.reload() and page.get_by_text("123 allowed").count())
    overview = page.url
    page.locator("figure").get_by_role("link", name="user", exact=True).click()  # without the operator's own login
    expect(page.locator("figure")).to_have_count(1)
    heaviest = page.get_by_role("table", name="Heaviest clients").locator("tbody tr")
    assert [row.split() for row in heaviest.all_inner_texts()] == [
        [HEAVY, "user", "120", "0"],
        [QUIET, "user", "3", "0"],
    ]
    assert page.locator("figure rect.allowed").first.bounding_box()["height"] > 1

    press(page, HEAVY)
    expect(page.get_by_text("120 used of 10000/day")).to_be_visible()
    press(page, "Block for an hour")
    until(lambda: from_every_worker(project, HEAVY) == {429})
    assert from_every_worker(project, QUIET) == {200}

    client, colours = page.url, set()
    page.set_viewport_size({"width": 360, "height": 640})
    for url in overview, f"{overview}limits/", f"{overview}history/", f"{overview}../override/", client:
        for scheme in "light", "dark":
            page.emulate_media(color_scheme=scheme)
            page.goto(url)
            assert page.evaluate("document.documentElement.scrollWidth") <= 360, url
            colours.add(page.locator("[aria-label='Rate limits'] a").last.evaluate("a => getComputedStyle(a).color"))
    assert len(colours) == 4  # a tab, current or not, in each theme
    page.goto(overview)
    assert heaviest.first.bounding_box()["y"] < page.locator("figure").first.bounding_box()["y"]
    page.goto(client)

    press(page, "Lift")
    until(lambda: from_every_worker(project, HEAVY) == {200})
    assert (complaints, [url for url in asked if not url.startswith(site)]) == ([], [])


def test_the_questions_the_refusals_and_the_history(project, page):
    log_in(page, project)
    crumbs = page.locator(".breadcrumbs").evaluate("crumbs => getComputedStyle(crumbs).backgroundColor")
    assert crumbs != "rgba(0, 0, 0, 0)"
    project.manage("throttles", "set-rate", HEAVY, "2/day", "--scope", "user", "--reason", "contract 17")
    until(lambda: from_every_worker(project, HEAVY) == {429})
    page.get_by_label("A user or an address").fill(HEAVY)
    press(page, "Look up")
    refusals = page.get_by_role("table", name="Refusals")
    until(lambda: page.reload() and "limit user 2/day /status/" in " ".join(refusals.inner_text().split()))

    page.get_by_text("user: 2/day").click()
    rate = page.get_by_role("form", name="Rate in user").get_by_role("textbox", name="Rate")
    expect(rate).to_have_value("2/day")
    rate.fill("1000/min")
    press(page, "Set rate")
    expect(page.get_by_role("listitem").filter(has_text="Reason: contract 17")).to_be_visible()
    expect(page.get_by_text("The limit 2/day is dropped")).to_be_visible()
    press(page, "Yes, go ahead")
    until(lambda: from_every_worker(project, HEAVY) == {200})

    page.goto(f"{page.url.partition('figures')[0]}override/add/")
    page.get_by_label("Action").first.select_option("exempt")
    for typed, network in ("198.51.100.7/24", "198.51.100.0/24"), ("198.51.100.7/12", "198.48.0.0/12"):
        page.get_by_role("textbox", name="Client").fill(typed)
        page.get_by_role("button", name="Save", exact=True).click()
        expect(page.get_by_text(f"whole network {network}")).to_be_visible()
        expect(page.get_by_label("Yes, save it")).not_to_be_checked()
        page.get_by_label("Yes, save it").check()
    page.get_by_role("button", name="Save", exact=True).click()

    press(page, "History")
    expect(page.get_by_role("table", name="Changes").locator("tbody tr")).to_contain_text(
        [
            re.compile(r"Saved: Exempt 198.48.0.0/12.*ops", re.DOTALL),
            re.compile(r"Saved: 1000/min.*ops", re.DOTALL),
            re.compile(r"Replaced: 2/day.*contract 17.*ops", re.DOTALL),
            re.compile(r"Saved: 2/day.*command line", re.DOTALL),
        ]
    )
