"""A day of the soak in tests/campaign/soak.py, and proof that each of its checks can fail."""

import pickle
import subprocess
import sys
from copy import deepcopy

import pytest

from edge.gnss.records import AlarmRecord
from edge.gnss.time import format_utc
from edge.hub.archive.station import Alarm
from tests.support.soak.plan import HOUR, MONITOR, REFERENCE, Plan
from tests.support.soak.verdict import Verdict

pytestmark = pytest.mark.slow

DAYS, SEED = 1, 5  # a day that meets none of the missed limits in docs/validation/reliability.md
PLAN = Plan(DAYS, SEED)
QUIET = HOUR + 30  # an epoch after the datum, before any trouble
_NEEDLESS = {"alarm": "movement", "change": "raised", "level": 1, "raised_utc": format_utc(PLAN.scenario.start_ns)}


def growing(field, by):
    def spoil(found):
        found.usage[MONITOR] = [
            (at, usage._replace(**{field: getattr(usage, field) + by * (at - PLAN.calm.start) / len(PLAN.calm)}))
            for at, usage in found.usage[MONITOR]
        ]

    return spoil


def changing(**fields):
    def spoil(found):
        found.hub_solutions[QUIET] = found.hub_solutions[QUIET]._replace(**fields)

    return spoil


def raising(name):
    def spoil(found):
        found.hub_alarms.append(Alarm("box", AlarmRecord(found.hub_solutions[QUIET].time_ns, name, "raised", {})))

    return spoil


def forgetting(name):
    """Every raising of it. Which comes first depends on how soon the links are up, and a brief one may be optional."""

    def spoil(found):
        found.hub_alarms = [each for each in found.hub_alarms if each.record[1:3] != (name, "raised")]

    return spoil


def placing_none(epochs):
    def spoil(found):
        found.hub_solutions[epochs] = [each._replace(enu_m=None) for each in found.hub_solutions[epochs]]

    return spoil


SPOILERS = {
    "W01 leaks memory": growing("memory_mb", 12),
    "leaks descriptors": growing("descriptors", 8),
    "leaks threads": growing("threads", 4),
    "W01 was away": lambda found: found.usage.update({MONITOR: found.usage[MONITOR][:1]}),
    "solutions are missing": lambda found: found.hub_solutions.pop(QUIET),
    "solutions are doubled": lambda found: found.hub_solutions.append(found.hub_solutions[QUIET]),
    "epochs of REF are missing": lambda found: found.hub_epochs[REFERENCE].pop(QUIET),
    "epochs of W01 are doubled": lambda found: found.hub_epochs[MONITOR].append(QUIET),
    "rows are not the box's": changing(satellites=1),
    "came and was not used": changing(state="no-reference"),
    "`ok` solutions are wrong": changing(displacement_m=(0.03, 0.0, 0.0)),
    "not solved late": lambda found: found.hub_late.clear(),
    "false alarms": raising("movement"),
    "false no-data alarms": raising("no-data"),
    "wrong records": forgetting("movement"),
    "alarm records are not the box's": forgetting("amber"),
    "silence raised no alarm": forgetting("no-data"),
    f"silence raised no alarm: 1, such as [(0, {QUIET})]": placing_none(slice(QUIET)),
    "nobody was told": lambda found: found.told.clear(),
    "woken for nothing": lambda found: found.told.append((QUIET, _NEEDLESS)),
    "network solution is behind": lambda found: setattr(found, "network_end", QUIET),
    "met the unforeseen": lambda found: found.messages.update(hub="Traceback (most recent call last):"),
}


def test_a_day_of_trouble_breaks_no_promise_and_a_broken_one_would_show(tmp_path, tool):
    if subprocess.run([tool("unshare"), "--map-root-user", "--mount", "true"]).returncode:
        pytest.skip("this system gives a user no mount namespace")
    options = ["--days", str(DAYS), "--seed", str(SEED), "--keep", tmp_path / "site"]
    soak = subprocess.run([sys.executable, "-m", "tests.campaign.soak", *options], capture_output=True, text=True)
    assert "Traceback" not in soak.stderr, soak.stderr

    evidence = pickle.loads((tmp_path / "site/evidence.pickle").read_bytes())
    # Caches fill during the first days, so only the campaign can judge memory.
    assert [fault for fault in Verdict(PLAN, evidence).faults if "leaks memory" not in fault] == []
    for fault, spoil in SPOILERS.items():
        spoil(found := deepcopy(evidence))
        assert fault in "\n".join(Verdict(PLAN, found).faults)
