"""Every page in every state, at phone and desktop width, to look at: python -m tests.campaign.screenshots FOLDER"""

import shutil
import sys
import tempfile
from pathlib import Path

from edge.gnss.time import DAY
from edge.hub.imports import import_rainfall
from edge.hub.source import HubExports
from edge.state.status import Vitals
from tests.support.box import wait_for
from tests.support.browser import DESKTOP, PHONE, chromium
from tests.support.office import END_NS, SITE, START_NS, add_sectors, make_pit, running, write_image
from tests.support.web import add_user, serving
from tests.support.web_source import WORK, FakeSource, alarm, moving, new, planned, quiet, reference, silent

PAGES = {"site": "", "overview": "station=W01", "details": "station=W01&view=details"}
PAGES |= {"download": "station=W01&view=download", "tarp": "view=tarp"}
OFFICE_PAGES = {"site": "", "vectors": "hours=24", "compare": "view=compare&stations=W01%0AW02%0AW03%0AW04"}
OFFICE_PAGES |= {"reports": "view=reports", "failing": "station=W01&view=details", "blind": "station=W02"}
OFFICE_PAGES |= {"reset": "station=W03&hours=168", "download": "station=W05&view=download"}


def sites():
    places_m = [(-420, 60), (-380, 290), (-190, 470), (70, 520), (330, 430), (480, 200)]
    calm = [reference(), *(quiet(f"W0{n + 1}", place_m=place_m) for n, place_m in enumerate(places_m))]
    seen = [alarm(acknowledged={"who": "engineer", "why": "bench is closed"})]
    slide = [
        moving("W01", place_m=places_m[2]),
        moving("W03", moved_mm=(11.0, -9.0, -4.0), place_m=places_m[1], standing=seen),
        silent("W02", place_m=places_m[0], vitals=Vitals(900, 8000, "low")),
    ]
    return {
        "normal": calm,
        "alarm": [calm[0], *slide, *calm[4:]],
        "stale": [calm[0], silent(place_m=places_m[0], vitals=Vitals(900, 8000, "low")), *calm[2:]],
        "yellow": [
            calm[0],
            planned(speed=7.5, place_m=places_m[0], standing=[alarm("movement"), alarm("watch")]),
            planned("W02", place_m=places_m[1]),
            planned("W03", place_m=places_m[2], maintenance=WORK),
        ],
        "empty": [new()],
    }


def shoot(browser, folder, name):
    for label, (width, height) in {"desktop": DESKTOP, "phone": PHONE}.items():
        browser.resize(width, height)
        browser.run("dispatchEvent(new Event('resize'))")
        wait_for(lambda: not any(words in browser.text() for words in ("Loading", "Working out", "Looking at")))
        browser.resize(width, max(browser.run("return document.body.scrollHeight"), 500))
        browser.driver.save_screenshot(folder / f"{name}-{label}.png")


def shoot_office(browser, folder, site, count):
    config = make_pit(site, count, SITE + 'image = "pit.tif"\n' * (count < 100))
    write_image(site / "pit.tif")
    add_sectors(config)
    (site / "rain.csv").write_text("Date,Rain (mm)\n2025-03-03 02:00,14\n2025-03-03 03:00,22.5\n2025-03-03 04:00,3\n")
    import_rainfall(config, site / "rain.csv", config.time_zone, None, False)
    exports = HubExports(config)
    with running(config), serving(site, exports.source, exports) as served:
        add_user(served.settings.users_file, "engineer", "operator")
        browser.log_in(served.url, "engineer")
        for page, fragment in list(OFFICE_PAGES.items())[: 3 if count > 100 else None]:
            browser.go(fragment)
            browser.driver.refresh()
            browser.find("#verdict")
            shoot(browser, folder, f"{page}-{count}")
        (folder / f"report-{count}.html").write_text(exports.source.report(START_NS + DAY, END_NS))
        browser.driver.get((folder / f"report-{count}.html").absolute().as_uri())
        shoot(browser, folder, f"report-{count}")


def main(folder):
    folder.mkdir(exist_ok=True)
    source = FakeSource(new(), kind="hub")
    with (
        tempfile.TemporaryDirectory() as scratch,
        chromium(shutil.which("chromium"), shutil.which("chromedriver"), Path(scratch)) as browser,
    ):
        with serving(Path(scratch), source) as served:
            add_user(served.settings.users_file, "engineer", "operator")
            browser.driver.get(served.url)
            shoot(browser, folder, "login")
            browser.log_in(served.url, "engineer")
            for state, source.statuses in sites().items():
                for page, fragment in PAGES.items():
                    browser.go(fragment)
                    browser.driver.refresh()
                    browser.find("#verdict, .card")
                    shoot(browser, folder, f"{page}-{state}")
            source.statuses = sites()["normal"]
            browser.go(PAGES["overview"])
            browser.find("#reset").click()
            shoot(browser, folder, "order")
            browser.find("[name=cancel]").click()
        browser.find("#warning")
        shoot(browser, folder, "overview-lost")
        for count in (6, 200):
            shoot_office(browser, folder, Path(scratch) / f"pit{count}", count)
        print(*browser.complaints(), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
