"""Files as they are found, against georinex and RTKLIB."""

import math
import re
import subprocess
import warnings
from collections import Counter
from itertools import islice

import numpy as np
import pytest

from edge.errors import PitwallError
from edge.formats.files.reader import identify, read_records
from edge.formats.text import read_blocks
from edge.gnss import time
from edge.gnss.ephemeris import GlonassEphemeris
from edge.gnss.records import LOST_LOCK
from edge.gnss.signals import satellite_name
from edge.solve.orbits import OrbitStore
from tests.support.rinex_in import comparable, epochs_of, saved, signals

EPOCH_LINE = re.compile(rb"\n(> \d{4}| [ \d]\d)( [ \d]\d){4} [ \d]{2}\.\d{7}  [01]")
FIELDS = {"C": "code_m", "P": "code_m", "L": "phase_cycles", "D": "doppler_hz", "S": "cn0_dbhz"}
GEORINEX_NAMES = {
    "clock_bias_s": "SVclockBias", "clock_drift": "SVclockDrift", "clock_drift_rate": "SVclockDriftRate",
    "sqrt_a": "sqrtA", "eccentricity": "Eccentricity", "inclination_rad": "Io", "inclination_rate_rad_s": "IDOT",
    "node_rad": "Omega0", "node_rate_rad_s": "OmegaDot", "perigee_rad": "omega", "mean_anomaly_rad": "M0",
    "mean_motion_excess_rad_s": "DeltaN", "cuc_rad": "Cuc", "cus_rad": "Cus", "crc_m": "Crc", "crs_m": "Crs",
    "cic_rad": "Cic", "cis_rad": "Cis",
}  # fmt: skip


def georinex_load(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import georinex

        return georinex.load(path, **options)


def nanoseconds(moment):
    return int((moment - np.datetime64("1980-01-06")) / np.timedelta64(1, "ns"))


@pytest.mark.parametrize("folder", ["formats", "orbits", "ppp", "baselines"])
def test_every_file_is_read_whole(field_data, caplog, folder):
    paths = sorted(path for path in (field_data / folder).rglob("*") if path.is_file())
    if folder in ("ppp", "baselines"):  # the tests of the solutions read the long ones
        paths = [path for i, path in enumerate(paths) if "rosalia" not in path.parts or i % 100 == 0]
        paths = [path for path in paths if path.stat().st_size < 2e6]
    read = Counter()
    for path in (path for path in paths if path.suffix not in (".txt", ".snx")):
        kind = identify(path)
        if kind == "observations":
            count = sum(len(EPOCH_LINE.findall(b"\n" + block)) for block in read_blocks(path))
            assert len(epochs_of(read_records([path]))) == count, path
        elif kind == "navigation":
            assert list(read_records([path])), path
        read[kind] += 1
    assert read["navigation"] and (read["observations"] or folder in ("orbits", "ppp"))
    # Several samples were trimmed, and the standard's examples have a moving antenna.
    assert [text for text in caplog.messages if not re.search("TIME OF LAST OBS|starts to move", text)] == []


@pytest.mark.parametrize("stem", ["ACOR00ESP_R_20213550000_01D_30S_MO.", "AJAC3550.", "KOSG0010.", "aopr0010.", "delf"])
def test_hatanaka_twins_agree(field_data, stem):
    one, other = (comparable(read_records([path])) for path in (field_data / "formats").glob(stem + "*"))
    assert len(one) > 2
    assert one == other


def test_quarter_hour_files_join(field_data):
    paths = sorted((field_data / "baselines/rosalia/ROSA").iterdir())[:3]
    times_ns = [epoch.time_ns for epoch in epochs_of(read_records(paths[::-1]))]
    assert times_ns == [time.from_calendar(2025, 1, 1, second=5 * i) for i in range(540)]


def test_two_real_stations_are_not_mixed(field_data):
    with pytest.raises(PitwallError, match="named 'HERS' and 'HERT', 136 m apart"):
        list(read_records(sorted((field_data / "baselines/herstmonceux").glob("*.18O"))))


def first_epochs(path, count):
    text = b"".join(read_blocks(path))
    following = next(islice(EPOCH_LINE.finditer(text), count, None), None)
    return text[: following.start() + 1] if following else text


@pytest.mark.parametrize(
    "name",
    [
        "formats/ACOR00ESP_R_20213550000_01D_30S_MO.rnx",
        "formats/P43300USA_R_20190012056_17M_15S_MO.crx.bz2",
        "formats/KMS300DNK_R_20221591000_01H_30S_MO.crx",
        "baselines/wettzell/WTZZ00DEU_R_20201770000_01D_30S_MO_120epoch.rnx",
    ],
)
def test_version_3_and_4_values_equal_georinex(tmp_path, field_data, name):
    text = first_epochs(field_data / name, 2)
    ours = {epoch.time_ns: signals(epoch) for epoch in epochs_of(read_records([saved(tmp_path, text)]))}
    # georinex refuses version 4, whose epochs are those of version 3.
    theirs = georinex_load(saved(tmp_path, text.replace(b"     4.00", b"     3.05", 1), "a.rnx"))
    compared = 0
    for code in (code for code in theirs.data_vars if code[0] in "CLDS"):
        values = theirs[code].values
        for t, s in np.argwhere(np.nan_to_num(values)):
            rows, signal = ours[nanoseconds(theirs.time.values[t])], f"{theirs.sv.values[s]} {code[1:]}"
            if code[0] in "CL" or signal in rows:  # a signal with neither code nor phase has no row
                value = rows[signal][FIELDS[code[0]]]
                assert value == type(value)(values[t, s])
                compared += 1
    assert (
        compared == sum(np.isfinite(r[f]) for e in ours.values() for r in e.values() for f in {*FIELDS.values()}) > 500
    )


@pytest.mark.parametrize(
    "name",
    [
        "formats/delf0010.21o",
        "formats/AJAC3550.21O",
        "formats/ab430140.18o.zip",
        "formats/14601736.18o",
        "formats/KOSG0010.95O",
        "baselines/herstmonceux/hers0010.18O",
        "baselines/herstmonceux/hert0010.18O",
        "baselines/paris/pana313z.23o",
    ],
)
def test_version_2_phases_and_slips_equal_convbin(tmp_path, field_data, tool, name):
    old, new = saved(tmp_path, first_epochs(field_data / name, 100)), tmp_path / "new"
    subprocess.run([tool("convbin"), "-r", "rinex", "-v", "3.04", "-o", new, old], check=True, capture_output=True)

    def by_band(path):
        epochs = epochs_of(read_records([path]))
        rows = {
            (e.time_ns, name[:5]): r
            for e in epochs
            for name, r in signals(e).items()
            if r["phase_cycles"] == r["phase_cycles"]
        }
        return {key: (row["phase_cycles"], row["flags"] & LOST_LOCK) for key, row in rows.items()}, epochs

    (ours, our_epochs), (theirs, their_epochs) = by_band(old), by_band(new)
    assert len(theirs) > 0.8 * len(ours) > 20  # convbin has no name for some signals
    assert all(ours[key][0] == phase and ours[key][1] <= slip for key, (phase, slip) in theirs.items())
    for mine, other in zip(our_epochs, their_epochs, strict=True):
        codes_m = other.observations["code_m"]
        assert np.isin(codes_m[np.isfinite(codes_m)], mine.observations["code_m"]).all()


@pytest.mark.parametrize(
    "name",
    [
        "14601736.18n",
        "ceda2100.18e",
        "amel0010.21g",
        "AMEL00NLD_R_20210010000_01D_MN.rnx",
        "BRDC00GOP_R_20210010000_01D_MN.rnx.gz",
    ],
)
def test_navigation_values_equal_georinex(field_data, name):
    theirs, compared = georinex_load(field_data / "formats" / name), 0
    for e in read_records([field_data / "formats" / name]):
        satellite, is_glonass = satellite_name(e.satellite), isinstance(e, GlonassEphemeris)
        lag_ns = 14 * time.SECOND * (satellite[0] == "C")
        stated_ns = time.to_utc(e.orbit_time_ns) if is_glonass else e.clock_time_ns - lag_ns
        other = theirs.sel(sv=satellite, time=np.datetime64("1980-01-06") + np.timedelta64(stated_ns, "ns"))
        if is_glonass:
            ours = [*e.position_m, *e.velocity_m_s, *e.acceleration_m_s2, e.clock_bias_s, e.clock_drift, e.channel]
            names = ["X", "Y", "Z", "dX", "dY", "dZ", "dX2", "dY2", "dZ2", "SVclockBias", "SVrelFreqBias", "FreqNum"]
        else:
            ours = [*(getattr(e, field) for field in GEORINEX_NAMES), time.to_week(e.orbit_time_ns - lag_ns)[1]]
            names = [*GEORINEX_NAMES.values(), "Toe"]
        assert ours == pytest.approx([float(other[name]) for name in names], rel=1e-14, abs=0)
        compared += 1
    assert compared >= 3


def test_broadcast_orbits_of_every_constellation_agree_with_sp3(field_data):
    book, errors_m = OrbitStore(), {}
    for ephemeris in read_records([field_data / "ppp/esbjerg/ESBC00DNK_R_20201770000_01D_MN.rnx.gz"]):
        book.add(ephemeris)
    [table] = read_records([field_data / "ppp/esbjerg/COD0MGXFIN_20201770000_01D_05M_ORB.SP3"])
    for column in range(0, len(table.times_ns), 7):
        for satellite, precise_m in zip(table.satellites.tolist(), table.positions_m[:, column], strict=True):
            if (found_m := book.position_m(satellite, int(table.times_ns[column]))) and np.isfinite(precise_m).all():
                errors_m.setdefault(satellite_name(satellite)[0], []).append(math.dist(found_m, precise_m))
    assert errors_m.keys() == set("GRECJ")
    assert max(map(max, errors_m.values())) < 10
