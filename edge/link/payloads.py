"""What the link's streams carry, beside the compact formats. docs/internals/link.md lays the bytes out.

A box must send the following. A key is `next_key(last key, GNSS time)` unless it is stated.

    ALARMS           each AlarmRecord, once it is stored
    SOLUTIONS        encode_solution(solution, setup.names), with `time_key(solution.time_ns)` as its key
    EVENTS           each Event; a Setup at each start, and whenever one of its fields has changed;
                     each Revision that it takes, for a hub that is restored
    REQUESTED        the Excerpts that answer each Request
    EPOCHS           the `data` of each of EpochEncoder's blocks, keyed from its `resume_ns`; at a reference too
    Latest.SOLUTION  the newest solution, encoded as above, but never one from a replay
    Latest.HEALTH    a Health every HEALTH_INTERVAL_S, from the main loop, so that it stops if that hangs
    other topics     see edge.link.reports

It reads HISTORY, which is one Setup with the series' datums; PLAN, a Revision under its own key;
UPGRADE, which edge.link.upgrade describes; and COMMANDS: Requests and Orders.
`decode` raises only ValueError; a command that raises it is passed over.
"""

import json
import math
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, get_args

from edge.alarm.orders import Order, order_from
from edge.alarm.rules import QUANTITIES, Level, Rules
from edge.alarm.tarp import Revision, Share
from edge.formats.shapes import plain, shaped
from edge.gnss.records import AlarmRecord, Change, Station
from edge.gnss.time import MILLISECOND
from edge.link.replication import MAX_LATEST_BYTES
from edge.link.replication.versions import LINK_VERSION, REPERTOIRES
from edge.solve.baseline import Anchor
from edge.solve.settings import Settings

VERSION = 1
HEALTH_INTERVAL_S = 10.0
EXCERPT_BYTES = 16384
HISTORY_KEY = 2  # A box asks from 0, or from 1 if it has carried on the series before and so needs no `site`.

Log = Literal["receiver", "reference"]


class Event(NamedTuple):
    """Something that happened at a box, for its list of events."""

    time_ns: int | None  # of the latest epoch, if there has been one
    source: str
    text: str


class Setup(NamedTuple):
    """All that the hub needs to name a box's alarms, head its RINEX and solve as it does."""

    station: Station  # from the configuration; at a reference, with the position that it broadcasts
    settings: Settings = Settings()  # but for `antennas`, a path that means nothing at the hub
    rules: Rules = Rules()
    names: tuple[str, ...] = ()  # of the levels, from `extend_names`
    datum: str | None = None  # Monitor.datum
    anchor: Anchor | None = None  # Monitor.anchor; a change in its sigmas alone needs no new Setup
    site: str | None = None  # Monitor.site, with which a blank card is soon as sharp as the last one
    plan: Share | None = None  # of the site's response plan. `rules` has it combined with the box's own
    own: Rules | None = None  # those, if it has a plan

    @property
    def own_rules(self) -> Rules:
        return self.own or self.rules


class Health(NamedTuple):
    """A box's sign of life. By this alone the hub tells fresh solutions from old ones, with no clock of its own."""

    epoch_ns: int | None  # the latest that came live from the receiver in this run, never one from a replay
    epoch_age_s: float = 0.0  # since that arrived
    satellites: int = 0
    fault: str = ""  # the gravest, such as a full card; it is cut to fit a radio frame


class Request(NamedTuple):
    """Asks for the logged bytes from `start_ns` up to but not including `end_ns`, as a raw export gives them."""

    start_ns: int
    end_ns: int
    log: Log = "receiver"


class Excerpt(NamedTuple):
    """A part of the answer to a request: see `excerpts`. After a restart a box may answer again from the start."""

    request: int  # the key of the command
    offset: int
    is_last: bool
    data: bytes


Payload = AlarmRecord | Event | Setup | Health | Request | Excerpt | Order | Revision

_KINDS = (AlarmRecord, Event, Setup, Health, Request, Excerpt, Order, Revision)  # a kind's number is its place
_HEALTH = struct.Struct("<QHB")
_EXCERPT = struct.Struct("<QQ?")
_MOST_INFLATED_BYTES = 1 << 20
# Deflate starts with these words in its window, which halves an alarm. They are part of version 1: never edit them.
_WORDS = (
    b'"receiver","reference","solver","datum","set","reset","antenna",{"enu_m":[,"offset_mm":[{"reason":"the '
    b'"acknowledged",{"who":"","why":""no-data","cleared",{"state":"no-reference","silent_s":"component":"velocity'
    b'_mm_per_day":"movement","raised",{"displacement_mm":[],"sigma_mm":[],"sigmas":,"threshold_mm":5.0,"lasted_s":'
    b',"state":"ok"}]000000000,'
)


def time_key(time_ns: int) -> int:
    """The key that stands for a time: its millisecond."""
    return (time_ns + MILLISECOND // 2) // MILLISECOND


def next_key(last_key: int, time_ns: int | None) -> int:
    """The key of a new item. `last_key` is the higher of the last key given and the hub's cursor."""
    return max(last_key + 1, time_key(time_ns or 0))


def excerpts(request: int, blocks: Iterable[bytes]) -> Iterator[Excerpt]:
    """The whole answer. With no bytes it is one empty excerpt, which tells the hub that the box has none."""
    offset, held = 0, b""
    for block in blocks:
        held += block
        while len(held) > EXCERPT_BYTES:
            yield Excerpt(request, offset, False, held[:EXCERPT_BYTES])
            offset, held = offset + EXCERPT_BYTES, held[EXCERPT_BYTES:]
    yield Excerpt(request, offset, True, held)


def encode(payload: Payload) -> bytes:
    head = bytes([VERSION << 4 | _KINDS.index(type(payload))])
    if isinstance(payload, Health):
        age_ds = min(max(math.ceil(10 * payload.epoch_age_s), 0), 0xFFFF)
        head += _HEALTH.pack(time_key(payload.epoch_ns or 0), age_ds, min(payload.satellites, 255))
        return head + payload.fault.encode(errors="replace")[: MAX_LATEST_BYTES - len(head)]
    if isinstance(payload, Excerpt):
        return head + _EXCERPT.pack(*payload[:3]) + _deflate(payload.data)
    fields: Any = _setup_fields(payload) if isinstance(payload, Setup) else payload
    fields = plain(payload) if isinstance(payload, Revision) else fields
    return head + _deflate(json.dumps(fields, separators=(",", ":")).encode())


def decode(data: bytes) -> Payload:
    version, kind = divmod(data[0] if data else 0, 16)
    if version != VERSION or kind >= len(_KINDS):
        raise ValueError(f"the payload has version {version} and kind {kind}, which this release cannot read")
    try:
        return _DECODERS[kind](data[1:])
    except (struct.error, zlib.error, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"the payload is damaged: {error}") from None


def _deflate(data: bytes) -> bytes:
    packer = zlib.compressobj(9, wbits=-15, zdict=_WORDS)
    return packer.compress(data) + packer.flush()


def _inflate(data: bytes) -> bytes:
    unpacker = zlib.decompressobj(-15, _WORDS)
    whole = unpacker.decompress(data, _MOST_INFLATED_BYTES)
    if not unpacker.eof:
        raise ValueError("the payload is cut short, or holds more than 1 MiB")
    return whole


def _fields(data: bytes, *types: Any) -> list[Any]:
    """The fields of a JSON array, checked. A later release may add more at the end."""
    fields = json.loads(_inflate(data))[: len(types)]
    if len(fields) < len(types) or not all(map(isinstance, fields, types)):
        raise ValueError("the payload has a field of the wrong type")
    if not all(0 <= field < 2**63 for field in fields if isinstance(field, int)):
        raise ValueError("the payload has a time that is out of range")
    return list(fields)


def _alarm(data: bytes) -> AlarmRecord:
    record = AlarmRecord(*_fields(data, int, str, str, dict))
    if record.change not in get_args(Change) or not record.name.isprintable():
        raise ValueError("the payload has an unknown change of an alarm, or a name that cannot be printed")
    return record


def _request(data: bytes) -> Request:
    request = Request(*_fields(data, int, int, str))
    if request.log not in get_args(Log):
        raise ValueError("the request is for an unknown log")
    return request


def _order(data: bytes) -> Order:
    fields = _fields(data, str, int, str, str, str, list | None, int | None, int | None, list | None)
    if fields[0] not in REPERTOIRES[LINK_VERSION].orders:
        raise ValueError("the order is of an unknown kind")
    until_ns = next(iter(json.loads(_inflate(data))[10:]), None)  # the first release sends none
    return order_from(dict(zip(Order._fields, fields, strict=False), until_ns=until_ns))


def _health(data: bytes) -> Health:
    time_ms, age_ds, satellites = _HEALTH.unpack_from(data)
    if time_ms * MILLISECOND >= 2**63:
        raise ValueError("the payload has a time that is out of range")
    return Health(time_ms * MILLISECOND or None, age_ds / 10, satellites, data[_HEALTH.size :].decode(errors="ignore"))


def _excerpt(data: bytes) -> Excerpt:
    request, offset, is_last = _EXCERPT.unpack_from(data)
    return Excerpt(request, offset, is_last, _inflate(data[_EXCERPT.size :]))


def _setup_fields(setup: Setup) -> list[Any]:
    settings = setup.settings._replace(antennas=None)._asdict()
    rules = _for_first_release(setup.rules)
    more = plain([setup.site, setup.plan, setup.own, None if rules == setup.rules else setup.rules])
    anchor = setup.anchor and setup.anchor._asdict()
    return [setup.station._asdict(), settings, plain(rules), setup.names, setup.datum, anchor, *more]


def _for_first_release(rules: Rules) -> Rules:
    """Such a hub ranks alarms and fills gaps by these. A level that it would misjudge is put out of reach."""

    def readable(name: str) -> Level:
        simple = (["displacement_mm"], ["velocity_mm_per_day"])
        tables = (each for each in rules.tables(name) if list(each.thresholds) in simple and each.azimuth_deg is None)
        return next(tables, Level(name, float(QUANTITIES["displacement_mm"].most)))

    return rules._replace(levels=tuple(map(readable, rules.names)))


def _setup(data: bytes) -> Setup:
    station, settings, rules, names, datum, anchor = _fields(data, dict, dict, dict, list, str | None, dict | None)
    *more, whole = [*json.loads(_inflate(data))[6:], *[None] * 4][:4]  # the first release sends none
    setup: Setup = shaped([station, settings | {"antennas": None}, whole or rules, names, datum, anchor, *more], Setup)
    return setup


_DECODERS: tuple[Callable[[bytes], Payload], ...] = (
    _alarm,
    lambda data: Event(*_fields(data, int | None, str, str)),
    _setup,
    _health,
    _request,
    _excerpt,
    _order,
    lambda data: shaped(json.loads(_inflate(data)), Revision).checked(),
)
