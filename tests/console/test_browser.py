"""An operator's night, in Chromium, on gunicorn and Redis, under a strict Content-Security-Policy."""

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
    project = project_on(own_redis)
    project.manage("migrate")
    project.manage("shell", "-c", SEED)
    with project:
        yield project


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
    page.goto(f"{site}admin/")
    page.get_by_label("Username").fill("ops")
    page.get_by_label("Password").fill("right")
    press(page, "Log in")
    press(page, "Overview")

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
    for url in overview, f"{overview}limits/", f"{overview}../override/", client:
        for scheme in "light", "dark":
            page.emulate_media(color_scheme=scheme)
            page.goto(url)
            assert page.evaluate("document.documentElement.scrollWidth") <= 360, url
            colours.add(page.locator("[aria-label='Rate limits'] a").last.evaluate("a => getComputedStyle(a).color"))
    assert len(colours) == 4  # a tab, current or not, in each theme

    press(page, "Lift")
    until(lambda: from_every_worker(project, HEAVY) == {200})
    assert (complaints, [url for url in asked if not url.startswith(site)]) == ([], [])
