"""Thinning and moving out old data, and the warning of a filling disk. All data is simulated."""

import gzip
from contextlib import closing
from functools import cache

import numpy as np
import pytest

from edge.errors import PitwallError, UsageError
from edge.gnss.records import Epoch, Station
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND
from edge.hub import disk
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, write_state
from edge.hub.archive.summariser import summarise
from edge.hub.network import records
from edge.hub.retention import Retention
from edge.hub.site.setup import add_station
from edge.hub.source import HubExports, HubSource, station_archive
from edge.network.frame import NetworkFrame
from edge.network.solver import NetworkRow
from edge.simulate import simulate
from edge.state.export import Query, export, listing
from tests.support.box import RECEIVERS, SCENARIO, rows_of
from tests.support.hub import START_NS, Outgoing, make_site, solution_at
from tests.support.linked import pitwall
from tests.support.notify import with_text

DAY_S = 86_400


class Site:
    def __init__(self, folder, text, own):
        self.config = with_text(make_site(folder / "north"), f"[retention]\n{text}")
        add_station(self.config, "W01")
        self.config.data_dir.mkdir()
        self.database = own(Database(self.config.data_dir))

    def add_solutions(self, seconds):
        (box := Outgoing()).put_solutions(map(solution_at, seconds))
        box.deliver(self.config, "W01")
        return self

    def add_epochs(self, days, name="W01"):
        (box := Outgoing()).put_records([Station(name="W01"), *(epoch_at(s) for s in range(0, days * DAY_S, 300))], 30)
        box.deliver(self.config, name)
        return self

    def summarise(self):
        while summarise(self.config.data_dir, self.database):
            pass

    def thin(self):
        while Retention(self.config, self.database).work():
            pass

    def per_day(self, day):
        """Solutions and epochs."""
        span = START_NS + day * DAY, START_NS + (day + 1) * DAY
        with station_archive(self.config, "W01") as archive:
            epochs = [each for each in archive.records(*span) if isinstance(each, Epoch)]
            return archive.count_solutions(*span), sum(span[0] <= each.time_ns < span[1] for each in epochs)

    def exported(self, form, *span):
        return b"".join(export(HubExports(self.config), Query(form, "W01", *span)))

    def listed(self, form):
        return listing(HubExports(self.config), Query(form, "W01"))["files"]


@cache
def one_epoch():
    return next(each for each in simulate(SCENARIO, RECEIVERS["rover"]) if isinstance(each, Epoch))


def epoch_at(second):
    rows = one_epoch().observations.copy()
    rows["code_m"] += np.random.default_rng(second).integers(0, 1000, len(rows))
    return Epoch(START_NS + second * SECOND, rows)


@pytest.fixture
def make(tmp_path, own, monkeypatch):
    monkeypatch.setattr("edge.hub.archive.database._DURABLE", "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF")
    monkeypatch.setattr("edge.hub.archive.summariser._QUARTERS_AT_ONCE", 1000)
    monkeypatch.setattr("edge.hub.retention.hub_time_ns", lambda: START_NS + 20_000 * DAY)  # far ahead
    return lambda text: Site(tmp_path, text, own)


def days_of_solutions(first, end, dense=True):
    """One an hour, and on the first day one in 10 s."""
    seconds = {*range(18 + first * DAY_S, end * DAY_S, 3600), *(range(18, DAY_S, 10) if dense else ())}
    return sorted(seconds)


def test_solutions_are_moved_out_whole_and_thinned_and_every_chart_stays_whole(make, tmp_path):
    site = make('solutions_days = 7\nmove_to = "../old"').add_solutions(days_of_solutions(0, 10))
    site.thin()
    assert site.per_day(0)[0] == 8639  # not before it is summarised
    site.summarise()
    spans = [(START_NS + start, START_NS + end) for start, end in [(0, 10 * DAY), (0, DAY), (HOUR, 70 * MINUTE)]]
    source, csv = HubSource(site.config), site.exported("csv", START_NS, START_NS + DAY + 18 * SECOND)

    def charts():
        return [source.series("W01", *span, 20)._asdict() for span in spans], source.span("W01")

    before, listed = charts(), site.listed("csv")
    site.thin()
    assert [site.per_day(day)[0] for day in range(3)] == [96, 24, 24]
    for _ in range(2):
        assert charts()[1] == before[1]
        for chart, old in zip(charts()[0], before[0], strict=True):
            for name in ("solutions", "low_mm", "mean_mm", "high_mm"):
                np.testing.assert_allclose(chart[name], old[name], atol=1e-5)
        with site.database.transaction() as connection:  # a late solution has its quarter summarised again
            Archive(connection, 1).add_late([solution_at(3628)])
        site.summarise()
    assert gzip.decompress((tmp_path / "old/W01/2025/W01_2025-03-03.csv.gz").read_bytes()) == csv
    assert site.listed("csv") == listed[1:]  # a mirror keeps its whole file


@pytest.mark.parametrize("interval_s", [0, 1800])
def test_epochs_are_moved_out_as_rinex_and_thinned_and_the_rest_is_untouched(make, tmp_path, interval_s):
    site = make(f'epochs_days = 7\nepochs_interval_s = {interval_s}\nmove_to = "../old"').add_epochs(10)

    def body(rinex):
        return rinex.partition(b"END OF HEADER")[2]

    old, young = (site.exported("rinex", START_NS + day * DAY, START_NS + (day + 1) * DAY) for day in (1, 2))
    listed = site.listed("rinex")
    site.thin()
    assert [site.per_day(day)[1] for day in (0, 2)] == [interval_s and 48, 288]
    assert body(gzip.decompress((tmp_path / "old/W01/2025/W01_2025-03-04.rnx.gz").read_bytes())) == body(old)
    assert body(site.exported("rinex", START_NS + 2 * DAY, START_NS + 3 * DAY)) == body(young)
    assert site.listed("rinex") == listed[48:]
    with station_archive(site.config, "W01") as archive:
        assert next(archive.records(START_NS + 5 * DAY, None)).name == "W01"


@pytest.mark.slow
def test_the_files_that_are_moved_out_can_be_solved(make, tmp_path):
    site = make('epochs_days = 7\nepochs_interval_s = 0\nmove_to = "../old"')
    add_station(site.config, "REF", "reference")
    for name, receiver in (("REF", "reference"), ("W01", "rover")):
        (box := Outgoing()).put_records(simulate(SCENARIO, RECEIVERS[receiver]), 30)
        box.put_records(map(epoch_at, range(DAY_S, 9 * DAY_S, 3600)), 30)
        box.deliver(site.config, name)
    site.thin()
    reference, rover, orbits = (next(tmp_path.glob(f"old/*/*/{name}.gz")) for name in ("REF*rnx", "W01*rnx", "W01*nav"))
    pitwall("solve", "--reference", reference, "--rover", rover, "--orbits", orbits, "--out", tmp_path / "W01.csv")
    last = rows_of((tmp_path / "W01.csv").read_bytes())[-1]
    assert site.per_day(0)[1] == 0 and last["state"] == "ok" and abs(float(last["e_m"]) - 120) < 0.01


def test_neither_wild_dates_nor_a_wrong_clock_age_the_data(make, monkeypatch):
    wild = [day * DAY_S + second for day in range(7000, 7050) for second in (0, 30)]
    site = make("solutions_days = 7\nsolutions_interval_s = 86400").add_solutions(days_of_solutions(0, 8, False) + wild)
    site.summarise()
    site.thin()
    assert site.per_day(0)[0] == 24
    site = site.add_solutions(days_of_solutions(7100, 7110, False))  # and then it runs on for days
    site.summarise()
    monkeypatch.setattr("edge.hub.retention.hub_time_ns", lambda: START_NS + 8 * DAY)
    site.thin()
    assert site.per_day(0)[0] == 24


def test_nothing_is_thinned_that_cannot_be_moved_out(make):
    site = make('epochs_days = 7\nmove_to = "../unmounted/old"\nepochs_interval_s = 0').add_epochs(9)
    with pytest.raises(PitwallError, match="unmounted/old: cannot be written"):
        site.thin()
    assert site.per_day(0)[1] == 288


@pytest.mark.parametrize("job", ["gap filler", "network"])
def test_epochs_wait_for_a_job_that_is_behind(make, job):
    site = make("epochs_days = 7\nepochs_interval_s = 0\n[network]")
    add_station(site.config, "REF", "reference")
    site.add_epochs(9).add_epochs(9, "REF").add_solutions(days_of_solutions(0, 9, False))
    for done_ns, left in ((START_NS + HOUR, 288), (START_NS + 9 * DAY, 48)):
        with site.database.transaction() as connection:
            write_state(connection, *(("filled 1", done_ns) if job != "network" else (job, {"until_ns": done_ns})))
        site.thin()
        assert site.per_day(0)[1] == left


def test_the_networks_rows_are_moved_out_and_thinned_too(make, tmp_path):
    site = make('solutions_days = 7\nsolutions_interval_s = 43200\nmove_to = "../old"')
    with site.database.transaction() as connection:
        records.create_tables(connection)
        records.save(connection, NetworkFrame(), {})
        records.add_rows(connection, [NetworkRow("W01", solution_at(s)) for s in days_of_solutions(0, 10, False)])
    site.thin()
    with snapshot(site.config.data_dir) as connection:
        assert len(list(records.stored_rows(connection, None, START_NS + DAY))) == 2
    (moved,) = tmp_path.glob("old/network.solution/2025/*")
    assert len(gzip.decompress(moved.read_bytes()).splitlines()) == 1 + 24


@pytest.mark.slow
def test_the_room_is_used_again(make):
    site, pages = make("solutions_days = 7\nepochs_days = 7\nepochs_interval_s = 0"), []
    for day in range(16):
        box = Outgoing()
        box.put_records(map(epoch_at, range(day * DAY_S, (day + 1) * DAY_S, 600)), 30)
        box.put_solutions(map(solution_at, range(day * DAY_S, (day + 1) * DAY_S, 60)))
        box.deliver(site.config, "W01")
        with site.database.transaction() as connection:  # summaries stay for ever, and are left out here
            connection.execute("DELETE FROM stale")
        site.thin()
        with site.database.connected() as connection:
            pages.append(connection.execute("PRAGMA page_count").fetchone()[0])
    assert pages[15] - pages[10] < (pages[6] - pages[1]) / 5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('move_to = "old"', "would do nothing"),
        ("epochs_days = 1", "from 7 to"),
        ('epochs_days = 20\n[daily_check]\nproducts = "p"', "must be above"),
    ],
)
def test_settings_that_would_surprise_are_refused(tmp_path, text, words):
    config = make_site(tmp_path, ('data_dir = "archive"', 'antennas = "a.atx"'))
    assert config.retention is None
    with pytest.raises(UsageError, match=words):
        with_text(config, f"[retention]\n{text}")


def warnings_of(tmp_path, monkeypatch, rooms_gb):
    """One for each hour."""
    with closing(Database(tmp_path)) as database, database.transaction() as connection:
        for room_gb in rooms_gb:
            monkeypatch.setattr(disk, "room_bytes", lambda *_, room_gb=room_gb: round(1e9 * room_gb))
            yield disk.watch_disk(tmp_path, connection, 10, disk.SAMPLE_S)


def test_a_filling_disk_warns_four_weeks_ahead_and_once_through_nightly_backups(tmp_path, monkeypatch):
    rooms_gb = [40 - hour / 24 - 2 * (hour % 24 == 3) for hour in range(24 * 20)]
    warnings = list(warnings_of(tmp_path, monkeypatch, [*rooms_gb, 500]))
    first = next(hour for hour, warning in enumerate(warnings) if warning)
    assert 26 <= (len(rooms_gb) * 2 - first) / 24 <= 31 and all(warnings[first:-1]) and not warnings[-1]
    assert "full in about 20 days" in warnings[-2]


@pytest.mark.parametrize("copied_at", [1, 30, 80, 150])
def test_one_large_copy_is_no_trend(tmp_path, monkeypatch, copied_at):
    assert not any(warnings_of(tmp_path, monkeypatch, [100 - h / 500 - 80 * (h >= copied_at) for h in range(300)]))


def test_a_disk_that_fills_within_hours_or_is_small_from_the_start_warns_at_once(tmp_path, monkeypatch):
    warnings = list(warnings_of(tmp_path, monkeypatch, [50] * 100 + [48, 46, 44]))
    assert not any(warnings[:-1]) and "22 h" in warnings[-1]
    assert disk.days_left([10**9], 10) == 18
