"""Real logs of OEMV and OEM7 receivers, against RTKLIB and against themselves."""

from math import dist

import numpy as np
import pytest

from edge.formats.novatel import NovatelDecoder
from edge.formats.stream import StreamDecoder
from edge.gnss.records import LOST_LOCK, Epoch
from edge.gnss.signals import LIGHT_M_S, frequency_hz
from edge.gnss.time import SECOND
from edge.solve.reference import CodePosition
from tests.support.maker_logs import (
    assert_rows_agree,
    assert_sets_agree,
    decode_all,
    frames_of,
    row_name,
    rows_by_name,
    sets_by_name,
    through_convbin,
)

OEM7, OEMV, BINARY, ASCII = "20230819-061342qlnav.nov", "oemv_200911218.gps", "test1_rcvr2.dat", "test2_rcvr2.ASC"
EPOCHS = {OEM7: 30, OEMV: 46, "test1_rcvr1.dat": 545, BINARY: 594, ASCII: 429}


@pytest.fixture(scope="module")
def folder(field_data):
    return field_data / "raw" / "novatel"


@pytest.fixture(scope="module")
def records(folder):
    return {path.name: decode_all(NovatelDecoder, frames_of(path)) for path in folder.iterdir()}


def test_every_file_is_read(records):
    assert {name: sum(isinstance(one, Epoch) for one in found) for name, found in records.items()} == EPOCHS


@pytest.mark.parametrize("name", [OEM7, OEMV, "test1_rcvr1.dat", BINARY])
def test_measurements_agree_with_convbin(records, folder, tool, tmp_path, name):
    ours = rows_by_name(records[name])
    theirs = rows_by_name(through_convbin(tool("convbin"), folder / name, "nov", tmp_path))
    # It passes on the codes of NavIC satellites that the receiver puts up to 470,000 km away.
    assert_rows_agree(ours, {key: row for key, row in theirs.items() if row["code_m"] < 1.3e8})


@pytest.mark.parametrize(("name", "systems"), [(OEM7, "CEGJR"), (OEMV, "GR")])
def test_ephemerides_agree_with_convbin(folder, tool, tmp_path, name, systems):
    stream = StreamDecoder()
    ours = sets_by_name(stream.feed((folder / name).read_bytes()) + stream.finish())
    theirs = sets_by_name(through_convbin(tool("convbin"), folder / name, "nov", tmp_path))
    assert ours.keys() == theirs.keys()
    assert {satellite[0] for satellite, _, _ in ours} == set(systems)
    for key, ephemeris in ours.items():
        wrong_in_convbin = ["fit_hours"] if key[0].startswith("J") else []  # it always sets QZSS's flag
        assert_sets_agree(ephemeris, theirs[key], 1e-11, but=["sent_ns", *wrong_in_convbin])
        assert abs(ephemeris.sent_ns - theirs[key].sent_ns) <= 30 * SECOND


def test_ascii_ephemerides_agree_with_binary_ones_of_the_same_hour(records):
    binary, text = sets_by_name(records[BINARY]), sets_by_name(records[ASCII])
    assert len(binary.keys() & text.keys()) >= 10
    for key in binary.keys() & text.keys():
        assert_sets_agree(text[key], binary[key], 1e-5, but=["sent_ns"])  # ASCII gives the clock six digits


def test_ascii_phase_follows_doppler(records):
    rows = rows_by_name(records[ASCII])
    pairs = [
        (rows[time_ns - SECOND, name], row) for (time_ns, name), row in rows.items() if (time_ns - SECOND, name) in rows
    ]
    before, after = np.array(pairs).T
    held = (after["lock_s"] > before["lock_s"]) & (before["flags"] == 0)
    misfit_cycles = after["phase_cycles"] - before["phase_cycles"] + (after["doppler_hz"] + before["doppler_hz"]) / 2
    assert held.sum() > 0.95 * len(rows)
    assert np.abs(misfit_cycles[held]).max() < 2


def test_ascii_roll_overs_are_those_of_the_uncompressed_log_that_followed(records):
    """The receiver kept its locks between the files, with phases up to 361 km from the codes."""

    def phase_less_code_m(epoch):
        return {
            row_name(row): row["phase_cycles"] * LIGHT_M_S / frequency_hz(row["satellite"], row["band"]) - row["code_m"]
            for row in epoch.observations[epoch.observations["lock_s"] > 600]
        }

    text, binary = (next(one for one in records[name] if isinstance(one, Epoch)) for name in (ASCII, BINARY))
    assert len(phase_less_code_m(text)) == 20
    assert phase_less_code_m(text) == pytest.approx(phase_less_code_m(binary), abs=10)


def test_a_restarted_lock_count_is_a_slip(folder):
    stream = StreamDecoder()
    rows = rows_by_name(stream.feed((folder / OEM7).read_bytes()) + stream.finish())
    slipped = np.array([row for row in rows.values() if row["flags"] & LOST_LOCK])
    assert len(slipped) >= 6
    assert slipped["lock_s"].max() < 10


@pytest.mark.parametrize("name", [BINARY, ASCII])
def test_code_and_gpsephem_give_the_receivers_own_position(records, folder, name):
    """convbin reads neither GPSEPHEM nor ASCII. Both files are of one antenna, which did not move."""
    fix = next(frame for frame in frames_of(folder / ASCII) if frame.startswith(b"#BESTXYZA"))
    position = CodePosition()
    for record in records[name]:
        position.add(record)
    assert position.count > 400
    assert dist(position.mean_m, map(float, fix.split(b";")[1].split(b",")[2:5])) < 5
