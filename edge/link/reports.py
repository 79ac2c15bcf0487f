"""What a box tells the hub now and then, of which only the newest matters. docs/internals/link.md lays the bytes out.

Each report fits one radio frame. A reader raises only ValueError.
"""

import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Final, Literal, NamedTuple

from edge.alarm.rules import Rules
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Estimate, Forecast, Hidden, Trend, components
from edge.formats.compact.octets import OctetReader, pack_integers
from edge.formats.compact.solution import UNLISTED, level_name
from edge.gnss.signals import SYSTEM_LETTERS, SYSTEM_SIZE, parse_satellite, satellite_name
from edge.gnss.time import MILLISECOND, SECOND
from edge.link.payloads import time_key
from edge.link.replication import MAX_LATEST_BYTES, Latest
from edge.link.replication.versions import LINK_VERSION
from edge.solve.sky import SkyPoint, SkyView

VERSION = 1
SKY_TOPICS = (Latest.SKY, Latest.MORE_SKY, Latest.LAST_SKY)
THRESHOLD_TOPICS = (Latest.THRESHOLDS, Latest.MORE_THRESHOLDS, Latest.LAST_THRESHOLDS)

_LAST_MS = 1000 << 32
_SUPPLIES: Final = (None, "ok", "low", "was-low")
_ENDINGS: Final = (None, "power", "crash", "stop")
_ALARMS = ("no-data", "movement")  # the levels follow
_AXES: Final = ("east", "north", "up")
_SATELLITE = struct.Struct("<Ib")
_SATELLITES_IN_PART = 27
_NO_RESIDUAL = -128
_MOST_STEPS = 8191  # of a value against a threshold: four digits, in two bytes


class Vitals(NamedTuple):
    """How a box is doing, beside its solutions."""

    reference_age_s: float | None
    backlog: int | None  # solutions that the hub lacks
    disk_free_mb: int | None
    disk_size_mb: int | None
    supply: Literal["ok", "low", "was-low"] | None
    running_s: float | None = None  # since the box started. The first release sends neither this nor the next.
    started_after: Literal["power", "crash", "stop", "link"] | None = None  # how its last run ended
    battery_v: float | None = None
    battery_is_low: bool = False


class ListedAlarm(NamedTuple):
    """An alarm that stands at a box."""

    name: str
    since_ns: int
    is_acknowledged: bool


class AlarmList(NamedTuple):
    """All alarms that stand at a box, which the hub has had every record of."""

    time_ns: int  # of the latest solution
    cursor: int  # the hub's, in the stream of alarms
    fit_s: int  # the time that this run's `ok` solutions cover
    alarms: list[ListedAlarm]


class ThresholdValues(NamedTuple):
    """Some of a trend's `thresholds`. Each part stands by itself, as any may be lost."""

    time_ns: int
    digest: int  # of the rules that they are for
    first: int  # the place of the first
    values: list[Estimate | None]


def encode_vitals(vitals: Vitals) -> bytes:
    numbers = (-1 if number is None else round(number) for number in vitals[:4])
    start = () if vitals.running_s is None else (round(vitals.running_s), _ENDINGS.index(vitals.started_after))
    battery = (round(100 * vitals.battery_v), vitals.battery_is_low) if start and vitals.battery_v is not None else ()
    return _packed(Latest.VITALS, *numbers, _SUPPLIES.index(vitals.supply), *start, *battery)


def decode_vitals(data: bytes) -> Vitals:
    reader = _opened(Latest.VITALS, data)
    age_s, backlog, free_mb, size_mb = (_optional(reader) for _ in range(4))
    vitals = Vitals(age_s, backlog, free_mb, size_mb, _SUPPLIES[reader.count(len(_SUPPLIES) - 1)])
    if not reader.remaining:
        return vitals
    vitals = vitals._replace(running_s=reader.count(2**40), started_after=_ENDINGS[reader.count(len(_ENDINGS) - 1)])
    if not reader.remaining:
        return vitals
    centivolts, is_low = reader.integer(), reader.integer()
    return vitals._replace(battery_v=centivolts / 100, battery_is_low=bool(is_low)) if centivolts >= 0 else vitals


def encode_alarm_list(listing: AlarmList, names: Sequence[str]) -> bytes:
    numbers = [time_key(listing.time_ns), listing.cursor, listing.fit_s, len(listing.alarms)]
    places = {name: place for place, name in enumerate((*_ALARMS, *names))}
    for name, since_ns, is_acknowledged in listing.alarms:
        place = places.get(name, len(_ALARMS) + UNLISTED)
        numbers += [2 * place + is_acknowledged, time_key(listing.time_ns) - time_key(since_ns)]
    return _packed(Latest.ALARM_LIST, *numbers)


def decode_alarm_list(data: bytes, names: Sequence[str]) -> AlarmList:
    reader = _opened(Latest.ALARM_LIST, data)
    time_ms, cursor, fit_s, alarms = reader.count(_LAST_MS), reader.integer(), reader.integer(), []
    for _ in range(reader.count(MAX_LATEST_BYTES)):
        place, is_acknowledged = divmod(reader.count(255), 2)
        name = _ALARMS[place] if place < len(_ALARMS) else level_name(names, place - len(_ALARMS))
        alarms.append(ListedAlarm(name, _moment_ns(time_ms - reader.integer()), bool(is_acknowledged)))
    return AlarmList(time_ms * MILLISECOND, cursor, fit_s, alarms)


def encode_trend(trend: Trend, azimuth_deg: float | None, hub_version: int = LINK_VERSION) -> bytes:
    """A trend in steps of 0.01, which are doubled until all fits. Only a failing wall needs that."""
    groups = [trend.displacement_mm, *trend.means_mm.values(), *trend.velocities_mm_per_day.values()]
    time_ns, forecast, hidden = trend.time_ns or 0, trend.forecast, trend.hidden
    present = sum(bool(each) << place for place, each in enumerate([*groups, forecast]))
    head = [time_key(time_ns), -1 if azimuth_deg is None else round(100 * azimuth_deg), present]
    if forecast:
        head += [round((moment_ns - time_ns) / SECOND) for moment_ns in forecast[:3]] + [forecast.window_s]
    further = [trend.unexplained_mm, trend.latest_mm_per_day] if hub_version > 1 else []
    tail = [trend.datum_is_provisional + (2 + 4 * hidden.is_small if hidden else 0)]
    tail[0] += sum(8 << place for place, group in enumerate(further) if group)
    tail += [round(10 * length) for length in hidden[:4]] if hidden else []
    if hub_version < 2:  # it would not read them, and their room may cost it a doubling
        tail = []
    at = 2 * len(_AXES) * sum(map(bool, groups))  # the further groups follow the tail
    groups += further
    estimates = [[round(100 * number) for number in group[axis]] for group in groups if group for axis in _AXES]
    for shift in range(64):
        steps = [step for value, sigma in estimates for step in (round(value / 2**shift), -(-sigma >> shift) or 1)]
        if len(data := _packed(Latest.TREND, *head, shift, *steps[:at], *tail, *steps[at:])) <= MAX_LATEST_BYTES:
            break
    return data


def decode_trend(data: bytes) -> Trend:
    reader, count = _opened(Latest.TREND, data), 1 + len(MEAN_HOURS) + len(VELOCITY_HOURS)
    time_ms, azimuth, present, forecast = reader.count(_LAST_MS), _optional(reader), reader.integer(), None
    if present >> count & 1:
        failure_ns, earliest_ns, latest_ns = (_moment_ns(time_ms + 1000 * reader.integer()) for _ in range(3))
        forecast = Forecast(failure_ns, earliest_ns, latest_ns, reader.integer())
    step = 2 ** reader.count(63) / 100

    def group() -> Any:
        estimates = [(step * reader.integer(), (step * (reader.integer() or 1)) ** 2) for _ in _AXES]
        values, variances = zip(*estimates, strict=True)
        return components((values, variances), None if azimuth is None else azimuth / 100)

    groups = (group() if present >> place & 1 else None for place in range(count))
    displacement = next(groups)
    means, velocities = ({hours: next(groups) for hours in windows} for windows in (MEAN_HOURS, VELOCITY_HOURS))
    flags, hidden = reader.count(31) if reader.remaining else 0, None
    if flags & 2:
        plan_mm, height_mm, plan_speed, height_speed = (reader.count(2**62) / 10 for _ in range(4))
        hidden = Hidden(plan_mm, height_mm, plan_speed, height_speed, bool(flags & 4))
    trend = Trend(time_ms * MILLISECOND, displacement, means, velocities, forecast, hidden, bool(flags & 1))
    unexplained, latest = (group() if flags & bit else None for bit in (8, 16))
    return trend._replace(unexplained_mm=unexplained, latest_mm_per_day=latest)


@lru_cache(4)
def thresholds_digest(rules: Rules) -> int:
    """Values go by their place, so this keeps them from being shown against the thresholds of other rules."""
    return zlib.crc32("".join(level.threshold_in_words(key) for level, key in rules.thresholds).encode()) >> 12


def encode_thresholds(trend: Trend, digest: int) -> dict[Latest, bytes]:
    """In up to three reports of about 30 values each. Any more are left out."""
    reports, values, at = {}, list(map(_packed_value, trend.thresholds)), 0
    for topic in THRESHOLD_TOPICS:
        if at < len(values):
            reports[topic] = _packed(topic, time_key(trend.time_ns or 0), digest, at)
        while at < len(values) and len(reports[topic] + values[at]) <= MAX_LATEST_BYTES:
            reports[topic], at = reports[topic] + values[at], at + 1
    return reports


def decode_thresholds(topic: Latest, data: bytes) -> ThresholdValues:
    reader = _opened(topic, data)
    part = ThresholdValues(reader.count(_LAST_MS) * MILLISECOND, reader.integer(), reader.count(1000), [])
    while reader.remaining:
        step = None if (shift := _optional(reader)) is None else 2 ** min(shift, 63) / 1000
        part.values.append(None if step is None else Estimate(step * reader.integer(), step * reader.count(2**62)))
    return part


def _packed_value(estimate: Estimate | None) -> bytes:
    """In steps of 0.001, doubled until both numbers are short. The sigma is rounded up."""
    if not estimate or not (largest := 1000 * max(map(abs, estimate))) < 2**63 or math.isnan(sum(estimate)):
        return pack_integers(-1)
    shift = math.ceil(math.log2(max(largest / _MOST_STEPS, 1)))
    value, sigma = (1000 * number / 2**shift for number in estimate)
    return pack_integers(shift, round(value), math.ceil(sigma))


def encode_sky(sky: SkyView) -> dict[Latest, bytes]:
    """A sky in up to three reports. Of more satellites than fit, it takes the highest of those used."""
    points = sorted(sky.points, key=lambda point: (not point.is_used, -point.elevation_deg))
    parts = [points[at : at + _SATELLITES_IN_PART] for at in range(0, len(points) or 1, _SATELLITES_IN_PART)]
    dops = [-1 if dop is None else min(round(100 * dop), 8000) for dop in (sky.hdop, sky.vdop)]
    head = time_key(sky.time_ns), min(len(parts), len(SKY_TOPICS)), *dops
    return {
        topic: _packed(topic, *head) + b"".join(map(_packed_point, part))
        for topic, part in zip(SKY_TOPICS, parts, strict=False)
    }


def decode_sky(parts: Mapping[Latest, bytes]) -> SkyView:
    """A sky from its reports. ValueError unless all parts of one sky are there."""
    heads: list[tuple[int, int, int | None, int | None]] = []
    points: list[SkyPoint] = []
    for topic in SKY_TOPICS:
        reader = _opened(topic, parts.get(topic, b""))
        heads.append((reader.count(_LAST_MS), reader.integer(), _optional(reader), _optional(reader)))
        while reader.remaining:
            points.append(_point(reader.take(_SATELLITE.size)))
        time_ms, count, hdop, vdop = heads[0]
        if heads == [heads[0]] * min(count, len(SKY_TOPICS)):
            points.sort(key=lambda point: point.satellite)
            return SkyView(time_ms * MILLISECOND, points, hdop and hdop / 100, vdop and vdop / 100)
    raise ValueError("the parts are not of one sky")


def _packed_point(point: SkyPoint) -> bytes:
    """A residual goes as its square root, in steps that grow from 0.1 mm near zero to 2.5 mm at 160 mm."""
    elevation_deg, cn0_dbhz = max(round(point.elevation_deg), 0), min(round(point.cn0_dbhz or 0), 63)
    fields = parse_satellite(point.satellite) | round(point.azimuth_deg) % 360 << 9 | elevation_deg << 18
    root = _NO_RESIDUAL
    if point.residual_mm is not None:
        root = round(math.copysign(min(10 * math.sqrt(abs(point.residual_mm)), 127), point.residual_mm))
    return _SATELLITE.pack(fields | cn0_dbhz << 25 | point.is_used << 31, root)


def _point(data: bytes) -> SkyPoint:
    fields, root = _SATELLITE.unpack(data)
    if fields & 511 >= len(SYSTEM_LETTERS) * SYSTEM_SIZE:
        raise ValueError("the sky has an unknown satellite")
    residual_mm = None if root == _NO_RESIDUAL else round(root * abs(root) / 100, 1)
    name, cn0_dbhz = satellite_name(fields & 511), fields >> 25 & 63 or None
    return SkyPoint(name, fields >> 9 & 511, fields >> 18 & 127, cn0_dbhz, residual_mm, bool(fields >> 31))


def _packed(topic: Latest, *numbers: int) -> bytes:
    return bytes([VERSION << 4 | topic]) + pack_integers(*numbers)


def _opened(topic: Latest, data: bytes) -> OctetReader:
    if data[:1] != _packed(topic):
        raise ValueError(f"the report is missing, or is no {topic.name.lower()} of version {VERSION}")
    return OctetReader(data[1:])


def _optional(reader: OctetReader) -> int | None:
    return None if (number := reader.integer()) < 0 else number


def _moment_ns(time_ms: int) -> int:
    if not 0 <= time_ms <= _LAST_MS:
        raise ValueError("the report has a time that is out of range")
    return time_ms * MILLISECOND
