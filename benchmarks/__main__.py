"""Run the benchmarks. Each section is a module whose `report()` gives Markdown for docs/performance.md."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from tests.servers import ROOT

from .common import report_of

PAGE, CHART = ROOT / "docs/performance.md", ROOT / "docs/speed.png"
END = "<!-- end -->\n"

# Each module, and the heading under which --write adds it to a page that has no place for it yet.
SECTIONS = {
    "machine": "The machine",
    "everyday": "Everyday traffic",
    "peers": "One busy client",
    "growth": "As state grows",
    "redis_cost": "What Redis pays",
    "end_to_end": "End to end",
    "replay": "Replay",
    "console": "The console",
    "ledger": "The ledger",
}


def run(section, **options):
    """In a new process, so that a section chooses its own settings and inherits no other's heap."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(report_of, section, **options).result()


def write(section, text):
    page, start = PAGE.read_text(encoding="utf-8"), f"<!-- {section} -->\n"
    if start not in page:
        page += f"\n## {SECTIONS[section]}\n\n{start}{END}"
    before, _, rest = page.partition(start)
    PAGE.write_text(f"{before}{start}\n{text.strip()}\n\n{rest[rest.index(END) :]}", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="only everyday traffic, roughly, in a few seconds")
    parser.add_argument("--write", action="store_true", help="put the figures and the chart in docs/")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    if arguments.quick and (arguments.write or arguments.sections not in ([], ["everyday"])):
        parser.error("--quick runs only everyday traffic, and too roughly for --write")

    options = {"everyday": {"quick": arguments.quick, "chart": CHART if arguments.write else None}}
    for section in ["everyday"] if arguments.quick else arguments.sections or SECTIONS:
        started = time.monotonic()
        text = run(section, **options.get(section, {}))
        print(f"{SECTIONS[section]} ({section}, {time.monotonic() - started:.0f} s)\n\n{text}\n", flush=True)
        if arguments.write:
            write(section, text)


if __name__ == "__main__":
    main()
