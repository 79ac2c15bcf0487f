"""A real hub's notifications in a flood, and through kills: python -m tests.campaign.notify

First 200 stations are silent at once. Then each raises an alarm, while the hub is killed and the gateway fails.
"""

import os
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

from edge.hub.site.setup import add_station
from tests.support.hub import HubProcess, make_site, wait_for
from tests.support.notify import group, http_server, record, with_text

STATIONS, KILLS = 200, 20
NAMES = [f"S{number:03}" for number in range(STATIONS)]


def main():
    with tempfile.TemporaryDirectory() as folder, http_server() as gateway:
        config = make_site(Path(folder) / "north", ("no_data_after_s = 120", "no_data_after_s = 5"))
        hook = f'[notify]\nno_data_wait_min = 0.5\n[[webhook]]\nname = "hook"\nurl = "{gateway.url}"\n'
        config = with_text(config, hook + group("duty"))
        for name in NAMES:
            add_station(config, name)
        with HubProcess(config) as hub:
            _flood(hub, gateway)
            _kills(config, hub, gateway)


def _raised(gateway, alarm):
    return Counter(station for change, station, name in gateway.told("duty") if (change, name) == ("raised", alarm))


def _flood(hub, gateway):
    wait_for(lambda: len(_raised(gateway, "no-data")) == STATIONS, "word of every silent station", 180)
    children = Path(f"/proc/{hub.process.pid}/task/{hub.process.pid}/children").read_text().split()
    [notifier] = [child for child in children if "the notifier" in Path(f"/proc/{child}/cmdline").read_text()]
    before_s = _cpu_s(notifier)
    time.sleep(20)
    share = (_cpu_s(notifier) - before_s) / 20
    print(f"{STATIONS} silent stations: {len(gateway.requests)} messages; the notifier takes {share:.2f} of a core")
    assert len(gateway.requests) <= 2


def _cpu_s(process):
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _kills(config, hub, gateway):
    """Each life of the hub lasts until it has tried the gateway, and then through more alarms."""
    chance = random.Random(1)
    for kill in range(KILLS):
        gateway.status, tries = chance.choice([200, 200, 503]), len(gateway.requests)
        for name in NAMES[kill::KILLS]:
            record(config, name, "movement", "raised")
            wait_for(lambda tries=tries: len(gateway.requests) > tries, "a try at the gateway")
            time.sleep(chance.uniform(0, 0.4))
        hub.kill()
        wait_for(hub.has_left_nothing)
        hub.start()
    gateway.status = 200
    wait_for(lambda: len(_raised(gateway, "movement")) == STATIONS, "word of every movement", 180)
    repeated = sum(count > 1 for count in _raised(gateway, "movement").values())
    print(f"{KILLS} kills: all {STATIONS} alarms were told, {repeated} of them more than once")
    assert not hub.has_said("Traceback"), hub.log


if __name__ == "__main__":
    main()
