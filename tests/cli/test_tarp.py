"""`pitwall site apply` and `site revisions`, on an archive with a simulated history."""

import pytest

from edge.alarm.rules import Level, Rules
from edge.cli import main
from edge.gnss.records import AlarmRecord, Solution, Station
from edge.gnss.time import MINUTE
from edge.hub.site.revisions import in_force, read_revisions
from edge.hub.site.setup import add_station
from edge.link.payloads import Setup
from edge.link.replication import Stream
from tests.support.hub import START_NS, Outgoing, make_site
from tests.support.tarp import level

SIGNED = ("--who", "engineer", "--why", "a review")


@pytest.fixture
def config(tmp_path):
    config = make_site(tmp_path)
    for name in ("W01", "W02"):
        add_station(config, name)
    return config


@pytest.fixture
def site(config, capsys):
    def run(action, *flags, text=None, code=0):
        if text is not None:
            (config.folder / "tarp.toml").write_text(text)
        assert main(["site", action, str(config.folder), *map(str, flags)]) == code
        return "".join(capsys.readouterr())

    return run


def store(config, east_mm, count, minutes=15, own=(), standing=None):
    box, sigma_m = Outgoing(), (0.002,) * 3
    box.put(Stream.EVENTS, Setup(Station(), rules=Rules(levels=own)), START_NS)
    times_ns = (START_NS + at * minutes * MINUTE for at in range(count))
    moved_m = ((east_mm(at) / 1e3, 0.0, 0.0) for at in range(count))
    box.put_solutions(Solution(t, "ok", 9, (1, 2, 3), sigma_m, m) for t, m in zip(times_ns, moved_m, strict=True))
    if standing:
        box.put(Stream.ALARMS, AlarmRecord(START_NS, standing, "raised", {}), START_NS)
    box.deliver(config, "W01")


@pytest.mark.parametrize(("minutes", "when"), [(15, "2025-03-03T15:1"), (1, "2025-03-03T01:0")])
def test_a_dry_run_says_what_would_have_been_raised_and_what_cannot_be_resolved(config, site, minutes, when):
    store(config, lambda at: 30 * (at >= 60), 100, minutes)
    said = site("apply", "--dry-run", text=level("fine", 2) + level("amber", 20) + level("red", 50))
    raised, unresolved = said.split("It would have raised")[1].split("cannot be resolved")
    assert f"amber once ({when}" in raised and "red" not in raised.replace("stored", "")
    assert "W02: no stored history" in raised
    assert "W01: fine at 2 mm (3d) is within the noise" in unresolved and "amber" not in unresolved
    assert "Nothing is applied" in said and in_force(config.folder) is None


def test_creep_from_before_the_days_that_are_tried_is_no_movement(config, site):
    store(config, lambda at: at / 24 * 2, 24 * 20, minutes=60)
    said = site("apply", "--dry-run", "--days", 3, text="[alarm]\nexpected_mm_per_day = 2\n" + level("red", 30))
    assert "red once" in said and "movement" not in said


def test_a_change_says_whom_it_weakens_and_can_be_put_back(config, site):
    store(config, lambda at: 0, 3, own=(Level("red", 20),), standing="amber")
    first = "# the first\n" + level("amber", 10) + level("red", 20)
    assert "Revision 1 is applied, and goes to the boxes once" in site("apply", *SIGNED, text=first)
    said = site("apply", *SIGNED, text=level("red", 40))
    assert "level red at 20 mm (3d): displacement_mm from 20 to 40" in said
    assert "W01, W02: the level amber is removed" in said and "W01: amber stands" in said
    assert "\n  W02: red is no longer raised" in said and "W01: its own configuration also raises red at 20 mm" in said

    assert "tarp.toml differs" in site("revisions", text=level("red", 99))
    assert "It weakens: nothing" in site("apply", *SIGNED[:3], "too lax", "--revision", 1)
    assert [(config.folder / name).read_text() for name in ("tarp.toml", "tarp.toml.unapplied")] == [
        first,
        level("red", 99),
    ]
    revisions, said = read_revisions(config.folder), site("revisions")
    assert revisions[2].tarp == revisions[0].tarp != revisions[1].tarp
    assert "engineer  too lax\nRevision 3 is in force.\n" in said and "W02      -     behind  no levels" in said


@pytest.mark.parametrize(
    ("flags", "text", "said"),
    [
        (SIGNED[:2], "[alarm]", "give --who and --why"),
        (("--who", " ", "--why", "x"), "[alarm]", "who is needed"),
        (SIGNED, None, "tarp.toml: cannot be read"),
        ((*SIGNED, "--revision", 4), "[alarm]", "no revision 4"),
        (SIGNED, level("amber", 10) + level("red", '"20"'), "tarp.toml: [[level]] number 2, at line 5"),
    ],
)
def test_a_mistake_applies_nothing(config, site, flags, text, said):
    assert said in site("apply", *flags, text=text, code=2)
    assert in_force(config.folder) is None


def test_a_damaged_archive_does_not_keep_a_plan_from_the_boxes(config, site):
    config.data_dir.mkdir()
    (config.data_dir / "hub.db").write_bytes(b"damaged" * 1000)
    assert "cannot be tried on the archive" in site("apply", "--dry-run", text=level("red", 20), code=1)
    assert "cannot be tried on the archive" in site("apply", *SIGNED)
    assert in_force(config.folder).number == 1
