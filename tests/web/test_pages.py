"""The pages in Chromium, on a made-up site in states that are slow to bring about."""

import pytest

from edge.gnss.time import HOUR, MINUTE
from edge.state.blasts import Blast
from edge.state.maintenance import MaintenanceRequest
from edge.state.source import LogEntry
from tests.support.box import wait_for
from tests.support.browser import PHONE
from tests.support.web import add_user, serving
from tests.support.web_source import NOW_NS, WORK, FakeSource, alarm, moving, planned, quiet, reference

pytestmark = pytest.mark.slow

MARKUP = "<img src=x>&amp;\"'#?=</b>"


@pytest.fixture
def show(browser, stack, tmp_path):
    def show(source, role="operator", fragment=""):
        served = stack.enter_context(serving(tmp_path, source))
        add_user(served.settings.users_file, role, role)
        browser.log_in(f"{served.url}/#{fragment}", role)
        return served

    return show


def test_a_page_that_is_out_of_touch_is_never_green(browser, show):
    source = FakeSource(quiet(), reference(), kind="hub")
    served = show(source)
    is_green = "return !!document.querySelector('.ok')"
    assert browser.run(is_green)

    # A phone wakes: only the wall clock has moved on, and nothing has been fetched yet.
    wake = "const now = Date.now; Date.now = () => now() + 3600e3; dispatchEvent(new Event('focus'));"
    assert not browser.run(wake + is_green)
    browser.wait_text("#verdict", "No movement detected")
    assert not browser.run("document.dispatchEvent(new Event('visibilitychange'));" + is_green)
    browser.wait_text("#verdict", "No movement detected")

    # Requests hang, and time passes with no event at all.
    browser.run("window.working = fetch; fetch = () => new Promise(() => {});")
    browser.run("const now = performance.now.bind(performance); performance.now = () => now() + 15e3;")
    browser.wait_text("#warning", "not up to date")
    assert not browser.run(is_green) and browser.driver.title.startswith("Not known")

    source.statuses = [moving()]
    browser.driver.refresh()
    browser.wait_text("#verdict", "Alarm at W01")
    served.settings.users_file.unlink()
    browser.wait_text("#warning", "logged out")
    assert "W01" not in browser.driver.page_source + browser.driver.title


def test_a_level_is_painted_in_its_colour_with_its_action_and_each_value_stands_by_its_threshold(browser, show):
    source = FakeSource(planned("W02"), planned(speed=7.5, standing=[alarm("watch")]), kind="hub")
    browser.resize(*PHONE)
    show(source)
    browser.wait_text("#verdict", "Inspect the crest.")
    assert browser.run("return getComputedStyle(verdict).backgroundColor") == "rgb(253, 216, 53)"
    assert browser.count(".plan .icon.yellow") == 1
    browser.find("nav [href*=tarp]").click()
    browser.wait_text(".thresholds", "5 mm/day (3d) over 24 h\nW01\t7.5 ±0.7 mm/day\nW02\t2.0 ±0.7 mm/day")
    assert browser.run("return document.documentElement.scrollWidth <= innerWidth")
    browser.find(".thresholds a").click()
    browser.wait_text("#thresholds", "and 2 times as fast (3d) over 6 h as over 72 h")
    assert "Revision 3" in browser.text() and "or failure forecast within 24 h" in browser.text()

    source.statuses = [planned(maintenance=WORK)]
    browser.wait_text("#verdict", "by order of technician: new cable")
    assert not browser.count(".ok, #thresholds meter")


def test_an_operator_gives_a_blast_maintenance_and_a_rearming(browser, show):
    source, asked = FakeSource(planned(), kind="hub"), []
    source.give_blast = source.maintain = lambda *what: asked.append(what[-1]) or ["It is on record."]
    show(source)
    browser.give_order("#blast", "bench 4")
    browser.go("station=W01")
    browser.give_order("#maintenance", "new cable")
    browser.give_order("#rearm", "it has settled")
    ((name, order),) = wait_for(lambda: source.given)
    assert asked == [Blast(NOW_NS, "", "operator", "bench 4"), MaintenanceRequest("operator", "new cable", 2)]
    assert (name, order.kind, order.seen_ns) == ("W01", "rearm", NOW_NS)


def test_words_stay_text_and_no_page_is_wider_than_a_phone(browser, show):
    alarms = [alarm(MARKUP, {"who": MARKUP, "why": MARKUP * 9})]
    source = FakeSource(moving(MARKUP, MARKUP, standing=alarms, faults=[MARKUP]), kind="hub", title=MARKUP * 2)
    source.log = [LogEntry(NOW_NS, MARKUP, MARKUP, {MARKUP: MARKUP})]
    browser.resize(*PHONE)
    show(source, "viewer")
    for opener, sign in (
        (None, ".plan"),
        ("a.station", ".east"),
        ("nav [href*=details]", ".sky"),
        ("nav [href*=download]", "#download"),
    ):
        if opener:
            browser.find(opener).click()
        browser.find(sign)
        assert MARKUP in browser.text("#verdict")
        assert not browser.count("img, #reset, .acknowledge")
        assert browser.run("return document.documentElement.scrollWidth") == PHONE[0]


def test_a_chart_shows_one_wild_solution_and_each_gap(browser, show):
    source = FakeSource(quiet())
    times_ns, moved_mm = source.solutions("W01")
    moved_mm[times_ns == NOW_NS - 30 * HOUR - 7 * MINUTE, 0] = 100
    source.solutions = lambda name: (times_ns, moved_mm)
    show(source, fragment="view=details&hours=8784")
    browser.find(".spread")
    browser.run("window.east = document.querySelectorAll('.drawing')[1]")
    top, zero = (browser.run(f"return east.querySelector('{each}').getBBox().y") for each in (".spread", ".zero"))
    label = browser.run(
        "return [...east.querySelectorAll('text.end')].find(each => each.textContent === '100').getAttribute('y')"
    )
    assert top == pytest.approx(float(label) - 4, abs=0.2) and top < zero
    assert browser.run("return document.querySelector('.drawing').querySelectorAll('.gap').length") == 1
    assert browser.run("return document.querySelector('.line').getAttribute('d')").count("M") == 2


def test_a_doubt_about_the_reference_is_told_beside_the_movement_and_never_in_its_place(browser, show):
    shifted = {"reference": "REF", "displacement_mm": [-6, 8, 0], "sigmas": 9.1, "by": "monitors"}
    suspect = alarm("reference-suspect", origin="network", evidence=shifted)
    creeps = alarm("reference-moved", origin="ppp", evidence={"reason": "it creeps"})
    alarms = [suspect, alarm(), alarm(origin="network")]
    doubted = reference(standing=[creeps])
    show(FakeSource(doubted, moving(standing=alarms), kind="hub"))
    browser.wait_text("#verdict", "W01 has moved 49.7 mm towards the south-east, and down, at 298 mm/day")
    assert "REF: Reference has moved." in browser.text("#verdict")

    browser.find("#verdict .button").click()
    browser.wait_text("#verdict", "Also: reference is suspect.")
    assert browser.text("h1") == "Movement alarm" and browser.count(".acknowledge") == 2
    assert "Raised by the network solution 9 h ago" in browser.text("#alarms li")
    assert "REF would have moved 10.0 mm towards the north-west." in browser.text("#alarms li + li")
    browser.go("station=REF")
    browser.wait_text("#alarms", "Raised by the daily PPP check")
    assert "It creeps." in browser.text("#alarms")


def test_a_logout_that_fails_says_so_and_one_that_works_empties_the_other_tabs(browser, show):
    served = show(FakeSource(moving(), kind="hub"), "viewer", "station=W01")
    browser.wait_text("#viewer", "Orders take an operator's login")
    first = browser.driver.current_window_handle
    browser.driver.switch_to.new_window("tab")
    try:
        browser.driver.get(served.url)
        browser.wait_text("#verdict", "Alarm at W01")
        browser.run("window.working = fetch; fetch = () => Promise.reject(new TypeError())")
        browser.find("#logout").click()
        browser.wait_text("#logout-fault", "You are still logged in, as the server does not answer")
        browser.run("fetch = working")
        browser.find("#logout").click()
        browser.find("[name=password]")
    finally:
        browser.driver.close()
        browser.driver.switch_to.window(first)
    browser.wait_text("#warning", "You are logged out")
    assert "W01" not in browser.driver.page_source


def test_each_alarm_says_whether_it_is_acknowledged(browser, show):
    alarms = [alarm("red"), alarm("amber", {"who": "engineer", "why": ""}), alarm()]
    show(FakeSource(moving(standing=alarms), kind="hub"))
    browser.wait_text(
        "a.station", "Alarm: red, not acknowledged · Alarm: amber, acknowledged · Movement alarm, not ack"
    )
