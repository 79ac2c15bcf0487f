"""How soon the pages show a year, and what they cost over slow LTE: python -m tests.campaign.pages

The year is that of tests.campaign.year, in a box's database and a hub's archive. The slow link is Chromium's own
emulation, in front of a made-up site, whose noise compresses as badly as a real one's.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from edge.gnss.time import SECOND, format_utc
from tests.campaign import year
from tests.support.box import wait_for
from tests.support.browser import PHONE, chromium
from tests.support.hub import START_NS, solution_at
from tests.support.web import add_user, serving
from tests.support.web_source import FakeSource, moving, quiet, reference

LIMIT_S, TRIES = 1.0, 7
SLOW_LTE = {"offline": False, "latency": 400, "downloadThroughput": 400e3 / 8, "uploadThroughput": 400e3 / 8}

# The seconds from following a link until the frame after the one in which the selector is first matched.
_TIME_A_LINK = """
const [fragment, selector, done] = arguments, began = performance.now();
const end = () => done((performance.now() - began) / 1e3);
const look = () => requestAnimationFrame(document.querySelector(selector) ? end : look);
location.hash = fragment;
look();"""
_NOTE_FIRST_SIGHTS = """
window.seen = {};
new MutationObserver(() => {
  for (const name of ["#verdict", ".line"]) if (document.querySelector(name)) seen[name] ??= performance.now() / 1e3;
}).observe(document, { childList: true, subtree: true });"""
_TRANSFERS = (
    "return performance.getEntries().filter(each => each.transferSize).map(each => [each.name, each.transferSize])"
)
_TOP_MM = """
const chart = document.querySelector('.drawing'), top = (name) => chart.querySelector(name).getBBox().y;
const highest = Math.max(...[...chart.querySelectorAll('text.end')].map((each) => +each.textContent || 0));
const grid = Math.min(...[...chart.querySelectorAll('.grid')].map((each) => each.getBBox().y));
return highest * (top('.zero') - top('.spread')) / (top('.zero') - grid);"""


def log_in(browser, served, fragment):
    add_user(served.settings.users_file, "viewer", "viewer")
    browser.log_in(f"{served.url}/#{fragment}", "viewer")


def processor_s(browser):
    """Of this process, which holds the server, and of the page's own thread."""
    metrics = browser.driver.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
    return time.process_time() + next(each["value"] for each in metrics if each["name"] == "ThreadTime")


def time_a_year(browser, folder, source):
    link = f"station=W01&view=details&from={format_utc(START_NS)}&to={format_utc(year.END_NS)}"
    times_s, costs_s = [], []
    with serving(folder, source) as served:
        log_in(browser, served, "station=W01&view=download")
        browser.driver.execute_cdp_cmd("Performance.enable", {})
        for _ in range(TRIES):
            browser.go("station=W01&view=download")
            browser.find("#download")
            before_s = processor_s(browser)
            times_s.append(browser.driver.execute_async_script(_TIME_A_LINK, link, ".spread"))
            costs_s.append(processor_s(browser) - before_s)
        top_mm = browser.run(_TOP_MM)
        browser.clear()
    print(f"{source.kind}: a year is drawn in {median(times_s):.2f} s, with {median(costs_s):.2f} s of processor time")
    print(f"{source.kind}: its one peak of {year.PEAK_MM} mm is drawn at {top_mm:.1f} mm")
    return median(costs_s) < LIMIT_S and abs(top_mm - year.PEAK_MM) < 0.5


def weigh(browser, folder):
    monitors = [quiet(f"W{n:02d}", (n / 70, -n / 90, n / 30), place_m=(n * 37, n * n % 900)) for n in range(2, 51)]
    with serving(folder, FakeSource(moving(), reference(), *monitors, kind="hub")) as served:
        browser.resize(*PHONE)
        log_in(browser, served, "station=W01")
        command = browser.driver.execute_cdp_cmd
        command("Page.addScriptToEvaluateOnNewDocument", {"source": _NOTE_FIRST_SIGHTS})
        command("Network.enable", {})
        command("Network.clearBrowserCache", {})
        command("Network.emulateNetworkConditions", SLOW_LTE)
        for visit in ("first", "later"):
            browser.driver.get("about:blank")
            browser.driver.get(f"{served.url}/#station=W01")
            browser.find(".line")
            seen_s, size = browser.run("return seen"), sum(size for _, size in browser.run(_TRANSFERS))
            verdict_s, chart_s = seen_s["#verdict"], seen_s[".line"]
            print(f"a {visit} visit: {size / 1e3:.0f} kB, verdict at {verdict_s:.1f} s, chart at {chart_s:.1f} s")
        browser.go("")
        browser.find(".plan")
        sizes = dict(wait_for(lambda: browser.run(_TRANSFERS)))
        for route in ("station?station=W01", "site?"):
            print(f"each poll of {route}: {sizes[f'{served.url}/api/page/{route}'] / 1e3:.1f} kB")


def main():
    programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
    if not all(programs):
        sys.exit("this needs chromium and chromedriver")
    solutions = [
        solution_at(at) for at in range((year.KEPT_NS - START_NS) // SECOND, (year.END_NS - START_NS) // SECOND)
    ]
    with tempfile.TemporaryDirectory(prefix="pitwall-pages-") as name:
        folder = Path(name)
        sources = [make(folder, solutions) for make in (year.make_box, year.make_hub)]
        with chromium(*programs, folder) as browser:
            passes = [time_a_year(browser, folder, source) for source in sources]
            weigh(browser, folder)
    sys.exit(not all(passes))


if __name__ == "__main__":
    main()
