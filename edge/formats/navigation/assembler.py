"""Whole ephemeris sets, from the pages that satellites broadcast or from the fields that a receiver has decoded."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import repeat
from operator import and_
from typing import Any

from edge.formats.binary.framing import StreamContext
from edge.formats.binary.numbering import GLONASS_CHANNELS
from edge.formats.navigation import beidou, galileo, glonass, lnav
from edge.formats.navigation.glonass import glonass_ephemeris
from edge.formats.navigation.kepler import kepler_ephemeris
from edge.gnss.ephemeris import Ephemeris
from edge.gnss.records import Record
from edge.gnss.time import BEIDOU_LAG, MILLISECOND, MINUTE, SECOND, WEEK

_REPEAT_NS = 10 * MINUTE  # divides the hour, so that every hourly file gets the sets that are in force
_PAGE_LIFE_NS = 20 * MINUTE  # far less than the hours after which an issue of data may be used again
_STRING_LIFE_NS = 30 * SECOND  # one GLONASS frame

# By message and page, the bits that stay the same each time that a set is sent again.
_STEADY_BITS = {
    message: [layout.mask_without("tow_s") for layout in layouts.values()]
    for message, layouts in (("LNAV", lnav.SUBFRAMES), ("INAV", galileo.INAV_WORDS), ("FNAV", galileo.FNAV_PAGES))
}

_Build = Callable[[int, Sequence[int], int], Ephemeris | None]


class NavigationAssembler:
    """Collects pages into sets.

    Each method takes one page as an integer whose highest bit was sent first, and returns a set or nothing.

    A set comes out when it is whole, consistent and either new or not given out in these ten minutes.
    Nothing comes out while `context.near_ns` is None. Pages that hold no ephemeris are ignored. A method checks the
    page's parity only where it says so. `satellite` is as `edge.gnss.signals.satellite_id` gives it.
    """

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        # By satellite and message, then by page number: the bits, and the stream's time when they came.
        self._pages: dict[tuple[int, str], dict[int, tuple[int, int | None]]] = defaultdict(dict)
        self._given: dict[tuple[int, str], tuple[Ephemeris, int]] = {}
        self._built: dict[tuple[int, str], tuple[list[int], int]] = {}  # the steady bits of the last set

    def add_lnav(self, satellite: int, subframe: int) -> list[Record]:
        """GPS or QZSS: 240 bits, the upright 24 data bits of each of ten words."""
        if subframe >> 232 != lnav.PREAMBLE:
            return []
        return self._add((satellite, "LNAV"), subframe >> 194 & 7, 3, subframe, lnav.ephemeris)

    def add_inav_page(self, satellite: int, page: int) -> list[Record]:
        """Galileo E1-B or E5b: 234 bits, the even half without its tail and then the odd half. Checks the CRC."""
        word = galileo.inav_word(page) if page >> 226 & 63 in galileo.INAV_WORDS else None  # most hold other data
        return [] if word is None else self.add_inav_word(satellite, word)

    def add_inav_word(self, satellite: int, word: int) -> list[Record]:
        """Galileo E1-B or E5b: 128 bits, from the word type on."""
        return self._add((satellite, "INAV"), word >> 122, 5, word, galileo.inav_ephemeris)

    def add_fnav_page(self, satellite: int, page: int) -> list[Record]:
        """Galileo E5a: 244 bits, from the page type to the tail. Checks the CRC."""
        data = page >> 30
        return self.add_fnav_data(satellite, data) if galileo.crc(data) == page >> 6 & 0xFFFFFF else []

    def add_fnav_data(self, satellite: int, data: int) -> list[Record]:
        """Galileo E5a: 214 bits, a page without its CRC and tail."""
        return self._add((satellite, "FNAV"), data >> 208, 4, data, galileo.fnav_ephemeris)

    def add_beidou(self, satellite: int, subframe: int) -> list[Record]:
        """BeiDou B1I, B2I or B3I, D1 or D2: 224 bits. `beidou.without_parity` makes them from 300."""
        header = beidou.HEADER.unpack(subframe)
        if header["preamble"] != beidou.PREAMBLE:
            return []
        if not beidou.is_geostationary(satellite):
            return self._add((satellite, "D1"), header["subframe"], 3, subframe, beidou.ephemeris)
        page = header["page"] if header["subframe"] == 1 else 0
        return self._add((satellite, "D2"), page, 10, subframe, beidou.ephemeris)

    def add_glonass(self, satellite: int, string: int, channel: int) -> list[Record]:
        """GLONASS L1 or L2: 85 bits, from the idle bit to the Hamming code, which `glonass.is_intact` checks."""
        self._context.glonass_channels[satellite] = channel
        key, number = (satellite, "strings"), string >> 80 & 15
        held = self._pages[key]
        if number in held and held[number][0] == string and number > 1:
            return []  # the same string on the other carrier
        # Strings carry no issue of data, so only an unbroken run from the first is surely of one frame.
        if number != len(held) + 1:
            held.clear()
            if number != 1:
                return []
        return self._add(key, number, 4, string, partial(glonass.ephemeris, channel=channel), _STRING_LIFE_NS)

    def _add(
        self, key: tuple[int, str], number: int, count: int, bits: int, build: _Build, life_ns: int = _PAGE_LIFE_NS
    ) -> list[Record]:
        """Keep page `number` of the `count` that make a set."""
        if not 1 <= number <= count:
            return []
        held, now_ns = self._pages[key], self._context.near_ns
        held[number] = bits, now_ns
        if len(held) < count or now_ns is None:
            return []
        if any(then_ns is not None and abs(now_ns - then_ns) > life_ns for _, then_ns in held.values()):
            return []
        pages = [held[page][0] for page in sorted(held)]
        steady = [*map(and_, pages, _STEADY_BITS.get(key[1], repeat(-1)))], now_ns // _REPEAT_NS
        if self._built.get(key) == steady:
            held.clear()
            return []
        ephemeris = build(key[0], pages, now_ns)
        if ephemeris is None:
            return []
        held.clear()
        self._built[key] = steady
        news = ephemeris._replace(sent_ns=None), now_ns // _REPEAT_NS
        if self._given.get(key) == news:
            return []
        self._given[key] = news
        return [ephemeris]


# Ephemerides that a receiver has decoded itself. Their layouts name each field as ours do, where we have one.

_LAST_WEEK = 8191  # in the year 2137
_LARGEST_VALUE = 1e12  # of any field in any unit; a checkpoint could not hold a set with a wild one


def stated_time_ns(week: int, seconds: float) -> int:
    if not (0 <= week <= _LAST_WEEK and 0 <= seconds < WEEK / SECOND):
        raise ValueError(f"there is no second {seconds} of week {week}")
    return week * WEEK + round(seconds * 1000) * MILLISECOND


def kepler_records(values: Mapping[str, Any], week: int, sent_ns: int | None, **derived: Any) -> list[Record]:
    """The set whose `toe_s` lies in GPS week `week`, or nothing if it is filler."""
    _require_sane(values)
    if not 0 <= values["eccentricity"] < 0.5:
        raise ValueError(f"no satellite has an eccentricity of {values['eccentricity']}")
    lag_ns = BEIDOU_LAG if derived["message"] in ("D1", "D2") else 0
    orbit_time_ns = stated_time_ns(week, values["toe_s"]) + lag_ns
    whole_seconds = {name: int(values[name]) for name in ("toe_s", "toc_s")}
    ephemeris = kepler_ephemeris({**values, **whole_seconds}, orbit_time_ns, lag_ns, **derived)
    return [] if ephemeris is None else [ephemeris._replace(sent_ns=sent_ns)]


def glonass_records(
    values: Mapping[str, Any], context: StreamContext, *, unit_m: float, satellite: int, channel: int, **derived: Any
) -> list[Record]:
    """The set, or nothing if it is filler. The state vector's unit of length is `unit_m`."""
    _require_sane(values)
    if channel not in GLONASS_CHANNELS:
        raise ValueError(f"GLONASS has no channel {channel}")
    ephemeris = glonass_ephemeris(values, unit_m, satellite=satellite, channel=channel, **derived)
    if ephemeris is None:
        return []
    context.glonass_channels[satellite] = channel
    return [ephemeris]


def _require_sane(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if not abs(value) < _LARGEST_VALUE:
            raise ValueError(f"{name} is not a number, or is far too large")
