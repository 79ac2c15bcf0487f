"""Real navigation pages out of u-blox recordings, to be wrapped as the other makers wrap them."""

from functools import cache
from typing import NamedTuple
from unittest.mock import Mock

from edge.formats.binary.framing import StreamContext
from edge.formats.navigation import NavigationAssembler
from edge.formats.ubx import UbxDecoder, read_sfrbx
from tests.support.maker_logs import decode_all, frames_of

_WALK, _STATIC = "walk_0827_gnss_1730.ubx", "pygpsdata_testobsnavdata.ubx"
_SOURCES = {
    "GPS": (_STATIC, "add_lnav"),
    "INAV": (_STATIC, "add_inav_page"),
    "FNAV": (_WALK, "add_fnav_page"),
    "BeiDou": (_STATIC, "add_beidou"),
    "GLONASS": (_STATIC, "add_glonass"),
}
MESSAGES = list(_SOURCES)


class Broadcast(NamedTuple):
    near_ns: int
    pages: list  # the arguments for the assembler: satellite, bits and, for GLONASS, channel
    sets: list  # what they come to


@cache
def real_broadcast(field_data, message):
    name, method = _SOURCES[message]
    frames = frames_of(field_data / "raw" / "ubx" / name)
    near_ns = decode_all(UbxDecoder, [frame for frame in frames if frame[2:4] == b"\x02\x15"][:1])[0].time_ns
    listener = Mock()
    for frame in frames:
        if frame[2:4] == b"\x02\x13":
            read_sfrbx(listener, frame[6:-2])
    pages = [call.args for call in getattr(listener, method).call_args_list]
    add = getattr(NavigationAssembler(StreamContext(near_ns)), method)
    sets = [ephemeris for page in pages for ephemeris in add(*page)]
    assert len(sets) >= 3
    return Broadcast(near_ns, pages, sets)
