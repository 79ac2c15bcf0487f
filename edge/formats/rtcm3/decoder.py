"""RTCM 3 frames in, records out."""

import logging
from collections import deque
from functools import lru_cache

from edge.formats.binary.framing import StreamContext
from edge.formats.rtcm3.dating import DateSearch, EpochJoiner, follows_break
from edge.formats.rtcm3.ephemerides import KEPLER_MESSAGES, GlonassSet, KeplerSet
from edge.formats.rtcm3.observations import MSM_BASE, SYSTEM_OF_MESSAGE, MeasurementReader, Measurements
from edge.formats.rtcm3.station import DESCRIPTIONS, Description, StationFacts, read_description, read_time
from edge.gnss.ephemeris import Ephemeris, KeplerEphemeris
from edge.gnss.records import Record
from edge.gnss.time import WEEK, format_utc, nearest

HELD_MESSAGES = 30_000  # while the date is unknown: over an hour of every constellation at 1 Hz

_UNDATED = "RTCM without a date"
_ADVICE = {
    **{base + level: f"MSM{level} lacks the whole milliseconds of range; switch on {base + 4} or {base + 7}"
       for base in MSM_BASE.values() for level in (1, 2, 3)},
    **dict.fromkeys((1001, 1003), "it lacks the whole milliseconds of range; switch on 1074, 1077 or 1004"),
    **dict.fromkeys((1009, 1011), "it lacks the whole milliseconds of range; switch on 1084, 1087 or 1012"),
    63: "this is a draft of the BeiDou ephemeris; switch on 1042",
}  # fmt: skip

_Message = Measurements | KeplerSet | GlonassSet | Description | int  # the last is the time that 1013 states
_kepler_set = lru_cache(maxsize=256)(KeplerSet)  # a base repeats each set for an hour or two


class Rtcm3Decoder:
    """Turns RTCM 3 frames into records, and holds them back until their date is known."""

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        self._reader = MeasurementReader(context)
        self._facts = StationFacts()
        self._search: DateSearch | None = DateSearch()
        self._held: deque[_Message] = deque(maxlen=HELD_MESSAGES)
        self._first_near_ns = context.near_ns
        self._date_was_given = False
        self._stated_ns: int | None = None  # by a 1013 since the last observations
        self._joiner = EpochJoiner(0)
        self._station_id: int | None = None
        self._warnings: set[str] = set()

    def decode(self, frame: bytes) -> list[Record]:
        message = self._read(frame[3:-3])
        if message is None:
            return []
        records: list[Record] = []
        if not self._search and isinstance(message, Measurements) and follows_break(message, self._joiner.time_ns):
            records += self._joiner.close() + self._facts.news()
            self._search = DateSearch(self._joiner.time_ns)
            if self._stated_ns is not None:
                self._search.add_time(self._stated_ns)
                self._stated_ns = None
        if not self._search:
            return self._apply(message)
        if not self._held and isinstance(message, Description):
            return self._apply(message)
        self._hold(message, self._search)
        near_ns = self._context.near_ns
        if not self._search.has_observations and near_ns is not None and near_ns != self._first_near_ns:
            return self._replay(near_ns)  # another protocol's epochs keep the time
        return records + self._release(self._search, ended=False)

    def finish(self) -> list[Record]:
        self._reader.advise_of_channels()
        records = self._release(self._search, ended=True) if self._search and self._held else []
        return records + self._joiner.close() + self._facts.news()

    def _read(self, payload: bytes) -> _Message | None:
        if not payload:
            return None  # a caster's sign of life
        if len(payload) < 2:
            raise ValueError("the message has no number")
        number = payload[0] << 4 | payload[1] >> 4
        self._context.messages[f"RTCM {number}"] += 1
        if number in SYSTEM_OF_MESSAGE:
            return self._reader.read(number, payload)
        if number in KEPLER_MESSAGES:
            return _kepler_set(number, payload)
        if number in DESCRIPTIONS:
            return read_description(payload)
        if number == 1013:
            return read_time(payload)
        if number == 1020:
            glonass = GlonassSet(payload)
            self._context.glonass_channels[glonass.satellite] = glonass.channel
            return glonass
        if number in _ADVICE:
            self._context.advice[f"RTCM {number}"] = _ADVICE[number]
        return None

    def _hold(self, message: _Message, search: DateSearch) -> None:
        if len(self._held) == HELD_MESSAGES:
            self._warn("the RTCM stream has still not shown its date, so its oldest data is left out; give --date")
        self._held.append(message)
        if isinstance(message, Measurements):
            search.add_measurements(message)
        elif isinstance(message, int):
            search.add_time(message)
        elif not isinstance(message, Description) and (claim := message.claim()):
            search.add_claim(claim)

    def _release(self, search: DateSearch, ended: bool) -> list[Record]:
        """All that is held, if the date can now be told."""
        given_ns = self._context.near_ns if search.before_ns is None else None
        present_ns = search.present_ns(given_ns, ended)
        if present_ns is None:
            if search.is_overdue or ended:
                self._context.advice[_UNDATED] = "give the day with --date, or switch on message 1013 or ephemerides"
            return []
        self._context.advice.pop(_UNDATED, None)
        self._date_was_given = given_ns is not None
        if self._context.near_ns is None:
            self._context.near_ns, self._context.date_doubt_ns = present_ns, search.doubt_ns
        self._search = None
        return self._replay(present_ns - search.waited_ns)

    def _replay(self, start_ns: int) -> list[Record]:
        self._joiner.resume(start_ns)
        held, self._held = self._held, deque(maxlen=HELD_MESSAGES)
        return [record for message in held for record in self._apply(message)]

    def _apply(self, message: _Message) -> list[Record]:
        if isinstance(message, Measurements):
            return self._observe(message)
        if isinstance(message, Description):
            self._facts.add(message)
            return [] if self._joiner.is_open else [*self._facts.news()]
        if isinstance(message, int):
            self._stated_ns = message
            return []
        return [self._in_given_week(message.dated(self._joiner.time_ns))]

    def _observe(self, message: Measurements) -> list[Record]:
        records: list[Record] = []
        if message.station != self._station_id:
            if self._station_id is not None:
                self._warn("the RTCM stream has changed to another station ID; its phases and position start afresh")
                records += self._joiner.close()
                self._joiner = EpochJoiner(self._joiner.time_ns, after_another_station=True)
                self._facts.keep_only(message.station)
            self._station_id = message.station
            records += self._facts.news()
        if epochs := self._joiner.add(message):
            records += epochs + self._facts.news()
        if self._stated_ns is not None:
            self._check_date(self._stated_ns)
            self._stated_ns = None
        return records

    def _in_given_week(self, ephemeris: Ephemeris) -> Ephemeris:
        """An old set may be stale, but one from a later week shows a wrong date. It is kept with its epochs."""
        shift_ns = nearest(ephemeris.orbit_time_ns, WEEK, self._joiner.time_ns) - ephemeris.orbit_time_ns
        if shift_ns >= 0 or not self._date_was_given:
            return ephemeris
        self._check_date(ephemeris.orbit_time_ns)
        if isinstance(ephemeris, KeplerEphemeris):
            ephemeris = ephemeris._replace(clock_time_ns=ephemeris.clock_time_ns + shift_ns)
        return ephemeris._replace(orbit_time_ns=ephemeris.orbit_time_ns + shift_ns, sent_ns=None)

    def _check_date(self, stated_ns: int) -> None:
        if abs(stated_ns - self._joiner.time_ns) > WEEK // 2:
            days = (format_utc(time_ns)[:10] for time_ns in (stated_ns, self._joiner.time_ns))
            self._warn("the RTCM stream says that it is of %s, but it is being dated %s; check --date", *days)

    def _warn(self, text: str, *values: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            logging.getLogger(__name__).warning(text, *values)
