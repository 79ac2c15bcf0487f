"""Real recordings through the compact formats."""

from itertools import islice

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.formats.compact import decode_solution, encode_solution
from edge.formats.files.reader import read_records
from edge.formats.rinex.export import write_rinex
from edge.formats.tables.output import format_row
from edge.gnss.ephemeris import Ephemeris
from edge.gnss.records import HALF_CYCLE
from edge.gnss.time import from_calendar
from edge.solve.settings import Settings
from tests.support import compact
from tests.support.simulated import epochs_of


def round_trip(records):
    return compact.copy_of(compact.blocks_of(records))


@pytest.mark.parametrize("name", compact.RECORDINGS)
def test_every_make_comes_back_in_half_of_msm4(field_data, name):
    epochs = epochs_of(compact.recording(field_data, name, 120))
    compact.assert_same_epochs(round_trip(epochs), epochs)
    live = compact.heard(compact.pieces_of(epochs, 30))
    compact.assert_same_epochs(live, compact.at_times_of(live, epochs), flags=HALF_CYCLE)
    interval_s = max((epochs[-1].time_ns - epochs[-2].time_ns) / 1e9, 1)
    blocks = compact.blocks_of(epochs, round(interval_s))
    kept = compact.at_times_of(compact.copy_of(blocks), epochs)
    assert sum(len(block.data) for block in blocks) <= compact.msm4_bytes(kept) / 2


@pytest.mark.parametrize("pattern", ["raw/sbf/pygpsdata*", "raw/rtcm3/testglo.rtcm3", "raw/novatel/oemv*"])
def test_other_streams_come_back(field_data, pattern):
    records = list(
        read_records(list(field_data.glob(pattern)), from_calendar(2009, 12, 18) if "glo" in pattern else None)
    )
    compact.assert_same_epochs(round_trip(records), records)


@pytest.mark.parametrize(
    "pattern", ["baselines/mosaic/base.nav", "baselines/wettzell/*_MN.rnx", "raw/novatel/test1_rcvr1*"]
)
def test_ephemerides_of_every_constellation_come_back(field_data, pattern):
    sets = [record for record in read_records(list(field_data.glob(pattern))) if isinstance(record, Ephemeris)]
    sets = list({(each.satellite, each[1]): each for each in sets}.values())
    copy = round_trip(sets)
    assert len(copy) == len(sets) > 5
    for got, sent in zip(copy, sets, strict=True):
        for field, value in sent._asdict().items():
            is_exact = field.endswith("_ns") or isinstance(value, int | str)
            assert getattr(got, field) == (value if is_exact else pytest.approx(value, rel=1e-9, abs=0)), field


@pytest.mark.parametrize("name", ["u-blox, walking", "STR17, RTCM", "Rosalia, forest", "GEONET 0759"])
def test_rinex_from_the_copy_matches(field_data, tmp_path, name):
    records = compact.recording(field_data, name, 80)
    for _, rows in epochs_of(records):
        rows["doppler_hz"] = np.nan
    for stem, source in (("box", records), ("hub", round_trip(records))):
        write_rinex(source, tmp_path / f"{stem}.rnx", tmp_path / f"{stem}.nav")
    box, hub = (list(read_records([tmp_path / f"{stem}.rnx"])) for stem in ("box", "hub"))
    compact.assert_same_epochs(hub, box, slack=0.001)
    assert hub[0] == box[0]
    sets = [{each._replace(sent_ns=None) for each in read_records([path])} for path in tmp_path.glob("*.nav")]
    assert sets[:1] == sets[1:]


@pytest.mark.parametrize("engine", ["auto", "td"])
def test_the_copy_solves_to_the_same_baseline_and_the_rows_survive(field_data, engine):
    folder = field_data / "baselines/herstmonceux"
    files = ("hers0010.18O", "hert0010.18O", "brdc0010.18n")
    reference, rover, orbits = (list(islice(read_records([folder / name]), 360)) for name in files)
    original, copy = (
        compact.solved(Monitor(Settings(engine)), orbits + first, second)
        for first, second in ((reference, rover), (round_trip(reference), round_trip(rover)))
    )
    pairs = [(a, b) for a, b in zip(original, copy, strict=True) if a.state == b.state == "ok"]
    assert len(pairs) > 100
    # The triple-difference filter is still uncertain by centimetres, and any rounding moves it by a share of that.
    limits_m = 0.0005 if engine == "auto" else np.array([a.sigma_m for a, _ in pairs]) / 4
    assert np.all(abs(np.array([np.subtract(a.enu_m, b.enu_m) for a, b in pairs])) < limits_m)
    assert [format_row(decode_solution(encode_solution(each))) for each in original] == list(map(format_row, original))
