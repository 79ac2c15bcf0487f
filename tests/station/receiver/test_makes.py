import io

import pytest
from pyrtcm import RTCMReader
from pysbf2 import SBFReader
from pyubx2 import UBXReader

from edge.formats.binary.framing import Framer
from edge.station.receiver.dialects import hold_measurements


@pytest.mark.parametrize(
    ("name", "reader", "measurements"),
    [
        ("ubx/pygpsdata_testobsnavdata.ubx", UBXReader, {"RXM-RAWX"}),
        ("ubx/ubx_20080526.ubx", UBXReader, {"RXM-RAW"}),
        ("sbf/pygpsdata_x5_measurements.sbf", SBFReader, {"MeasEpoch"}),
        (
            "rtcm3/USCL00CHL0_one_of_each.rtcm3",
            RTCMReader,
            {"1002", "1004", "1010", "1012", *(f"1{system:02d}{level}" for system in range(7, 14) for level in "4567")},
        ),
    ],
)
def test_measurements_are_told_from_other_messages_as_outside_readers_name_them(field_data, name, reader, measurements):
    data = (field_data / "raw" / name).read_bytes()[:12000]
    expected = [
        raw for raw, message in reader(io.BytesIO(data), quitonerror=0) if message and message.identity in measurements
    ]
    frames = Framer().feed(data)
    assert 0 < len(expected) < len(frames)
    assert [frame.data for frame in frames if hold_measurements([frame])] == expected
