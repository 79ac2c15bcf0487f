"""What one make of receiver or stream leaves out or does differently, through to the solution."""

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.formats.binary.fields import BitWriter
from edge.formats.binary.framing import StreamContext
from edge.formats.files.reader import read_records
from edge.formats.rinex.export import write_rinex
from edge.formats.rtcm3.encoder import frame
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from edge.gnss.signals import parse_satellite
from edge.gnss.time import MILLISECOND, SECOND, WEEK
from edge.solve.settings import Settings
from edge.survey.replay import Recording, Replay
from tests.support import rtcm
from tests.support.streams import rawx, rawx_row

GEOSTATIONARY = [parse_satellite(f"C{number:02}") for number in (1, 2, 3, 4, 5, 59, 60)]


def test_a_ubloxs_geostationary_phases_gain_half_a_cycle():
    decoder = StreamDecoder()
    (epoch,) = decoder.feed(rawx(9, *(rawx_row(3, number) for number in (5, 6, 58, 59)))) + decoder.finish()
    assert (epoch.observations["phase_cycles"] % 1).tolist() == [0.5, 0, 0, 0.5]


@pytest.mark.parametrize("from_epoch", [0, 80], ids=["between makes", "from an upgrade on"])
def test_half_a_cycle_in_them_moves_neither_the_fix_nor_the_datum(field_data, from_epoch):
    reference, rover, orbits = (
        list(read_records([*(field_data / "baselines/wettzell").glob(f"{name}*")])) for name in ("WTZR", "WTZZ", "ESBC")
    )

    def solved():
        return list(Recording(*map(iter, (orbits, reference, rover))).solutions(Monitor(Settings())))

    before, shifted = solved(), 0
    for _, rows in rtcm.only(Epoch, rover)[from_epoch:]:
        rows["phase_cycles"] += (is_shifted := np.isin(rows["satellite"], GEOSTATIONARY)) / 2
        shifted += is_shifted.sum()
    after = solved()
    assert shifted >= 40 and after[-1].state == "ok" and {each.alarm for each in after} == {"none"}
    assert after[-1].enu_m == pytest.approx(before[-1].enu_m, abs=0.001)
    assert after[-1].displacement_m == pytest.approx(before[-1].displacement_m, abs=0.001)


@pytest.mark.parametrize("source", ["rover", "orbits", None])
def test_glonass_msm4_takes_its_channels_from_elsewhere_or_says_what_it_lacks(tmp_path, caplog, source):
    epochs = [rtcm.epoch_at(rtcm.NOON + second * SECOND, ["G05 1C", "R03 1C"]) for second in range(5)]
    base, rover, orbits = (tmp_path / name for name in ("base", "rover", "orbits"))
    base.write_bytes(b"".join(rtcm.encode(epochs, msm=4)))
    rover.write_bytes(b"".join(rtcm.encode(epochs, msm=7 if source == "rover" else 4)))
    write_rinex([rtcm.glonass_at("R03", rtcm.NOON), *epochs], tmp_path / "unused", orbits)
    recording = Replay([base], [rover], [orbits] * (source == "orbits")).recording
    phases = [epoch.observations["phase_cycles"][1] for epoch in rtcm.only(Epoch, recording.reference)]
    truth = [epoch.observations["phase_cycles"][1] if source else np.nan for epoch in epochs]
    assert phases == pytest.approx(truth, abs=0.01, nan_ok=True)
    assert ("the phase of R03 is left out" in caplog.text) == (not source)


def test_sbas_in_a_legacy_message_is_kept_beside_gps_in_msm():
    writer = BitWriter()
    head = (1002, 12), (0, 12), (rtcm.NOON % WEEK // MILLISECOND, 30), (1, 1), (2, 5), (0, 4)
    rows = [((number, 6), (0, 1), (9, 24), (9, 20), (127, 7), (125, 8), (180, 8)) for number in (5, 53)]
    for value, width in (*head, *rows[0], *rows[1]):
        writer.put(value, width)
    msm = rtcm.encode([rtcm.epoch_at(rtcm.NOON, ["G05 1C"])], without=[1013])
    (epoch,) = rtcm.only(Epoch, rtcm.decode([frame(writer.to_bytes()), *msm], StreamContext(rtcm.NOON)))
    rows = rtcm.by_name(epoch)
    assert list(rows) == ["G05 1C", "S33 1C"] and rows["G05 1C"]["code_m"] < 2.2e7


def test_rtcm_from_a_clock_that_is_not_steered_is_on_the_second():
    epoch = rtcm.epoch_at(rtcm.NOON - 3 * MILLISECOND, ["G05 1C"])
    (sent,) = rtcm.only(Epoch, rtcm.decode(rtcm.encode([epoch])))
    assert sent.time_ns == rtcm.NOON
    assert sent.observations["code_m"] - epoch.observations["code_m"] == pytest.approx(899_377.374, abs=0.001)
