"""The office's pages in Chromium, on a hub's real archive in Perth's time and MGA zone 51."""

import csv

import pytest
from selenium.webdriver import ActionChains

from edge.gnss.time import HOUR, MINUTE, parse_utc
from edge.hub.imports import import_displacements, import_rainfall
from edge.hub.orders import request_bytes
from edge.hub.source import HubExports
from edge.link.payloads import Excerpt, Request
from edge.link.replication import Stream
from tests.support.box import wait_for
from tests.support.browser import PHONE
from tests.support.hub import Outgoing
from tests.support.office import SITE, START_NS, add_sectors, make_pit, running, write_image
from tests.support.web import add_user, serving

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("office") / "pit"
    config = make_pit(folder, terms=SITE + 'image = "pit.tif"\n')
    write_image(folder / "pit.tif")
    add_sectors(config)
    (folder / "rain.csv").write_text("Date,Rain (mm)\n2025-03-03 02:00,14\n2025-03-03 03:00,22.5\n")
    import_rainfall(config, folder / "rain.csv", config.time_zone, None, False)
    (folder / "old.csv").write_text("Date,dE (mm),dN (mm),dH (mm)\n2025-02-27,0,0,0\n2025-02-28,30,0,-40\n")
    import_displacements(config, "W06", folder / "old.csv", config.time_zone, None, None, None, False)
    return config


@pytest.fixture
def show(browser, stack, config, tmp_path):
    exports = HubExports(config)
    stack.enter_context(running(config))
    served = stack.enter_context(serving(tmp_path, exports.source, exports))
    add_user(served.settings.users_file, "engineer", "operator")
    browser.driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "America/Denver"})
    yield lambda fragment="": browser.log_in(f"{served.url}/#{fragment}", "engineer")
    browser.driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": ""})


def middle(browser, selector):
    return browser.run(
        "const [box, plan] = [arguments[0], '.plan'].map((each) => document.querySelector(each)"
        ".getBoundingClientRect()); return [box.x + box.width / 2 - plan.x, box.y + box.height / 2 - plan.y]",
        selector,
    )


def type_range(browser, start, end):
    for name, value in (("from", start), ("to", end)):
        field = browser.find(f"[name={name}]")
        browser.run(
            "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('change', {bubbles: true}))",
            field,
            value,
        )


def test_the_site_shows_the_forecast_and_a_blind_station_keeps_its_figures_and_its_place(browser, show):
    show()
    browser.wait_text("#forecast", "W01 is speeding up, and may fail as soon as in 1.9 h")
    assert "W02 was speeding up when last measured 4 h ago (3 Mar 2025, 19:59 UTC+8)" in browser.text(".forecast.old")
    assert browser.text("a.station[href*=W02]").split()[1:5] == ["95.5", "165", "4", "h"]
    assert "Check the reference station" in browser.text("a.station[href*=W02]")
    assert browser.count(".plan [href*=W02] .arrow.old") == 1 and "Australia/Perth" in browser.text("footer")
    browser.go("station=W02")
    browser.wait_text("#alarms", "Raised by the box 7 h ago (3 Mar 2025, 17:00 UTC+8)")
    browser.go("station=W01")
    browser.wait_text("#alarms", "Acknowledged by engineer 7.9 h ago (3 Mar 2025, 16:07 UTC+8)")


def test_the_plan_lies_over_the_drawing_and_the_image_and_pans_and_zooms(browser, show):
    show()
    browser.find(".plan .lines"), browser.find(".plan image")
    west, east, top = (middle(browser, f".plan [href*={name}] .icon") for name in ("W01", "W05", "W03"))
    for under in (".plan .lines", ".plan image"):  # both have the pit in their middle
        assert middle(browser, under) == pytest.approx([(west[0] + east[0]) / 2, (west[1] + east[1]) / 2], abs=7)
    assert browser.count(".plan .sector") == 2 and top[1] < west[1]
    image = "fetch('api/page/image').then((reply) => reply.blob()).then(createImageBitmap)"
    assert browser.run(f"return {image}.then((each) => each.width)") == 1500

    ActionChains(browser.driver).drag_and_drop_by_offset(browser.find(".plan [href*=W03] .icon"), 60, 40).perform()
    assert middle(browser, ".plan [href*=W03] .icon") == pytest.approx([top[0] + 60, top[1] + 40], abs=2)
    assert "station=" not in browser.driver.current_url
    browser.find("#zoom-out").click()
    apart = middle(browser, ".plan [href*=W05] .icon")[0] - middle(browser, ".plan [href*=W01] .icon")[0]
    assert apart == pytest.approx((east[0] - west[0]) / 2, abs=1)
    browser.find("#zoom-fit").click()
    assert "W01 ↓385" in browser.run("return document.querySelector('.plan').textContent")
    browser.find("[aria-label=Period] [href*='hours=24']").click()
    browser.wait_text("#plan-note", "from 3 Mar 2025, 00:00 UTC+8")
    assert "W01 ↓30" in browser.run("return document.querySelector('.plan').textContent")
    browser.find(".plan [href*=W01] .icon").click()
    browser.wait_text("#verdict", "Movement alarm")


def test_one_chart_compares_stations_with_blasts_orders_rain_and_an_old_systems_readings(browser, show):
    browser.resize(*PHONE)
    show("view=compare&hours=168")
    browser.wait_text(".legend", "3: W03")
    for name in ("W04", "W06"):
        browser.run(
            "[...document.querySelectorAll('.chip')].find((each) => each.innerText === arguments[0]).click()", name
        )
        browser.wait_text(".legend", name)
    assert [browser.count(f".drawing {each}") for each in (".of-blast", ".of-order", ".bars", ".imported")] == [
        2,
        2,
        1,
        1,
    ]
    fill = "getComputedStyle(document.querySelector(`.of-${kind} .mark-sign`)).fill"
    signs = f"return ['order', 'alarm'].map((kind) => {fill})"
    assert len(set(browser.run(signs))) == 2
    assert browser.run("return document.documentElement.scrollWidth") == PHONE[0]


def test_the_speed_chart_ends_at_the_headline_and_its_inverse_has_digits(browser, show):
    show("station=W01&view=details")
    browser.wait_text("#headline", "mm/day at present")
    end = "+document.querySelector(`.drawing ${each} .line`).getAttribute('d').match(/(\\S+)h0$/)[1]"
    ends = f"return ['.north', '.headline'].map((each) => {end})"
    latest, headline = browser.run(ends)
    assert latest == pytest.approx(headline, abs=4)
    inverse = browser.find("[aria-label^='Inverse velocity']")
    browser.run("arguments[0].scrollIntoView({block: 'center'})", inverse)
    ActionChains(browser.driver).move_to_element_with_offset(inverse, inverse.size["width"] // 2 - 30, 0).perform()
    assert 0.0006 < float(browser.run("return arguments[0].nextSibling.textContent", inverse).split()[-2]) < 0.0008
    browser.find("[aria-label=Window] [href*='window=6']").click()
    wait_for(lambda: "Over 6 h" in browser.text())
    assert browser.count("[aria-label^='Total']") == 1


def test_a_download_says_what_is_held_before_and_what_is_missing_after(browser, show):
    show("station=W05&view=download")
    browser.choose("format", "csv")
    type_range(browser, "2025-03-03T00:00", "2025-03-03T06:00")
    browser.wait_text("#holdings", "3 h of the 6 h is missing: 3 Mar 2025, 01:59 UTC+8 to 3 Mar 2025, 05:00 UTC+8")
    browser.find("#download").click()
    browser.wait_text("#news", "W05_20250302T1600_20250302T2200_partial.csv is saved, but lacks part")
    assert "3 h of the 6 h is missing" in browser.text("#lacks")

    browser.find("#station [value=W06]").click()
    browser.wait_text("h2", "W06")
    browser.find("#download").click()
    browser.wait_text("#news", "W06_20250302T1600_20250302T2200.csv has come whole")
    path = browser.downloads / "W06_20250302T1600_20250302T2200.csv"
    rows = wait_for(lambda: path.exists() and list(csv.DictReader(path.read_text().splitlines())))
    assert (len(rows), rows[0]["time_utc"]) == (360, "2025-03-02T16:00:00.000Z")

    type_range(browser, "2025-04-03T00:00", "2025-04-03T06:00")
    browser.find("#download").click()
    browser.wait_text("#refusal", "there is nothing of that kind in this range, so no file was saved")
    browser.choose("format", "coordinates")
    browser.choose("whose", "all")
    browser.choose("layout", "penzd")
    browser.find("#download").click()
    browser.wait_text("#lacks", "W02 has no current coordinates, as nothing comes from the reference station")


def test_requests_for_raw_data_are_true_to_their_range_and_outlast_a_reload(browser, show, config):
    start_ns = parse_utc("2025-03-03T00:00+08:00")
    request_bytes(config, "W04", Request(start_ns, start_ns + 20 * MINUTE, "receiver"))
    (answer,) = HubExports(config).station("W04").requests()
    (box := Outgoing()).put(Stream.REQUESTED, Excerpt(answer.key, 0, True, bytes(3000)), START_NS + HOUR)
    box.deliver(config, "W04")
    show("station=W04&view=download")
    browser.choose("format", "raw")
    type_range(browser, "2025-03-03T00:00", "2025-03-03T03:00")
    browser.find("#download").click()
    browser.wait_text("#news", "W04_20250302T1600_20250302T1620_partial.raw is saved, but lacks part")
    browser.find("#ask").click()
    browser.wait_text("#news", "The box is asked for 2.7 h of data")
    type_range(browser, "2025-04-03T00:00", "2025-04-03T03:00")
    browser.find("#ask").click()
    browser.wait_text("#news", "Nothing was asked for: this range lies after the station's newest data")
    browser.find("#download").click()
    browser.wait_text("#refusal", "Use “Ask the box for this range” first")
    browser.driver.refresh()
    browser.wait_text("#requests", "20 min. Has come: 3 kB")
    assert "Waiting for the box" in browser.text("#requests") and "pitwall " not in browser.text()


def test_a_report_and_the_means_are_downloaded_and_a_blast_is_typed_in_local_time(browser, show, config):
    show("view=reports")
    browser.choose("period", "shift")
    browser.find("#report").click()
    browser.wait_text("#report-news", "North-pit_report_20250303T0600_20250303T1800.html has come whole")
    browser.find("#means").click()
    browser.wait_text("#means-news", "is saved, but lacks part")
    browser.go("")
    browser.find("#blast").click()
    browser.run("document.querySelector('[name=at]').value = '2025-03-04T13:00'")
    browser.find("[name=why]").send_keys("bench 5\n")
    browser.wait_text("#blasts", "4 Mar 2025, 13:00 UTC+8")
    assert HubExports(config).source.blasts().blasts[-1].time_ns == parse_utc("2025-03-04T05:00Z")


def test_the_pages_know_when_the_clocks_change(browser, show):
    show()
    answers = browser.run("""return import(document.querySelector("script").src.replace("main", "words"))
    .then((words) => {
        words.setZone("Australia/Adelaide");
        const counts = ["04-06", "10-05", "06-01"]
            .map((day) => words.momentsOf(Date.parse(`2025-${day}T02:30Z`) / 1000).length);
        return [counts, words.moment("2025-04-05T16:00:00Z"), words.moment("2025-04-05T17:00:00Z"),
            words.untyped("2025-04-06T04:00")];
    })""")
    assert answers == [[2, 0, 1], "6 Apr 2025, 02:30 UTC+10:30", "6 Apr 2025, 02:30 UTC+9:30", "2025-04-05T18:30:00Z"]
