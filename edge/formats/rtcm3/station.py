"""What a station says about itself: position (1005, 1006), equipment (1007, 1008, 1033) and time (1013)."""

from typing import Any, NamedTuple

from edge.formats.binary.fields import BitReader, BitWriter, Layout, signed, spare, unsigned
from edge.gnss.coordinates import displaced, is_on_earth
from edge.gnss.records import Station, stated_tie_m
from edge.gnss.signals import System
from edge.gnss.time import DAY, SECOND, from_utc, leap_seconds, to_utc

_HEAD = Layout(unsigned("number", 12), unsigned("station", 12))
_POSITION = Layout(
    spare(6), unsigned("gps", 1), unsigned("glonass", 1), unsigned("galileo", 1), spare(1),
    signed("x", 38, 1e-4), unsigned("one_oscillator", 1), spare(1), signed("y", 38, 1e-4), spare(2),
    signed("z", 38, 1e-4),
)  # fmt: skip
_HEIGHT = Layout(unsigned("height_m", 16, 1e-4))
_TIME = Layout(unsigned("mjd", 16), unsigned("second", 17), spare(5), unsigned("leap_seconds", 8))
_TEXTS = ("antenna", "antenna_serial", "receiver", "firmware", "receiver_serial")
_TEXT_COUNTS = {1007: 1, 1008: 2, 1033: 5}
_LONGEST_TEXT = 31
_GREATEST_HEIGHT_M = 6.5535
_FIRST_MJD = 44244  # 1980-01-06. The field runs out in 2038, and is then read on from here.

DESCRIPTIONS = {1005, 1006, *_TEXT_COUNTS}


class Description(NamedTuple):
    """What one message says about its station."""

    station: int
    facts: dict[str, Any]


def read_description(payload: bytes) -> Description:
    reader = BitReader(payload)
    number, station = reader.read(_HEAD).values()
    facts: dict[str, Any] = {}
    if number in _TEXT_COUNTS:
        for name in _TEXTS[: _TEXT_COUNTS[number]]:
            text = "".join(chr(reader.take(8)) for _ in range(reader.take(8)))
            facts[name] = "".join(filter(str.isprintable, text)).strip()
            if name == "antenna":
                reader.take(8)  # setup ID
    else:
        position = reader.read(_POSITION)
        facts["antenna_m"] = position["x"], position["y"], position["z"]
        if number == 1006:
            facts |= reader.read(_HEIGHT)
    return Description(station, facts)


class StationFacts:
    """Gathers descriptions, each of which tells only a part."""

    def __init__(self) -> None:
        self._facts: dict[str, Any] = {}
        self._sources: dict[str, int] = {}  # the station ID that gave each fact
        self._told = Station()
        self._changed = False

    def add(self, description: Description) -> None:
        station, facts = description
        if "antenna_m" in facts and facts["antenna_m"] != self._facts.get("antenna_m"):
            facts = {"height_m": 0.0} | facts
            if "antenna_m" in self._facts and stated_tie_m(Station(firmware=self._facts.get("firmware", ""))):
                facts["firmware"] = ""  # a tie vouches only for the position with which it came
        self._changed |= not facts.items() <= self._facts.items()
        self._facts |= facts
        self._sources |= dict.fromkeys(facts, station)

    def keep_only(self, station: int) -> None:
        self._facts = {name: fact for name, fact in self._facts.items() if self._sources[name] == station}
        self._changed = True

    def news(self) -> list[Station]:
        """The station, if it differs from what was last returned."""
        if not self._changed:
            return []
        self._changed = False
        station = Station(**{name: self._facts.get(name, "") for name in _TEXTS})
        if is_on_earth(antenna_m := self._facts.get("antenna_m", (0.0, 0.0, 0.0))):
            height_m = self._facts.get("height_m", 0.0)
            marker_m = displaced(antenna_m, (0.0, 0.0, -height_m))
            station = station._replace(marker_m=marker_m, antenna_offset_m=(0.0, 0.0, height_m))
        before, self._told = self._told, station
        return [] if station == before else [station]


def read_time(payload: bytes) -> int | None:
    """The moment at which 1013 was sent, or None if it is unset."""
    reader = BitReader(payload)
    reader.read(_HEAD)
    fields = reader.read(_TIME)
    if fields["second"] > DAY // SECOND or fields["mjd"] == fields["second"] == 0:
        return None
    return from_utc((fields["mjd"] - _FIRST_MJD) % 65536 * DAY + fields["second"] * SECOND)


def write_time(station_id: int, time_ns: int) -> bytes:
    days, rest_ns = divmod(to_utc(time_ns), DAY)
    writer = _begin(1013, station_id)
    mjd = (_FIRST_MJD + days) % 65536
    writer.write(_TIME, {"mjd": mjd, "second": rest_ns // SECOND, "leap_seconds": leap_seconds(time_ns)})
    return writer.to_bytes()


def write_position(station_id: int, station: Station, systems: set[int]) -> bytes | None:
    """1006, or 1005 if that cannot hold the height. Either gives the antenna's true position."""
    if station.marker_m is None or not is_on_earth(station.marker_m):
        return None
    x, y, z = displaced(station.marker_m, station.antenna_offset_m)
    height_m = station.antenna_offset_m[2]
    has_height = 0 <= height_m <= _GREATEST_HEIGHT_M
    writer = _begin(1006 if has_height else 1005, station_id)
    served = {system.name.lower(): system in systems for system in System}
    writer.write(_POSITION, served | {"x": x, "y": y, "z": z, "one_oscillator": 1})
    if has_height:
        writer.write(_HEIGHT, {"height_m": height_m})
    return writer.to_bytes()


def write_equipment(station_id: int, station: Station) -> bytes | None:
    texts = [getattr(station, name).encode("latin-1", "replace")[:_LONGEST_TEXT] for name in _TEXTS]
    if not any(texts):
        return None
    counted = [bytes([len(text)]) + text for text in texts]
    counted.insert(1, b"\0")  # setup ID
    return _begin(1033, station_id).to_bytes() + b"".join(counted)


def _begin(number: int, station_id: int) -> BitWriter:
    writer = BitWriter()
    writer.write(_HEAD, {"number": number, "station": station_id})
    return writer
