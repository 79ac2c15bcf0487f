import zlib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.alarm.rules import Level, Rules
from edge.gnss.records import AlarmRecord, Station
from edge.link import payloads
from edge.link.payloads import Event, Excerpt, Health, Request, Setup, decode, encode, excerpts
from edge.link.replication import MAX_ITEM_BYTES, MAX_LATEST_BYTES
from edge.solve.baseline import Anchor
from edge.solve.settings import Settings

TIME_NS = 1_425_000_123_000_000_000
EVIDENCE = {
    "displacement_mm": [10.21, -3.4, 0.87],
    "sigma_mm": [0.61, 0.55, 1.32],
    "sigmas": 17.9,
    "threshold_mm": 5.0,
    "lasted_s": 40,
    "state": "ok",
}
ALARM = AlarmRecord(TIME_NS, "movement", "raised", EVIDENCE)
EXAMPLES = [
    ALARM,
    Event(None, "receiver", "Gerät's silent"),
    Setup(
        Station((4e6, 1e5, 4.9e6), (0.0, 0.0, 1.5), "W01", "ASH701945C_M"),
        Settings("td", 0.3, rover_offset_m=(0.0, 0.0, 1.5)),
        Rules(7.0, (Level("red", 30.0, latching=True),), 45.0),
        ("amber", "red"),
        '{"version": 1}',
        Anchor(TIME_NS, (0.001, 0.002, 0.003)),
    ),
    Health(TIME_NS, 1.5, 21, "the card is full"),
    Health(None),
    Request(TIME_NS, TIME_NS + 1, "reference"),
    Excerpt(5, 2**33, True, bytes(range(256))),
]


@pytest.mark.parametrize("payload", EXAMPLES)
def test_each_kind_comes_back_as_it_went(payload):
    assert decode(encode(payload)) == payload
    assert type(decode(encode(payload))) is type(payload)


def test_version_1_stays_readable():
    stored = bytes.fromhex(
        "108b3634313205320c8d8c1182c4bac6d040cfc85047d758cf44c740cfc21cd571067a6686406153531d433d632324a7"
        "1a9aeb591270ae89019a8301"
    )
    assert decode(stored) == ALARM
    assert encode(Health(5_000_000, 0.2, 9, "x")).hex() == "13" + "0500000000000000" + "0200" + "09" + "78"


def test_an_alarm_and_a_health_each_fit_a_radio_frame():
    assert len(encode(ALARM)) <= 90
    assert len(encode(Health(TIME_NS, 1e9, 999, "ü" * 500))) == MAX_LATEST_BYTES
    assert set(decode(encode(Health(TIME_NS, 0, 0, "a" + "ü" * 500))).fault) == {"a", "ü"}


@given(st.sampled_from(EXAMPLES), st.integers(0, 400), st.binary(max_size=4))
def test_damage_raises_nothing_but_value_error(payload, place, damage):
    data = encode(payload)
    with suppress(ValueError):
        assert isinstance(decode(data[: place % len(data)] + damage), payloads.Payload)


@pytest.mark.parametrize(
    "text", [b"{}", b"[1]", b'["1","a","raised",{}]', b'[-1,"a","raised",{}]', b'[1,"a","x",{}]', b" " * 2**21 + b"[]"],
    ids=range(6),
)  # fmt: skip
def test_a_wrong_or_huge_alarm_is_refused(text):
    with pytest.raises(ValueError):
        decode(b"\x10" + zlib.compress(text)[2:-4])


def test_a_later_version_is_refused():
    with pytest.raises(ValueError, match="version 2"):
        decode(b"\x20" + encode(ALARM)[1:])


@given(st.lists(st.integers(0, 70_000), max_size=4))
def test_excerpts_hold_the_bytes_in_order_and_only_the_last_says_so(sizes):
    blocks = [bytes([place]) * size for place, size in enumerate(sizes)]
    parts, whole = list(excerpts(7, blocks)), b"".join(blocks)
    assert b"".join(part.data for part in parts) == whole
    assert all(whole[part.offset :].startswith(part.data) and len(part.data) < MAX_ITEM_BYTES / 2 for part in parts)
    assert [part.is_last for part in parts] == [False] * (len(parts) - 1) + [True]
