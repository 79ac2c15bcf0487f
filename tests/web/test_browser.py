"""The pages in Chromium, on real boxes and a real hub that the simulator feeds, and on the demo."""

import re
import signal
import subprocess
import sys
from contextlib import closing

import georinex
import numpy as np
import pytest

from tests.support.box import rows_of, wait_for
from tests.support.linked import SLIDE_EPOCH, LinkedSite, bursts, lasting_port
from tests.support.web import Client, add_user

pytestmark = pytest.mark.slow


def with_web(heading):
    return heading, f'[web]\nlisten = "127.0.0.1:{lasting_port()}"\n\n{heading}'


def log_in_once_up(browser, settings):
    def is_up():
        try:
            return Client(settings.listen.port).get("/api/status").status == 401
        except ConnectionError:
            return False

    add_user(settings.users_file, "engineer", "operator")
    wait_for(is_up)
    browser.log_in(f"http://{settings.listen.endpoint}/", "engineer")


def rinex_epochs(browser, folder):
    """Their times, as an outside reader finds them in the file that the browser saved."""
    path = folder / "downloaded.rnx"
    path.write_bytes(browser.download("rinex"))
    header = georinex.rinexheader(path)
    assert header["MARKER NAME"].strip() == "W01" and "L1C" in header["fields"]["G"]
    times = np.array(georinex.gettime(path), "datetime64[ms]")
    assert np.diff(times).min() / np.timedelta64(1, "s") == pytest.approx(30, abs=0.01)
    return times


def moved_mm(browser):
    figure = browser.text(".figure").split()[:1]
    return float(figure[0]) if figure and figure[0][0].isdigit() else 0.0


def test_an_engineer_sees_the_wall_move_acknowledges_the_alarm_and_downloads_rinex(browser, stack, tmp_path):
    site = LinkedSite(lambda thing: stack.enter_context(closing(thing)), tmp_path, with_web("[hub]\n"))
    site.add(["tls"], monitor_edits=[with_web("[receiver]\n")]).start("tls")

    def play_until(condition):
        """The hub takes only a box whose time runs for fresh."""
        wait_for(lambda: condition() or browser.wait_a_poll() or site.play(site.epoch + 1))

    site.play(SLIDE_EPOCH - 22)
    log_in_once_up(browser, site.config.web)
    play_until(lambda: "No movement detected" in browser.text("#verdict") and browser.count(".plan .icon") == 2)
    assert not browser.count(".plan .arrow:not(.key)")

    site.play(SLIDE_EPOCH + 15)
    play_until(lambda: "Alarm at W01" in browser.text("#verdict") and browser.count(".plan .arrow.alarm"))
    browser.find("a.station").click()
    browser.wait_text("#verdict", "Movement alarm")
    assert moved_mm(browser) == pytest.approx(36, abs=4)
    assert "towards the east, and down" in browser.text(".tile")
    browser.find(".drawing .east .line")

    browser.give_order(".acknowledge", "bench is closed")
    browser.wait_text("#alarms", "Pending: Acknowledgement of movement, by engineer: bench is closed")
    play_until(lambda: "Pending" not in browser.text("#alarms"))
    (signed,) = [record for record in site.monitor.alarms() if record["change"] == "acknowledged"]
    assert signed["evidence"] == {"who": "engineer", "why": "bench is closed"}

    browser.give_order("#reset", "wall was scaled")
    browser.wait_text("#alarms", "Pending: Reset of the datum")
    play_until(lambda: "No movement detected" in browser.text("#verdict"))
    browser.wait_text(".log", "Datum reset by engineer: wall was scaled")
    assert len(rinex_epochs(browser, tmp_path)) > 1
    browser.choose("format", "raw")
    browser.find("#ask").click()
    browser.wait_text("#news", "The box is asked")

    log_in_once_up(browser, site.monitor.config.web)
    browser.wait_text(".log", "movement acknowledged by engineer: bench is closed")
    assert len(rinex_epochs(browser, tmp_path)) == site.epoch
    assert browser.download("raw") == b"".join(bursts("rover")[: site.epoch])
    assert rows_of(browser.download("csv")) == rows_of(site.monitor.export("csv"))
    browser.find("nav [href*=details]").click()
    browser.find(".sky .satellite")
    browser.give_order("#reset", "antenna was cleaned")
    play_until(lambda: "Datum reset by engineer: antenna was cleaned" in browser.text(".log"))

    site.monitor.close()
    browser.wait_text("#warning", "does not answer")
    assert "Not known" in browser.text("#verdict")


def test_a_newcomer_does_the_same_at_the_address_that_the_demo_prints(browser, stack, tmp_path):
    screen = tmp_path / "screen.txt"
    command = [sys.executable, "-m", "edge.cli", "demo", "--stay"]
    demo = stack.enter_context(subprocess.Popen(command, stdout=stack.enter_context(screen.open("w"))))
    stack.callback(demo.terminate)

    def printed(pattern):
        assert demo.poll() is None, screen.read_text()
        return re.search(pattern, screen.read_text())

    browser.log_in(*wait_for(lambda: printed(r"Watch at (\S+)\nLog in as (\S+) with password (\S+)\n")).groups())
    browser.go("station=W01")
    browser.wait_text("#verdict", "Movement alarm")
    browser.give_order(".acknowledge", "bench is closed")
    browser.wait_text("#alarms", "Acknowledged by")
    wait_for(lambda: moved_mm(browser) > 75)
    assert "towards the south-east, and down" in browser.text(".tile")
    wait_for(lambda: printed("until Ctrl-C"))
    browser.wait_text(".log", "movement acknowledged by")
    assert len(rinex_epochs(browser, tmp_path)) > 100

    demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 0, screen.read_text()
    browser.wait_text("#warning", "does not answer")
