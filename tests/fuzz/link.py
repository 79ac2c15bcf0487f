"""The link, behind its authentication too. A part's first byte says where the rest goes in."""

import json
import zlib
from contextlib import suppress

from edge.alarm.orders import Order
from edge.alarm.rules import Level, Rules
from edge.alarm.trend import Forecast
from edge.errors import PitwallError
from edge.formats import compact
from edge.formats.compact.octets import sealed
from edge.gnss.records import AlarmRecord, Solution, Station
from edge.gnss.time import DAY, MILLISECOND
from edge.link import payloads, reports
from edge.link.replication import Latest, Stream, messages
from edge.link.replication.box_end import BoxEnd
from edge.link.replication.frames import Kind, Medium, address_of, seal
from edge.link.replication.hub_end import FrameRouter
from edge.link.replication.radio import Unstuffer, stuff
from edge.link.replication.streams import radio_pace
from edge.ports import ntrip
from edge.solve.sky import SkyPoint, SkyView
from tests.fuzz import site
from tests.fuzz.mutation import SEPARATOR, Target
from tests.support import rtcm
from tests.support.compact import blocks_of, pieces_of
from tests.support.maker_logs import NOW_NS
from tests.support.replication import Store, member

_RADIO, _ROOM = Medium.RADIO, 197
_MEMBER = member("R01", is_reference=True)


class _Pair:
    """A box and a hub that have shaken hands, each with something to send."""

    def __init__(self):
        self.box, self.board = BoxEnd(_MEMBER, [radio_pace(10)]), FrameRouter([], {"north": radio_pace(10)})
        self.board.set_members([_MEMBER])
        self.hub, self._stores, self._now_s = self.board.ends[_MEMBER], (Store(), Store()), 0.0
        self.box.set_time(NOW_NS // MILLISECOND)
        for store, stream in zip(self._stores, (Stream.ALARMS, Stream.COMMANDS), strict=True):
            store.add(stream, bytes(1000))
        self.exchange()
        self.exchange()
        assert self.box.session and self.hub.session

    def exchange(self):
        self._now_s += 10
        for end, store in zip((self.box, self.hub), self._stores, strict=True):
            assert not (faults := end.sync(store, store)), faults
            assert not store.breaches
        if frame := self.box.frame(_RADIO, self._now_s, _ROOM):
            self.board.receive(_RADIO, frame, self._now_s, bool)
        if frame := self.board.radio_frame("north", self._now_s, _ROOM, 0):
            self.box.receive(_RADIO, frame, self._now_s)

    def hear(self, frame):
        self.board.receive(_RADIO, frame, self._now_s, bool)
        self.box.receive(_RADIO, frame, self._now_s)
        self.exchange()

    def sealed(self, data):
        """The first seven bytes are the kind, the counter and the stamp."""
        kind, session = Kind(int.from_bytes(data[:1], "big") % len(Kind)), self.box.session
        counter, stamp = int.from_bytes(data[1:5], "big"), int.from_bytes(data[5:7], "big")
        key, medium, address = _MEMBER.key, _RADIO, self.box.address
        if kind is Kind.BROADCAST:
            key, medium, address = _MEMBER.broadcast_key, None, address_of(_MEMBER.broadcast_key)
        elif session and kind not in (Kind.HELLO, Kind.OFFER):
            key = session.key
        return seal(key, medium, kind, address, counter, stamp, data[7:])


def _frames(parts):
    pair, unstuffer = _Pair(), Unstuffer()
    for part in parts:
        for frame in [pair.sealed(part[1:])] if part[:1] == b"f" else unstuffer.feed(part[1:]):
            pair.hear(frame)


def _decoded(decode, *arguments):
    with suppress(ValueError):
        return decode(*arguments)
    return None


def _payloads(parts):
    for part in parts:
        data = part[1:2] + payloads._deflate(part[2:]) if part[:1] == b"j" else part[1:]
        payload = _decoded(payloads.decode, data)
        if isinstance(payload, payloads.Setup):
            with suppress(PitwallError):  # its rules and its datum are checked when they are used
                site.solve(site.epochs("rover"), False, True, payload.settings, payload.datum, payload.rules)
        elif isinstance(payload, Order):
            site.solve(site.epochs("rover"), is_settled=True, order=payload)


def _reports(parts):
    for part in parts:
        found = [_decoded(decode, part[1:]) for decode in (reports.decode_vitals, reports.decode_trend)]
        found += [
            _decoded(decode, part[1:], ["red"]) for decode in (reports.decode_alarm_list, compact.decode_solution)
        ]
        json.dumps(found, allow_nan=False)
    _decoded(reports.decode_sky, {topic: part[1:] for topic, part in zip(reports.SKY_TOPICS, parts, strict=False)})


def _blocks(parts):
    records = _decoded(compact.EpochDecoder().decode, sealed(parts[0][1:]))
    site.use(records, zlib.crc32(parts[0]))


def _pieces(parts):
    decoder = compact.LiveDecoder()
    records = [record for part in parts for record in _decoded(decoder.add, sealed(part[1:], 2)) or []]
    site.use(records + decoder.flush(), zlib.crc32(b"".join(parts)))


def _caster(parts):
    for body in (ntrip.Icy(), ntrip.Chunked()):
        for part in parts:
            body.feed(part[1:])


_WAYS_IN = {b"f": _frames, b"a": _frames, b"j": _payloads, b"p": _payloads, b"r": _reports}
_WAYS_IN |= {b"b": _blocks, b"l": _pieces, b"n": _caster}


def run(data):
    _WAYS_IN.get(data[:1], _frames)(data.split(SEPARATOR))


def _frame_samples():
    chunks = [messages.Chunk(stream, 0, b"\x01\x04abc\x02\x00") for stream in (Stream.EVENTS, Stream.COMMANDS)]
    acks = [messages.Ack(stream, 5, [(0, 100), (200, 300)]) for stream in (Stream.ALARMS, Stream.COMMANDS)]
    others = [messages.Ask(Stream.EVENTS), messages.Value(Latest.HEALTH, b"well"), messages.Time(NOW_NS // MILLISECOND)]
    body = b"\x07" + b"".join(map(messages.encode, chunks + acks + others))
    counters = {kind: NOW_NS // 10**9 if kind is Kind.BROADCAST else 99 for kind in Kind}
    frames = [bytes([kind]) + counter.to_bytes(4, "big") + b"\0\0" + body for kind, counter in counters.items()]
    hello = seal(_MEMBER.key, _RADIO, Kind.HELLO, address_of(_MEMBER.key), 1, 0, bytes(8))
    return [*([b"f" + frame] for frame in frames), [b"f" + frame for frame in frames], [b"a" + stuff(hello)] * 2]


def _payload_samples():
    rules = Rules(levels=(Level("red", 20.0), Level("fast", None, 5.0, "along", 1.0)), azimuth_deg=90.0)
    evidence = {"displacement_mm": [1.0, 2.0, 3.0], "sigma_mm": [1.0, 1.0, 2.0], "state": "ok"}
    spelt = [
        AlarmRecord(NOW_NS, "movement", "raised", evidence),
        payloads.Event(NOW_NS, "receiver", "it is silent"),
        payloads.Setup(Station(site.PLACE_M, name="W01"), rules=rules, names=("red",), datum=site.settled().datum),
        payloads.Request(NOW_NS, NOW_NS + DAY),
        Order("antenna", NOW_NS, "A surveyor", "a new mast", "", (0.0, 0.0, 0.1), NOW_NS - 1, NOW_NS, (0.0, 0.0, 0.0)),
        Order("reset", NOW_NS, "A surveyor", "a new bench"),
    ]
    binary = [payloads.Health(NOW_NS, 1.5, 12, "the card is full"), payloads.Excerpt(7, 0, True, b"raw")]
    found = [[b"j" + data[:1] + payloads._inflate(data[1:])] for data in map(payloads.encode, spelt)]
    return found + [[b"p" + payloads.encode(payload)] for payload in binary]


def _report_samples():
    forecast = Forecast(NOW_NS + DAY, NOW_NS + DAY // 2, NOW_NS + 2 * DAY, 3600)
    points = [SkyPoint(f"G{number:02d}", 10 * number, 45, 40, 1.5, True) for number in range(1, 31)]
    found = [
        reports.encode_vitals(reports.Vitals(1.0, 2, 3000, 4000, "ok")),
        reports.encode_alarm_list(
            reports.AlarmList(NOW_NS, 5, 60, [reports.ListedAlarm("red", NOW_NS - DAY, True)]), ["red"]
        ),
        reports.encode_trend(site.settled().trend()._replace(forecast=forecast), 90.0),
        compact.encode_solution(Solution(NOW_NS, "ok", 9, (120.0, -35.0, -60.0), (1e-3,) * 3, (2e-3,) * 3, "red")),
    ]
    sky = reports.encode_sky(SkyView(NOW_NS, points, 1.1, 1.9))
    return [*([b"r" + data] for data in found), [b"r" + data for data in sky.values()]]


def _samples():
    sets = [rtcm.kepler_at("C21", NOW_NS), rtcm.glonass_at("R03", NOW_NS), site.notes("reference")[-1]]
    series = [[Station(site.PLACE_M, name="R01"), *sets, rtcm.epoch_at(NOW_NS)], site.epochs("rover")]
    found = _frame_samples() + _payload_samples() + _report_samples()
    found += [[b"b" + block.data[:-4]] for records in series for block in blocks_of(records, 30)]
    found += [[b"l" + piece[:-2] for piece in pieces_of(records)] for records in series]
    found += [[b"nServer: a caster\r\n\r\n\xd3\0"], [b"n4;a\r\nab", b"ncd\r\n0\r\n"]]
    return [SEPARATOR.join(parts) for parts in found]


TARGETS = {"link": Target(_samples, run, r"link\.(replication|payloads|reports|ntrip_body)|formats\.compact")}
