"""The step and the blind time at a change of reference. See docs/validation/links.md.

python -m tests.campaign.standby          many seeds, in one process and virtual time
python -m tests.campaign.standby radio    real boxes in real time, on the default radio plan with no hub
"""

import logging
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from tests.support.duties import Site, minute_of
from tests.support.linked import edit
from tests.support.links import radio_channel
from tests.support.standby import StandbySite, longest_blind_s, step_mm

SEEDS = 20


def in_virtual_time(tie_min):
    steps_mm, blind_s = [], []
    for seed in range(SEEDS):
        site = Site(tie_min + 90, seed, interval_s=10, solves=True)
        first, _ = site.add("REF"), site.add("REF2")
        site.run_until(tie_min)
        first.stop()
        site.run_until(tie_min + 40)
        first.start()
        site.run_until(tie_min + 90)
        back = max(minute for minute, station, _ in site.described_epochs() if station.firmware)
        assert site.in_use == "REF"
        assert {each.alarm for each in site.solutions} == {"none"}
        means_mm = [site.mean_mm(at, at + 10) - site.mean_mm(at - 10, at) for at in (tie_min, back)]
        steps_mm.append(np.linalg.norm(means_mm, axis=1))
        blind_s.append(10 * sum(each.state != "ok" for each in site.solutions if minute_of(each.time_ns) >= tie_min))
    print(f"tied for {tie_min} min: steps there and back, median {np.median(steps_mm, axis=0).round(2)} mm,", end=" ")
    print(f"worst {np.max(steps_mm, axis=0).round(2)} mm; not ok for {max(blind_s)} s at worst")


def on_the_radio():
    """The tie is learnt at speed over TLS, and then the hub is killed."""
    with ExitStack() as stack, radio_channel(3) as (ports, _):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        site = StandbySite(lambda thing: stack.enter_context(closing(thing)), folder, interval_s=10)
        for name, port in zip(("REF", "W01", "REF2"), ports, strict=True):
            site.add(name, ["tls", "radio"], ("/dev/ttyUSB0", port))
        edit(site.boxes["W01"].path, ("timeout_s = 3600\n", ""))
        site.hub.start()
        site.switch_on(*site.boxes)
        site.play(240)
        site.wait_solved()
        site.hub.kill()

        def play_until(is_done):
            first = site.epoch
            while not is_done(site.epoch - first):
                time.sleep(10 - time.monotonic() % 10)
                site.play(1)
            return 10 * (site.epoch - first)

        play_until(lambda count: count >= 12)
        away = site.epoch
        site.switch_off("REF")
        print("changed over after", play_until(lambda _: site.use("W01")["name"] == "REF2"), "s", flush=True)
        play_until(lambda count: count >= 20)
        site.boxes["REF"].start()
        site.running.append("REF")
        print("changed back after", play_until(lambda _: site.use("W01")["name"] == "REF"), "s", flush=True)
        back = site.epoch
        play_until(lambda count: count >= 20)
        rows = site.rows()
        print(f"steps of {step_mm(rows, away):.2f} and {step_mm(rows, back):.2f} mm;", end=" ")
        print(f"not ok for {longest_blind_s(rows, away, 10)} s; alarms {site.raised(away)}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if sys.argv[1:] == ["radio"]:
        on_the_radio()
    else:
        in_virtual_time(20)
        in_virtual_time(120)
