import io
import re

import pytest
from pyubx2 import UBXReader

from edge.cli import main
from edge.formats.binary.framing import checksum
from edge.simulate.standins import NovatelStandIn, SeptentrioStandIn, UbloxStandIn, UnicoreStandIn
from tests.support.links import serving, terminal, wait_until


@pytest.fixture
def probe(capsys):
    def run(port, *options, status=0):
        assert main(["probe", port, "--seconds", "0.05", *options]) == status
        return re.sub(" +", " ", "".join(capsys.readouterr()))

    return run


@pytest.fixture
def probe_bytes(probe):
    def run(data):
        def replay(connection):
            connection.sendall(data)
            connection.shutdown(1)
            while connection.recv(4096):
                pass

        with serving(replay) as port:
            return probe(f"socket://127.0.0.1:{port}", "--seconds", "30")

    return run


@pytest.mark.parametrize(
    ("kind", "model", "profile"),
    [
        (UbloxStandIn, "ZED-F9T", "ublox-f9t"),
        (NovatelStandIn, "OEM628-1.01", "novatel-oem6"),
        (SeptentrioStandIn, "mosaic-X5", "septentrio"),
        (UnicoreStandIn, "UM982", "unicore"),
    ],
)
def test_a_quiet_receiver_is_found_and_left_as_it_was(capsys, kind, model, profile):
    with kind(model, baud=115200 if kind is not UbloxStandIn else 9600) as receiver:
        # A probe has one round only, and a busy machine may hold up the stand-in for longer than that.
        wait_until(lambda: main(["probe", receiver.port, "--seconds", "0.05"]) == 0)
        assert not receiver.settings
    text = re.sub(" +", " ", capsys.readouterr().out)
    assert f"Baud rate {receiver.baud}\n" in text
    assert model in text
    assert f'switches them on with profile = "{profile}"' in text
    assert ("cannot fit 9600 baud" in text) == (receiver.baud == 9600)


def test_the_signals_shown_are_those_that_pyubx2_reads(probe_bytes, field_data):
    recording = (field_data / "raw/ubx/pygpsdata_testobsnavdata.ubx").read_bytes()[:30000]
    last = [
        message for _, message in UBXReader(io.BytesIO(recording), quitonerror=0) if message.identity == "RXM-RAWX"
    ][-1]
    rows = [
        [getattr(last, f"{name}_{at + 1:02d}") for name in ("gnssId", "svId", "sigId", "cno")]
        for at in range(last.numMeas)
    ]
    expected = {(f"G{number:02d}", str(cn0)) for system, number, signal, cn0 in rows if system == signal == 0}
    text = probe_bytes(recording)
    assert len(expected) > 5
    assert set(re.findall(r"(G\d\d) L1C (\d+)", text)) == expected


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("rtcm3/week-rollover-STR24.rtcm3", ["Protocol RTCM 3", "RTCM 107"]),
        ("rtcm3/GMSD7_20121014.rtcm3", ["Protocol RTCM 3", "epochs at 1 s"]),
        ("novatel/test1_rcvr1.dat", ["Protocol NovAtel binary", "RANGE"]),
        ("sbf/log_0000.sbf", ["Protocol SBF", "MeasEpoch", "mosaic-H"]),
    ],
)
def test_a_real_stream_is_described(probe_bytes, field_data, name, facts):
    text = probe_bytes((field_data / "raw" / name).read_bytes()[:90000])
    assert [fact for fact in facts if fact not in text] == []
    assert "Profile listen" in text
    assert len(re.findall(r"G\d\d L1C \d\d", text)) > 4


def test_a_receiver_that_sends_only_nmea_still_shows_its_sky(probe_bytes):
    bodies = [b"GPGSV,1,1,03,05,40,083,31,12,17,308,,46,30,200,35,1", b"GLGSV,1,1,01,66,22,228,28"]
    text = probe_bytes(b"".join(b"$%s*%02X\r\n" % (body, checksum("nmea", body)) for body in bodies))
    assert re.findall(r"[A-Z]\d\d #.*", text) == ["G05 #1 31", "R02 #1 28"]
    for advice in ("few satellites", "no signal reaches 40", "no measurements"):
        assert advice in text


def test_faults_are_explained(probe, tmp_path):
    assert "no such device" in probe(str(tmp_path / "absent"), status=1)
    assert "socket://host:port" in probe("COM3", status=2)
    assert "--baud is 0" in probe(str(tmp_path), "--baud", "0", status=2)
    assert "--seconds is nan" in probe(str(tmp_path), "--seconds", "nan", status=2)
    with terminal() as (_, port):
        assert "nothing is heard at 115200 baud" in probe(port, "--baud", "115200", status=1)
    with UbloxStandIn(baud=9600) as receiver:
        receiver.chatter(receiver.banner)
        assert "no frame that we know" in probe(receiver.port, "--baud", "115200", status=1)
