"""A reference box: its receiver's epochs, position and ephemerides, sent out as RTCM 3."""

import json
import math
import threading

from edge.errors import PitwallError
from edge.formats.compact.epochs import Thinner
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.gnss.coordinates import Vector, displaced, is_on_earth, vector
from edge.gnss.records import Epoch, Record, Station, tie_text
from edge.gnss.time import MINUTE, SECOND
from edge.link.payloads import Setup
from edge.solve.orbits import OrbitStore
from edge.solve.reference import CodePosition
from edge.solve.sky import reference_sky
from edge.station.feeds import UNTIED
from edge.station.log_reader import LogReader
from edge.station.order_queue import ReferenceOrders
from edge.station.role import Box, News, Role

VERSION = 1  # of the stored position, which the box found for itself


def write_position(marker_m: Vector) -> str:
    return json.dumps({"version": VERSION, "marker_m": marker_m})


def read_position(text: str | None) -> Vector | None:
    if text is None:
        return None
    try:
        fields = json.loads(text)
        if fields["version"] != VERSION:
            raise ValueError(f"it has version {fields['version']}")
        return vector(fields["marker_m"])
    except (ValueError, KeyError, TypeError) as error:
        raise PitwallError(f"the stored position cannot be read: {error}; set [station] position_m") from None


_TIE_STEP_M = 0.002
AVERAGING_NS = MINUTE  # which also gives a receiver that knows its position the time to say so


class ReferenceRole(Role):
    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self._marker_m = box.config.station_record.marker_m or read_position(box.stored.values.get("position"))
        self._orders = ReferenceOrders(box)
        self._stated = Station()
        self._is_described = False
        self._locator = CodePosition()
        self._located_ns: int | None = None  # the first code solution
        self._orbits = OrbitStore()
        self._epoch: Epoch | None = None  # the latest
        self._thinning = Thinner(round((box.config.output.interval_s or 0) * SECOND))
        self._encoder = Rtcm3Encoder(msm=box.config.output.msm)
        self._tied: tuple[Vector, str] | None = None  # the marker and the text that its outlets state
        self._encoder.encode(self._as_sent())
        self._lock = threading.Lock()  # the outlets ask for greetings from their own threads
        self._open_outlets(self._greeting)

    @property
    def setup(self) -> Setup:
        return super().setup._replace(station=self._station())

    @property
    def patience_s(self) -> float:
        return 0.0 if self._orders.is_unsaved else math.inf

    def take_orders(self) -> None:
        self._orders.take()

    def take(self, reader: LogReader, records: list[Record]) -> list[Record]:
        outgoing: list[Record] = [] if self._is_described else [self._station()]
        self._is_described = True
        for record in records:
            if isinstance(record, Epoch):
                if self._epoch and record.time_ns < self._epoch.time_ns:  # back from a false date
                    self._thinning = Thinner(round((self.box.config.output.interval_s or 0) * SECOND))
                self._epoch = record
            elif not isinstance(record, Station):
                self._orbits.add(record)
            try:
                outgoing += (described := self._described(record))
                message = self._encode(described)
                self._fault = None
            except Exception as error:
                self._fault = f"the RTCM encoder failed: {error}"
                self.box.event_log.fault("RTCM encoder", error)
                continue
            if message and reader.arrived_s is not None:  # a replay only teaches the encoder
                self._send(message)
        return outgoing

    def look(self) -> None:
        if epoch := self._epoch:
            self._renew_sky(epoch.time_ns, lambda: reference_sky(self._orbits, epoch, self._marker_m))

    def save(self, ended: bool) -> News:
        return self._orders.save()._replace(position_m=self._marker_m)

    def announce(self, news: News) -> None:
        self._orders.announce(news)

    def _greeting(self) -> bytes:
        with self._lock:
            return self._encoder.greeting()

    def _described(self, record: Record) -> list[Record]:
        """With the station as this box knows it."""
        outgoing = [record]
        if isinstance(record, Station):
            self._stated = record
            if self._marker_m is None and record.marker_m and is_on_earth(record.marker_m):
                self._settle(displaced(record.marker_m, record.antenna_offset_m), "the receiver")
            outgoing = [self._station()]
        if self._marker_m is None and (antenna_m := self._code_mean(record)):
            self._settle(antenna_m, f"the mean of {self._locator.count} code solutions")
            outgoing.insert(0, self._station())
        return outgoing

    def _as_sent(self) -> Station:
        """A standby states its tie. That is renewed only in whole steps, as a monitor notes each as a new survey."""
        station, use = self._station(), self.box.config.link and self.box.health.reference_use
        if not (use and use.marker_m and use.sigma_mm):
            self._tied = None
            return station._replace(firmware=UNTIED) if use and not use.marker_m and station.marker_m else station
        if not self._tied or math.dist(self._tied[0], use.marker_m) >= _TIE_STEP_M:
            self._tied = use.marker_m, tie_text(vector([sigma_mm / 1e3 for sigma_mm in use.sigma_mm]))
        return station._replace(marker_m=self._tied[0], firmware=self._tied[1])

    def _encode(self, records: list[Record]) -> bytes:
        if not self.outlets:
            return b""
        records = [self._as_sent(), *(record for record in records if not isinstance(record, Station))]
        if isinstance(last := records[-1], Epoch) and self.box.config.output.interval_s:
            records = [*records[:-1], *filter(None, [self._thinning.thin(last)])]
        with self._lock:
            return b"".join(map(self._encoder.encode, records))

    def _code_mean(self, record: Record) -> Vector | None:
        self._locator.add(record)
        if not isinstance(record, Epoch) or not self._locator.count:
            return None
        self._located_ns = self._located_ns or record.time_ns
        return self._locator.mean_m if record.time_ns - self._located_ns >= AVERAGING_NS else None

    def _settle(self, antenna_m: Vector, origin: str) -> None:
        """It is stored before it is sent, so a restart does not change it."""
        east, north, up = self._station().antenna_offset_m
        self._marker_m = displaced(antenna_m, (-east, -north, -up))
        self.box.health.reference_use = None  # which said that it had no position
        self.box.writer.set("position", write_position(self._marker_m))
        self.box.writer.commit()
        place = " ".join(f"{axis:.4f}" for axis in self._marker_m)
        self.box.event_log.note("reference", f"the marker's position is {place}, from {origin}")

    def _station(self) -> Station:
        """What the configuration states overrides the receiver."""
        given, stated = self.box.config.station_record, self._stated
        return stated._replace(
            marker_m=self._marker_m,
            name=given.name,
            antenna=given.antenna or stated.antenna,
            antenna_offset_m=self.box.config.settings.rover_offset_m or stated.antenna_offset_m,
        )
