import gzip
from itertools import pairwise

import pytest

from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from edge.gnss.time import HOUR, from_calendar
from edge.store.raw_files import bytes_between, list_files, log_file


def shapes(data, near_ns):
    decoder = StreamDecoder(near_ns)
    records = decoder.feed(data) + decoder.finish()
    return [(record.time_ns, len(record.observations)) for record in records if isinstance(record, Epoch)]


@pytest.mark.parametrize(
    ("name", "near_ns"),
    [
        ("ubx/ubx_20080526.ubx", None),
        ("ubx/F9T-L2-5min.ubx.gz", None),
        ("novatel/oemv_200911218.gps", None),
        ("sbf/log_0000.sbf", None),
        ("rtcm3/GMSD7_20121014.rtcm3", from_calendar(2012, 10, 14)),
        ("rtcm3/testglo.rtcm3", None),
    ],
)
def test_ranges_of_real_logs_hold_whole_epochs_and_add_up_to_the_log(field_data, tmp_path, name, near_ns):
    data = (field_data / "raw" / name).read_bytes()
    data = (gzip.decompress(data) if name.endswith(".gz") else data)[:150_000]
    epochs = shapes(data, near_ns)
    log_file(tmp_path, 0, 0, epochs[0][0] // HOUR * HOUR).path.write_bytes(data)
    places = [0, 1, 2, len(epochs) // 2, len(epochs)]  # a decoder holds the first epoch back
    limits = [None, *(epochs[place][0] for place in places[1:-1]), None]
    parts = [b"".join(bytes_between(list_files(tmp_path), *span)) for span in pairwise(limits)]
    assert b"".join(parts) == data
    assert [shapes(part, epochs[0][0]) for part in parts] == [epochs[start:end] for start, end in pairwise(places)]
