import re
from html.parser import HTMLParser

import georinex
import numpy as np
import pytest

from edge.alarm.rules import Level, Rules
from edge.cli import main
from edge.formats.files.reader import read_records
from edge.gnss.records import LOST_LOCK, AlarmRecord, Epoch, Solution, Station
from edge.gnss.signals import LIGHT_M_S, System
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, format_utc, from_utc
from edge.hub.site.setup import add_station
from edge.link.payloads import Setup
from edge.link.replication import Stream
from edge.simulate import Receiver, Scenario, simulate
from edge.store.folder import raw_folder
from edge.store.raw_files import log_file
from edge.store.writer import Writer
from edge.survey.report import page, plots
from edge.survey.report.data import OWN, ReportData, SolutionSeries, hourly, running_means_mm, velocities_mm_per_day
from edge.survey.signal_quality import SignalQuality
from tests.support.box import SCENARIO, Box, bursts
from tests.support.hub import START_NS, Outgoing, make_site, solution_at

MIDNIGHT_NS = from_utc(START_NS)
HOSTILE = "<script>alert('$x^')</script>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.words = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.words.append(data)


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the words, as drawing takes a second a page."""
    for name in ("displacement", "means", "velocity", "completeness"):
        monkeypatch.setattr(plots, name, lambda *_: None)
    for name in ("picture", "_by_hour", "_by_direction"):
        monkeypatch.setattr(f"edge.survey.report.page.{name}", lambda *_: "")


def report(tmp_path, *words):
    assert main(["report", *map(str, words), "--out", str(tmp_path / "page.html")]) == 0
    return Page((tmp_path / "page.html").read_text())


def series_of(seconds, east_mm):
    series = SolutionSeries()
    for second in seconds:
        moved_m = (1e-3 * east_mm(second), 0.0, 0.0)
        series.add(Solution(MIDNIGHT_NS + second * SECOND, "ok", 9, (50.0, 0.0, 0.0), (1e-3,) * 3, moved_m))
    return series


def quality_of(records, mask_deg=0):
    quality = SignalQuality(mask_deg)
    list(quality.measure(records))
    return quality


def test_a_report_leaves_out_the_move_of_a_monitor_and_joins_nothing_across_it():
    series = series_of(range(0, 86_400, 30), lambda s: 40 if s <= 36_000 else 50_000 if s < 39_600 else 2)
    move = AlarmRecord(MIDNIGHT_NS + 11 * HOUR, "datum", "reset", {"kind": "move", "gap_s": 3600})
    data = ReportData("W01", "a test", series, SignalQuality(0), [(OWN, move)])
    moved = data.moved_mm()
    assert set(moved.most[:, 0]) == {40, 2}
    assert velocities_mm_per_day(moved, 6, data.resets_ns).means == pytest.approx(0, abs=1e-6)
    thin = moved.thinned(1000 * DAY, [move.time_ns])
    assert not ((thin.least[:, 0] == 2) & (thin.most[:, 0] == 40)).any()
    assert np.isnan(moved.broken(DAY, moved.most[:, 0], cuts_ns=[move.time_ns])[1][0]).sum() == 1
    text = Page(page.page(data, data.end_ns)).text
    assert "Moved to a new point" in text and "Largest displacement east +2.0 mm" in text


def test_means_and_velocities_of_a_steady_creep_do_not_cross_a_reset_of_the_datum():
    reset_s = 30 * 3600 + 1860
    moved = series_of(range(0, 3 * 86_400, 30), lambda s: (s - reset_s * (s >= reset_s)) / 3600).moved_mm()
    resets_ns = [MIDNIGHT_NS + reset_s * SECOND]
    hours = hourly(moved, resets_ns)
    assert len(hours.counts) == 71 and hours.means[:3, 0] == pytest.approx([0.5, 1.5, 2.5], abs=0.01)
    for length in (12, 24):
        means = running_means_mm(hours, length, resets_ns)
        assert means.means[-1, 0] == pytest.approx(72 - reset_s / 3600 - length / 2, abs=0.01)
        assert not ((means.last_ns > resets_ns[0]) & (means.last_ns < resets_ns[0] + 8 * HOUR)).any()
    for length in (1, 24):
        speeds = velocities_mm_per_day(moved, length, resets_ns)
        assert len(speeds.counts) > 1000 and np.abs(speeds.means - [24, 0, 0]).max() < 1e-3


def test_a_peak_of_one_second_survives_thinning_and_a_gap_is_left_open():
    series = series_of([*range(12_000), *range(30_000, 42_000)], lambda second: 80 * (second == 7777))
    moved = series.moved_mm()
    assert len(moved.counts) == 200 and series.state_ns["ok"] == 24_000 * SECOND
    assert series.longest_gap == (MIDNIGHT_NS + 11_999 * SECOND, MIDNIGHT_NS + 30_000 * SECOND)
    data = ReportData("W01", "", series, SignalQuality(10), [], asked_ns=(MIDNIGHT_NS, MIDNIGHT_NS + 30 * DAY))
    pieces = plots.displacement(data, moved).axes[1].collections[0].get_paths()
    assert [piece.vertices[:, 1].max() for piece in pieces] == pytest.approx([80, 0])


@pytest.mark.parametrize(
    ("seconds", "covered_s"), [([0, *range(9000, 9100)], 101), ([*range(100), *range(100, 1100, 10)], 1055)]
)
def test_a_lone_first_epoch_covers_no_gap_and_a_slower_rate_is_no_lasting_gap(seconds, covered_s):
    assert series_of(seconds, float).sampling.covered_ns == covered_s * SECOND


def test_multipath_is_the_noise_that_was_simulated_and_slips_are_counted_once():
    receiver = Receiver.ideal("rover", interval_s=5, signals=("G1C", "G2L"))
    records = list(simulate(Scenario(duration_s=2 * 3600), receiver))  # with both atmospheres, and over one batch
    random, epochs = np.random.default_rng(1), [each for each in records if isinstance(each, Epoch)]
    satellite = np.intersect1d(*(epoch.observations["satellite"] for epoch in (epochs[0], epochs[-1])))[0]
    for index, epoch in enumerate(epochs):
        rows = epoch.observations
        own = rows["satellite"] == satellite
        rows["code_m"] += random.normal(0, np.where(rows["band"] == 1, 0.3, 0.5)) + 1e-3 * LIGHT_M_S * (index >= 700)
        rows["phase_cycles"][own] += np.where(rows["band"][own] == 1, index >= 300, index >= 1024)
        rows["flags"][own] |= np.uint8(LOST_LOCK * (index == 500))
        rows["cn0_dbhz"] = np.where(rows["band"] == 1, 44, 38)
    tally = quality_of(records).systems[System.GPS]
    assert tally.total("slips") == 3
    figures = [tally.figure(name)[0] for name in ("mp1", "mp2", "cn0_first", "cn0_second")]
    assert figures == pytest.approx([0.3, 0.5, 44, 38], rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_multipath_agrees_with_a_plain_computation_on_another_reader(field_data):
    path = field_data / "baselines/geonet/07590920.05o"
    data, alpha = georinex.load(path, useindicators=True), (1575.42 / 1227.6) ** 2
    squares = []
    for name in data.sv.values:
        arcs, last, own = [], None, data.sel(sv=name)
        columns = (own[kind].values for kind in ("C1", "P2", "L1", "L2", "L1lli", "L2lli"))
        for index, (p1, p2, l1, l2, *flags) in enumerate(zip(*columns, strict=True)):
            l1, l2 = l1 * LIGHT_M_S / 1575.42e6, l2 * LIGHT_M_S / 1227.6e6
            if np.isnan(p1 + p2 + l1 + l2):
                continue
            follows = last and index - last[0] <= 2
            slipped = follows and (any(flag % 2 == 1 for flag in flags) or abs(l1 - l2 - last[1]) > 0.16)
            arcs += [[]] if slipped or not follows else []
            mp1 = p1 - (1 + 2 / (alpha - 1)) * l1 + 2 / (alpha - 1) * l2
            mp2 = p2 - 2 * alpha / (alpha - 1) * l1 + (2 * alpha / (alpha - 1) - 1) * l2
            arcs[-1].append((mp1, mp2))
            last = index, l1 - l2
        squares += [(arc - np.mean(arc, axis=0)) ** 2 for arc in arcs if len(arc) > 10]
    tally, expected_m = quality_of(read_records([path])).systems[System.GPS], np.sqrt(np.vstack(squares).mean(axis=0))
    assert [tally.figure("mp1")[0], tally.figure("mp2")[0]] == pytest.approx(expected_m, abs=1e-3)


@pytest.fixture
def box(tmp_path):
    box = Box(tmp_path / "W01", str(tmp_path / "receiver"), str(tmp_path / "radio"))
    (folder := raw_folder(box.data_dir, "receiver")).mkdir(parents=True)
    log_file(folder, 0, 0, None).path.write_bytes(b"".join(bursts("rover")[:120]))
    writer = Writer(box.data_dir)
    writer.add_solutions(solution_at(0)._replace(time_ns=SCENARIO.start_ns + 30 * SECOND * n) for n in range(120))
    raised = AlarmRecord(SCENARIO.start_ns + MINUTE, "movement", "raised", {})
    writer.add_alarms([raised, AlarmRecord(raised.time_ns + HOUR // 2, "movement", "acknowledged", {"why": HOSTILE})])
    writer.commit()
    writer.close()
    return box


def test_a_boxs_page_fetches_nothing_and_keeps_text_as_text(box, tmp_path):
    result = report(tmp_path, box.path)
    assert len(result.addresses) == 13 and all(each.startswith("data:image/") for each in result.addresses)
    assert "script" not in result.tags and f"why {HOSTILE}" in result.text
    assert "120 solutions" in result.text and "GPS L1C, L2L" in result.text
    assert re.search(r"The newest data was [\d.]+ days old", result.text)


def test_an_earlier_alarm_and_silence_at_the_end_are_both_shown(box, tmp_path, undrawn, monkeypatch):
    monkeypatch.setattr("edge.cli.report._PAGE_ROWS", 7)
    span = "--from", format_utc(SCENARIO.start_ns + HOUR // 2), "--to", format_utc(SCENARIO.start_ns + 5 * HOUR // 2)
    text = report(tmp_path, box.path, *span).text
    assert "Alarms standing at the end of the period: movement." in text
    assert "Movement is unknown for the last 1.5 h" in text and "60 solutions" in text
    assert "Of the period: ok 25.0%, no epoch 75.0%." in text


def test_a_silent_station_gets_a_page_with_the_alarm_that_still_stands(box, tmp_path):
    text = report(tmp_path, box.path, "--from", format_utc(SCENARIO.start_ns + DAY)).text
    assert "No data is held from this period" in text and "Alarms standing at the end of the period: movement" in text


def test_the_hourly_table_of_a_creep_of_a_millimetre_an_hour(undrawn):
    series = series_of(range(30, 25 * 3600, 60), lambda second: second / 3600)
    text = Page(page.page(ReportData("W01", "", series, SignalQuality(10), []), 0)).text
    first, last = (format_utc(MIDNIGHT_NS + days * DAY)[:10] for days in (0, 1))
    assert f"{first} 00:00 60 0.5 / 0.0 / 0.0 {first} 01:00" in text
    assert f"{last} 00:00 60 24.5 / 0.0 / 0.0 19.0 / 0.0 / 0.0 13.0 / 0.0 / 0.0" in text


def test_a_hubs_page(tmp_path, undrawn):
    config, box = make_site(tmp_path / "site"), Outgoing()
    add_station(config, "W01")
    box.put_solutions(map(solution_at, range(1, 601)))
    rules = Rules(levels=(Level("red", 10),), azimuth_deg=180)
    box.put(Stream.EVENTS, Setup(Station(antenna=HOSTILE), rules=rules), START_NS)
    box.put_records(simulate(Scenario(duration_s=600), Receiver("rover")))
    box.deliver(config, "W01")
    result = report(tmp_path, config.path, "--station", "W01", "--to", format_utc(START_NS + 601 * SECOND))
    assert "No alarm stood in this period." in result.text and "Galileo L1C, L7Q" in result.text
    assert "Along 180° Displacement (mm) 0.2 ± 1.0 -1.2 ± 1.0 0.0 ± 1.0 1.2 ± 1.0 1.2 ± 1.0 1.2 ± 1.0" in result.text
    assert HOSTILE in result.text and "script" not in result.tags
    assert "movement at 5 mm, if it is clear of the noise; red at 10 mm (3d)." in result.text


def test_files_with_and_without_a_reference(tmp_path, undrawn):
    for name in ("reference", "rover"):
        (tmp_path / name).write_bytes(b"".join(bursts(name)[:120]))
    rover = "--rover", tmp_path / "rover"
    assert "Baseline 147.3 m long, 30.0 m apart" in report(tmp_path, *rover, "--reference", tmp_path / "reference").text
    text = report(tmp_path, *rover, "--station", HOSTILE).text
    assert f"Station {HOSTILE}" in text and "says nothing of movement" in text and "No alarm" not in text


def test_a_flood_of_silences_does_not_push_a_movement_out_of_the_list(undrawn):
    names = ["movement", *["no-data"] * 300]
    alarms = [(OWN, AlarmRecord(MIDNIGHT_NS + n * SECOND, name, "raised", {})) for n, name in enumerate(names)]
    text = Page(page.page(ReportData("W01", "", series_of(range(400), float), SignalQuality(10), alarms), 0)).text
    assert "movement raised" in text and "101 more records are left out" in text


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["--from", "2130-01-01"], 1, "there is no solution or observation in that time"),
        (["--station", "W01"], 2, "is a box's"),
        (["--engine", "td"], 2, "--engine goes with files"),
        (["--out", "{data}/pitwall.db"], 2, "is not a page"),
        (["--out", "{data}/raw/receiver/page.html"], 2, "write somewhere else"),
    ],
)
def test_refusals(box, tmp_path, capsys, words, code, message):
    words = [word.format(data=box.data_dir) for word in words]
    assert main(["report", str(box.path), "--out", str(tmp_path / "page.html"), *words]) == code
    assert message in capsys.readouterr().err and not (tmp_path / "page.html").exists()
