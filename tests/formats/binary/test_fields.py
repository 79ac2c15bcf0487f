import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.formats.binary.fields import BitReader, BitWriter, Layout, sign_magnitude, signed, spare, unsigned

LAYOUT = Layout(
    signed("split", 3, 0.5), unsigned("count", 4), spare(2), sign_magnitude("lean", 4), unsigned("split", 2)
)


def test_each_coding_and_a_split_field():
    values = {"split": -3.5, "count": 9, "lean": -5}
    assert LAYOUT.unpack(0b110_1001_11_1101_01) == values
    assert LAYOUT.pack(values) == 0b110_1001_00_1101_01


@given(st.integers(-16, 15), st.integers(0, 15), st.integers(-7, 7))
def test_every_value_in_range_comes_back(split, count, lean):
    values = {"split": split / 2, "count": count, "lean": lean}
    assert LAYOUT.unpack(LAYOUT.pack(values)) == values


@pytest.mark.parametrize(("name", "value"), [("split", 8), ("split", -8.5), ("count", 16), ("count", -1), ("lean", -8)])
def test_a_value_out_of_range_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        LAYOUT.pack({"split": 0, "count": 0, "lean": 0, name: value})


def test_writer_pads_and_reader_stops_at_the_end():
    writer = BitWriter()
    writer.put(-2, 3)
    writer.write(LAYOUT, {"split": 0.5, "count": 15, "lean": 0})
    assert writer.to_bytes() == bytes([0b110_000_11, 0b11_00_0000, 0b01_000000])
    reader = BitReader(writer.to_bytes())
    assert (reader.take(3), reader.read(LAYOUT)["count"], reader.remaining) == (6, 15, 6)
    with pytest.raises(ValueError, match="shorter"):
        reader.take(7)
