"""What the page's charts show, and that they fit."""

import pytest
from playwright.sync_api import sync_playwright

from .. import servers
from .helpers import A, B, line
from .test_command import Page

# Under "1/s burst 100", only A is refused, though all peak above 1 a second.
BURSTS = [line(client=f"192.0.2.{host}") for host in range(40)] * 3 + [line(client=A), line(client=B)] * 100
BURSTS += [line(1, A)] * 9
OUTSIDE = """() => [...document.querySelectorAll("figure *, table")]
    .filter(each => each.getBoundingClientRect().left < 0 || each.getBoundingClientRect().right > innerWidth)
    .map(each => each.outerHTML)"""


def peak_bars(path):
    """Each bar of the peak charts, as its kind and its tip."""
    page = Page(path)
    kinds = [attributes["class"] for tag, attributes in page.tags if tag == "rect"]
    tips = [text for text in page.texts if "with a peak of" in text]
    return list(zip(kinds[-len(tips) :], (tip.partition(" with")[0] for tip in tips), strict=True))


def test_only_refused_clients_are_coloured(cli, write, tmp_path):
    cli(write(BURSTS), "--rate", "1/s burst 100", "--html", tmp_path / "page.html")
    assert peak_bars(tmp_path / "page.html") == [
        ("traffic", "40 clients"),
        ("traffic", "2 clients"),
        ("refused", "1 client refused, of 2"),
    ]
    assert {"All clients: 42", "Refused by 1/s burst 100: 1"} <= set(Page(tmp_path / "page.html").texts)


def test_a_suggestion_refuses_nobody(cli, write, tmp_path):
    cli(
        write([*BURSTS, *(line(client=f"2001:db8:{n}::1") for n in range(300))]),
        "--suggest",
        "s",
        "--html",
        tmp_path / "a",
    )
    assert {kind for kind, _ in peak_bars(tmp_path / "a")} == {"traffic"}


@pytest.mark.slow
def test_the_charts_fit_a_phone(cli, write, tmp_path):
    lines = [*BURSTS, line(200_000)]
    cli(
        write(lines),
        "--rate",
        "1/s burst 100",
        "--rate",
        "60/min; 100/calendar day in Europe/Paris",
        "--suggest",
        "min",
        "--html",
        tmp_path / "a.html",
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=servers.program("chromium"))
        page = browser.new_page(viewport={"width": 360, "height": 740})
        page.set_content((tmp_path / "a.html").read_text())
        assert page.evaluate(OUTSIDE) == []
        assert page.locator("svg text").first.bounding_box()["height"] >= 12
        browser.close()
