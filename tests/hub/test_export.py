import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from edge.alarm.rules import Level, Rules
from edge.cli import export as export_command
from edge.cli import main
from edge.cli import status as status_command
from edge.errors import PitwallError, UsageError
from edge.formats.compact import EpochDecoder
from edge.formats.files.reader import read_records
from edge.formats.tables.output import HEADER, format_row
from edge.gnss.records import LOST_LOCK, AlarmRecord, Epoch, Station, signal_keys
from edge.gnss.signals import LIGHT_M_S
from edge.gnss.time import HOUR, SECOND, format_utc
from edge.hub.archive.database import Database, archive_path
from edge.hub.archive.station import Archive
from edge.hub.ingest.inbox import ArchiveInbox
from edge.hub.orders import request_bytes
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station, revoke_station
from edge.hub.source import station_archive
from edge.link.payloads import Event, Request, Setup, excerpts
from edge.link.replication import Gap, Stream
from edge.simulate import Receiver, Scenario, simulate
from tests.support.hub import START_NS, Outgoing, make_site, run_command, solution_at, status_of


@pytest.fixture
def config(tmp_path):
    config = make_site(tmp_path / "site")
    for name in ("W01", "W02"):
        add_station(config, name)
    return config


def export(config, form, *words, station="W01"):
    out = config.folder.parent / f"out.{form}"
    run_command(export_command, config.path, "--station", station, "--format", form, "--out", out, *words)
    return out


def test_the_rows_are_the_boxs_with_one_more_column_even_after_it_is_revoked(config):
    box, solutions = Outgoing(), [solution_at(second, "red" if second > 5 else "none") for second in range(1, 10)]
    box.put_solutions(solutions, ("amber", "red"))
    box.put(Stream.EVENTS, Setup(Station(), names=("amber", "red")), START_NS)
    box.deliver(config, "W01")
    revoke_station(config, "W01")
    header, *rows = export(config, "csv").read_text().splitlines()
    assert header == HEADER.strip() + ",late"
    assert rows == [format_row(solution).strip() + ",0" for solution in solutions]
    span = ["--from", format_utc(solutions[2].time_ns), "--to", format_utc(solutions[4].time_ns)]
    assert export(config, "csv", *span).read_text().splitlines()[1:] == rows[2:4]
    assert export(config, "csv", station="W02").read_text() == header + "\n"


def test_an_alarm_that_comes_twice_is_kept_once_and_the_gravest_stands_first(config, capsys):
    box, levels = Outgoing(), (Level("amber", 10.0), Level("red", 20.0))
    box.put(Stream.EVENTS, Setup(Station(), rules=Rules(levels=levels)), START_NS)
    box.put(Stream.EVENTS, Event(START_NS, "receiver", "\x1b[2Jwiped"), START_NS)
    changes = ["movement raised", "movement raised", "red raised", "amber raised", "no-data raised", "amber cleared"]
    for change in changes:
        box.put(Stream.ALARMS, AlarmRecord(START_NS, *change.split(), {"sigmas": 9.5}), START_NS)
    box.deliver(config, "W01")
    lines = [json.loads(line) for line in export(config, "alarms").read_text().splitlines()]
    assert [f"{line['name']} {line['change']}" for line in lines] == changes[1:]
    assert (lines[0]["origin"], lines[0]["evidence"]) == ("box", {"sigmas": 9.5})
    status = status_of(config, "W01")
    assert [alarm["name"] for alarm in status["alarms"]] == ["red", "movement", "no-data"]
    assert (status["state"], status["reason"], status["alarm"]) == ("no-data", "the hub is stopped", "red")
    run_command(status_command, config.path)
    run_command(status_command, config.path, "--station", "W01")
    shown = " ".join(capsys.readouterr().out.split())
    assert "W01 no-data red - never - Alarm: red. The hub is stopped. W02 no-data no-data" in shown
    assert "receiver: ?[2Jwiped" in shown
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        archive = Archive(connection, read_register(config.folder).find("W01").id)
        archive.add_alarm("network", AlarmRecord(START_NS, "reference-moved", "raised", {}))
    names = [alarm["name"] for alarm in status_of(config, "W01")["alarms"]]
    assert names == ["red", "movement", "reference-moved", "no-data"]


def test_what_cannot_be_read_is_kept_and_told_and_holds_nothing_up(config):
    box = Outgoing()
    for stream in (Stream.ALARMS, Stream.SOLUTIONS, Stream.EVENTS, Stream.REQUESTED, Stream.EPOCHS):
        box.put(stream, b"\xff\x00from a later release", START_NS)
    box.put_solutions([solution_at(1)])
    box.deliver(config, "W01")
    with closing(Database(config.data_dir)) as database:
        ArchiveInbox(database, read_register(config.folder).find("W01"), EpochDecoder()).commit(
            Stream.EPOCHS, [Gap(2**62)]
        )
        with database.connected() as connection:
            assert connection.execute("SELECT count(*) FROM unread").fetchone() == (5,)
    *unread, lost = (event["text"] for event in status_of(config, "W01")["events"])
    assert [("kept but cannot be read" in text) for text in unread] == [True] * 5
    assert lost.startswith("the box deleted epochs up to")
    assert export(config, "csv").read_text().count("\n") == 2


def test_requested_bytes_come_out_only_whole_even_if_the_box_began_again(config):
    box, data = Outgoing(), np.random.default_rng(1).bytes(40_000)
    with pytest.raises(PitwallError, match="pitwall site request"):
        export(config, "raw")
    request_bytes(config, "W01", Request(START_NS, START_NS + HOUR))
    with station_archive(config, "W01") as archive:
        parts = list(excerpts(archive.answers()[0].key, [data]))
    for part in parts[:2]:
        box.put(Stream.REQUESTED, part, START_NS)
    box.deliver(config, "W01")
    with pytest.raises(PitwallError, match="not yet answered in full"):
        export(config, "raw")
    for part in [*parts, parts[0]]:
        box.put(Stream.REQUESTED, part, START_NS)
    box.deliver(config, "W01")
    assert export(config, "raw").read_bytes() == data
    with pytest.raises(PitwallError, match="no request meets"):
        export(config, "raw", "--to", format_utc(START_NS))
    request_bytes(config, "W01", Request(START_NS + HOUR, START_NS + 2 * HOUR))
    assert export(config, "raw", "--to", format_utc(START_NS + SECOND)).read_bytes() == data
    with pytest.raises(PitwallError, match="not yet answered in full"):
        export(config, "raw")


def test_an_export_never_overwrites_the_site_and_a_later_archive_is_refused(config):
    Outgoing().deliver(config, "W01")
    for path in (archive_path(config.data_dir), config.folder / "stations.json", config.folder / "ca.key", config.path):
        with pytest.raises(UsageError):
            run_command(export_command, config.path, "--station", "W01", "--format", "csv", "--out", path)
    with closing(sqlite3.connect(archive_path(config.data_dir))) as connection:
        connection.execute("PRAGMA user_version = 200")
    with pytest.raises(PitwallError, match="has format 200"):
        export(config, "csv")


def test_rinex_of_a_late_span_has_the_station_and_orbits_that_were_sent_long_before(config):
    box, receiver = Outgoing(), Receiver("MAST", surveyed=True, interval_s=600)
    box.put_records(simulate(Scenario(16 * 3600), receiver))
    box.deliver(config, "W01")
    navigation = config.folder.parent / "out.nav"
    span = ["--from", format_utc(START_NS + 15 * HOUR - SECOND), "--nav-out", navigation]
    records = list(read_records([export(config, "rinex", *span)]))
    epochs = [record for record in records if isinstance(record, Epoch)]
    assert (records[0].name, len(epochs)) == ("MAST", 6)
    assert {orbit.satellite for orbit in read_records([navigation])} >= set(epochs[0].observations["satellite"])


@pytest.mark.parametrize("recording", ["ubx/F9T-L2-5min.ubx.gz", "ubx/ubx_20080526.ubx"])
def test_rinex_of_a_real_recording_is_the_boxs_to_the_resolution_of_the_link(config, field_data, tmp_path, recording):
    box, source = Outgoing(), field_data / "raw" / recording
    box.put_records(read_records([source]))
    box.deliver(config, "W01")
    assert main(["convert", str(source), "--out", str(tmp_path / "box.rnx")]) == 0
    files = tmp_path / "box.rnx", export(config, "rinex")
    boxes, hubs = ([each for each in read_records([path]) if isinstance(each, Epoch)] for path in files)
    assert len(boxes) > 200
    assert [epoch.time_ns for epoch in boxes] == [epoch.time_ns for epoch in hubs]
    box_rows, hub_rows = (
        np.concatenate([rows[np.argsort(signal_keys(rows))] for _, rows in epochs]) for epochs in (boxes, hubs)
    )
    assert np.array_equal(signal_keys(box_rows), signal_keys(hub_rows))
    assert np.array_equal(box_rows["flags"] & LOST_LOCK, hub_rows["flags"] & LOST_LOCK)
    # MSM4's steps: 2^-24 and 2^-29 light milliseconds, here in cycles of the highest carrier, and 1 dB-Hz.
    steps = {"code_m": 2**-24 * LIGHT_M_S / 1e3, "phase_cycles": 2**-29 * 1605.375e3, "cn0_dbhz": 1.0}
    for field, step in steps.items():
        np.testing.assert_allclose(hub_rows[field], box_rows[field], rtol=0, atol=step / 2 + 0.001)  # RINEX rounds
