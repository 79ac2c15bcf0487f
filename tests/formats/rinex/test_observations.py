import math

import pytest

from edge.errors import PitwallError
from edge.formats import compression
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Station
from edge.gnss.signals import UNKNOWN_CHANNEL
from tests.support.rinex_in import (
    POSITION,
    comparable,
    epoch,
    epochs_of,
    event,
    header,
    label,
    read,
    seconds_of,
    signals,
    sky,
    survey,
    type_lines,
)

VERSIONS = pytest.mark.parametrize("version", [2.11, 3.04, 4.01])


def rows(folder, version, types, satellites, **options):
    (only,) = epochs_of(read(folder, header(version, types, **options) + epoch(version, 0, satellites)))
    return signals(only)


@VERSIONS
def test_values(tmp_path, caplog, version):
    values = [21_000_000.125, (-110_355_551.001, 1), 47.25, 21_000_003.5, (0.375, 2), 0, -1234.5]
    station, only = read(tmp_path, header(version) + epoch(version, 7.1234567, {"G07": values}))
    assert station == Station(POSITION, name="WALL")
    assert only.time_ns == (2304 * 604_800 + 561_607) * 10**9 + 123_456_700  # Saturday noon of week 2304
    l1, l2 = signals(only)["G07 1C"], signals(only)["G07 2W"]
    fields = ["code_m", "phase_cycles", "cn0_dbhz", "doppler_hz", "flags", "channel"]
    assert l1[fields].item() == (21_000_000.125, -110_355_551.001, 47.25, -1234.5, LOST_LOCK, 0)
    assert (l2["code_m"], l2["phase_cycles"], l2["flags"]) == (21_000_003.5, 0.375, HALF_CYCLE)
    assert all(math.isnan(l2[name]) for name in ("cn0_dbhz", "doppler_hz", "lock_s"))
    assert not caplog.messages


def test_a_version_2_phase_carries_whichever_code_its_band_has(tmp_path):
    satellites = {"G01": [1, 2, 3, 4, 5, 6], "G02": [None, 2, 3, None, 5, 6], "R03": [1, 2, 3, 4, 5, 6]}
    found = rows(tmp_path, 2.11, ["C1", "P1", "L1", "P2", "C2", "L2"], satellites)
    with_phase = {name: (r["code_m"], r["phase_cycles"]) for name, r in found.items() if r["phase_cycles"] > 0}
    assert with_phase == {
        "G01 1C": (1, 3),
        "G01 2W": (4, 6),
        "G02 1C": (2, 3),
        "G02 2W": (5, 6),
        "R03 1C": (1, 3),
        "R03 2P": (4, 6),
    }
    assert (found["G01 1W"]["code_m"], found["G01 2X"]["code_m"], found["R03 2C"]["code_m"]) == (2, 5, 5)


@pytest.mark.parametrize(
    ("version", "satellite", "types", "expected"),
    [
        (2.01, "G01", ["L1", "P1", "L2", "C2"], ["1W", "2X"]),
        (2.11, "E01", ["L1", "L2", "L5", "L7", "L8"], ["1X", "5X", "7X", "8X"]),
        (2.12, "G01", ["LA", "CA", "L1", "P1", "LC", "CC"], ["1C", "1W", "2X"]),
        (3.02, "C06", ["C1I", "L1I", "L1X", "L7I"], ["2I", "2X", "7I"]),
        (3.03, "C19", ["L1X", "L2I"], ["1X", "2I"]),
        (3.04, "C19", ["L1X", "L1I"], ["1X", "2I"]),
        (3.04, "G01", ["X1", "I1", "L1C", "L6C"], ["1C"]),
    ],
)
def test_signal_names(tmp_path, version, satellite, types, expected):
    found = rows(tmp_path, version, types, {satellite: [5] * len(types)}, system=satellite[0])
    assert [name[4:] for name in found] == expected


def test_beidou_is_not_guessed_in_version_2(tmp_path, caplog):
    assert list(rows(tmp_path, 2.11, ["L2"], {"G01": [5], "C06": [5]})) == ["G01 2W"]
    assert "no signals for its constellation" in caplog.text


def test_scale_factors(tmp_path):
    extra = label("G   10", "SYS / SCALE FACTOR") + label("G  100   1 L1C", "SYS / SCALE FACTOR")
    row = rows(tmp_path, 3.04, ["C1C", "L1C"], {"G01": [250, 250]}, extra=extra)["G01 1C"]
    assert (row["code_m"], row["phase_cycles"]) == (25, 2.5)


def test_wavelength_factors_and_their_reversal(tmp_path):
    extra = label("     1     2", "WAVELENGTH FACT L1/2") + label("     1     1     1   G 3", "WAVELENGTH FACT L1/2")
    satellites = {"G01": [5, 5], "G02": [5, (5, 2)], "G03": [5, (5, 4)], "R01": [5, 5]}
    found = rows(tmp_path, 2.11, ["L1", "L2"], satellites, extra=extra)
    assert {name: row["flags"] for name, row in found.items() if row["flags"]} == {"G01 2W": HALF_CYCLE}


def test_glonass_channels(tmp_path):
    extra = label("  2 R01  1 R10 -7", "GLONASS SLOT / FRQ #")
    found = rows(tmp_path, 3.04, ["L1C"], {"R01": [5], "R10": [5], "R11": [5]}, system="R", extra=extra)
    assert [row["channel"] for row in found.values()] == [1, -7, UNKNOWN_CHANNEL]


@pytest.mark.parametrize(
    ("system", "stated", "ahead_s"), [("M", "GLO", 18), ("M", "BDT", 14), ("R", "", 18), ("C", "", 14), ("R", "GPS", 0)]
)
def test_time_systems(tmp_path, system, stated, ahead_s):
    extra = label(f"  2024     3     9    12     0    0.0000000     {stated}", "TIME OF FIRST OBS")
    text = header(3.04, ["L5X", "L2X"], system, extra) + epoch(3, 0, {system.replace("M", "G") + "01": [5, 5]})
    assert seconds_of(read(tmp_path, text)) == [ahead_s]


@VERSIONS
def test_events(tmp_path, caplog, version):
    raised = label("        1.5000        0.0100       -0.0200", "ANTENNA: DELTA H/E/N")
    new_types = type_lines(version, ["L2"] if version < 3 else ["L2W"])
    text = survey(version, [0]) + epoch(version, 30, sky(30), flag=1) + epoch(version, 30, sky(7), flag=6)
    text += event(version, 5) + event(version, 4, label(epoch(version, 45, sky(45)).split("\n")[0], "COMMENT"))
    text += epoch(version, 60, sky(60)) + event(version, 3, raised + new_types) + epoch(version, 90, {"G01": [5]})
    _, first, after_failure, third, station, last = read(tmp_path, text)
    assert seconds_of([first, after_failure, third, last]) == [0, 30, 60, 90]
    assert [set(e.observations["flags"]) for e in (first, after_failure, third)] == [{0}, {LOST_LOCK}, {0}]
    assert station == Station(POSITION, (0.01, -0.02, 1.5), "WALL")
    assert signals(last)["G01 2W"]["phase_cycles"] == 5
    assert not caplog.messages


def test_a_moving_antenna_is_reported(tmp_path, caplog):
    assert seconds_of(read(tmp_path, survey(2.11, [0]) + event(2, 2) + epoch(2, 30, sky(30)))) == [0, 30]
    assert "line 13: an event says that the antenna starts to move" in caplog.text


def test_files_joined_end_to_end(tmp_path, caplog):
    assert seconds_of(read(tmp_path, survey(2.11, [0, 30]) + "\ufeff" + survey(3.04, [60, 90]))) == [0, 30, 60, 90]
    assert not caplog.messages


@pytest.mark.parametrize("position", ["", "0.0000 0.0000 0.0000", "50.87 0.34 76.5", "unknown", "nan nan nan"])
def test_an_unusable_position_is_none(tmp_path, position):
    assert read(tmp_path, survey(3.04, extra=label(position, "APPROX POSITION XYZ")))[0].marker_m is None


@pytest.mark.parametrize(("encoding", "width"), [("utf-8", 20), ("utf-8", 18), ("cp1252", 20)])
def test_accents_do_not_shift_header_fields(tmp_path, encoding, width):
    line = "Süd-Ö".ljust(width) + "TRM57971.00     TZGD".ljust(40) + "ANT # / TYPE\n"
    station = read(tmp_path, survey(3.04, extra=line).encode(encoding))[0]
    assert (station.antenna_serial, station.antenna) == ("Süd-Ö", "TRM57971.00     TZGD")


RESAVINGS = {
    "padded": lambda text: "".join(line.ljust(130) + "\n" for line in text.splitlines()),
    "no last line end": str.rstrip,
    "blank lines at both ends": lambda text: f"\n\n{text}\n\n\n",
    "blank lines between epochs": lambda text: text.replace("\n>", "\n\n>").replace("\n 24", "\n\n 24"),
    "double-spaced": lambda text: text.replace("\n", "\n\n"),
    "title": lambda text: "Survey of the north wall\n" + text,
    "stripped": str.strip,
}


@VERSIONS
@pytest.mark.parametrize("resaving", RESAVINGS)
def test_resaved_files_read_alike(tmp_path, caplog, version, resaving):
    text = survey(version, count=14)
    assert comparable(read(tmp_path, RESAVINGS[resaving](text))) == comparable(read(tmp_path, text))
    assert not caplog.messages


def test_blank_records_survive_the_stripping_of_a_files_end(tmp_path, caplog):
    short = [{name: [*values[:5], None, None] for name, values in sky(s).items()} for s in (0, 30)]
    text = header(2.11) + epoch(2, 0, short[0]) + epoch(2, 30, short[1])
    assert comparable(read(tmp_path, text.rstrip())) == comparable(read(tmp_path, text))
    assert seconds_of(read(tmp_path, text)) == [0, 30]
    assert not caplog.messages


@VERSIONS
def test_the_size_of_reads_and_batches_changes_nothing(tmp_path, monkeypatch, version):
    text = survey(version, range(1100), count=1) + "".join(epoch(version, s, sky(s, 60)) for s in range(1100, 1250))
    whole = read(tmp_path, text)
    assert seconds_of(whole) == list(range(1250))
    monkeypatch.setattr(compression, "CHUNK_BYTES", 997)
    assert comparable(read(tmp_path, text)) == comparable(whole)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (survey(3.04).replace("G    7", "G    8"), "line 5: the header announces 8 types but lists 7"),
        (survey(3.04).replace("SYS / # / OBS TYPES", "COMMENT"), "lists no observation types"),
        (survey(2.11).replace("END OF HEADER", "COMMENT"), "line 6: .* no END OF HEADER"),
        (survey(3.04, extra=label("1e19 0 0", "ANTENNA: DELTA H/E/N")), "line 5: ANTENNA: DELTA H/E/N cannot be read"),
        (survey(3.04, extra=label("1,5 0 0", "ANTENNA: DELTA H/E/N")), "line 5: ANTENNA: DELTA H/E/N cannot be read"),
        (survey(3.04, extra=label("G    7", "SYS / SCALE FACTOR")), "SYS / SCALE FACTOR cannot be read"),
        (survey(3.04, extra=label(" " * 48 + "MSK", "TIME OF FIRST OBS")), "TIME OF FIRST OBS cannot be read: 'MSK'"),
        (survey(3.04, types=["L1C"] * 129), "limit of 128 types"),
        (survey(3.04, types=[f"L{b}{a}" for b in "125" for a in "ABCDEFGHIJK"]), "limit of 32 signals"),
        (survey(5.0), "is RINEX 5; versions 2, 3 and 4"),
        (header(3.04), "holds no whole epoch"),
    ],
    ids=lambda value: value if len(value) < 70 else "",
)
def test_a_header_that_cannot_be_trusted_is_refused(tmp_path, text, cause):
    with pytest.raises(PitwallError, match=f"file: .*{cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_a_line_may_end_in_the_slip_flag_of_a_blank_phase(tmp_path, caplog, version):
    text = header(version) + epoch(version, 0, {"G01": [2e7, (0, 1), *[None] * 5]}).replace("0.00017", "     1")
    assert signals(read(tmp_path, text)[-1])["G01 1C"][["code_m", "flags"]].tolist() == (2e7, LOST_LOCK)
    assert not caplog.messages


def test_an_event_line_without_its_mark_as_convbin_writes_it(tmp_path, caplog):
    unmarked = event(3.04, 3, label("WALL2", "MARKER NAME")).replace(">", " ")
    records = read(tmp_path, survey(3.04, [0]) + unmarked + epoch(3.04, 30, sky(30)))
    assert (seconds_of(records), records[-2].name) == ([0, 30], "WALL2")
    assert not caplog.messages
