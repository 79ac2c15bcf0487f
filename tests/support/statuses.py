"""Statuses made by the box's own judgement, from records of a known age."""

from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import from_calendar
from edge.state.alarms import standing_after
from edge.state.status import Vitals
from edge.station.config import load_config
from edge.station.health import Health, InputHealth, LinkHealth, now_s
from edge.station.status import HostFacts, box_status, status_json
from edge.station.status_socket import BoxState

TIME_NS = from_calendar(2025, 3, 3)
CONFIG = """
[station]
name = "W01"
role = "monitor"
data_dir = "data"
[receiver]
port = "./receiver"
profile = "listen"
[reference]
source = "./radio"
[[level]]
name = "red"
displacement_mm = 50
[link]
key_file = "link.key"
use = ["tls"]
hub = "127.0.0.1:1"
ca_file = "ca.pem"
"""


def configured(folder, more=""):
    (folder / "box.toml").write_text(CONFIG + more)
    return load_config(folder / "box.toml")


def status_of(config, /, **case):
    """Keywords are those of `_facts`, or replace fields of the status."""
    facts, changes = _facts(**case)
    return box_status(config, *facts)._replace(**changes)


def json_of(config, /, **case):
    facts, changes = _facts(**case)
    return status_json(config, *facts) | changes


def _facts(state="ok", moved_mm=1.0, alarms=(), seen=(), age_s=1, process="running", **changes):
    """`alarms` are from the mildest to the gravest."""
    moved_m = None if moved_mm is None else (moved_mm / 1000, 0.0, 0.0)
    solution = Solution(TIME_NS, state, 14, (1.0, 2.0, 3.0), (0.001,) * 3, moved_m, (*("none",), *alarms)[-1])
    records = [AlarmRecord(TIME_NS, name, "raised", {}) for name in alarms]
    records += [AlarmRecord(TIME_NS, name, "acknowledged", {"who": "Shift boss", "why": ""}) for name in seen]
    then_s = now_s() - age_s
    stream = InputHealth("receiving", then_s, then_s, TIME_NS, 1.0, 20)
    link = LinkHealth([{"medium": "tls", "state": "up", "active": True}], acknowledged_s=now_s() - 4)
    health = Health({"receiver": stream, "reference": stream}, link, started_s=-1e9, solution_s=then_s)
    around = HostFacts(Vitals(12_345, 30_000, "ok"), ["192.168.100.200"], {"solutions": 7, "alarms": 1})
    return (BoxState(health, solution, standing_after(records)), process, around), changes
