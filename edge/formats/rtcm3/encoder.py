"""Writing a reference station's RTCM 3 stream."""

import logging
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import ffi, lib
from edge.formats.binary.framing import checksum
from edge.formats.rtcm3.dating import FRESH_NS
from edge.formats.rtcm3.ephemerides import write_glonass, write_kepler
from edge.formats.rtcm3.observations import MSM_BASE, SIGNALS, msm_system
from edge.formats.rtcm3.station import write_equipment, write_position, write_time
from edge.gnss.coordinates import Floats
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import LOST_LOCK, Epoch, Observations, Record, Station, carriers_hz
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE, System, satellite_name, system_of
from edge.gnss.time import BEIDOU_LAG, DAY, GLONASS_LEAD, MILLISECOND, SECOND, WEEK, nearest, to_utc

_STATION_REPEAT_NS = 10 * SECOND
_SET_SPACING_NS = SECOND // 2  # two sets a second cost a radio about 140 bytes
_SET_REPEAT_NS = 10 * SECOND  # at the most often


def frame(payload: bytes) -> bytes:
    """A whole RTCM 3 frame, with its head and checksum."""
    covered = b"\xd3" + len(payload).to_bytes(2, "big") + payload
    return covered + checksum("rtcm3", covered).to_bytes(3, "big")


class _Broadcast(NamedTuple):
    """An ephemeris message, and when it was last sent."""

    satellite: int
    orbit_time_ns: int
    payload: bytes
    repeated_ns: int | None = None


class Rtcm3Encoder:
    """Turns records into a reference station's stream.

    Repeats what a late listener needs as the epochs' own time passes.
    """

    def __init__(self, station_id: int = 0, msm: int = 7) -> None:
        if not 0 <= station_id <= 4095:
            raise ValueError(f"an RTCM station ID is 0 to 4095, not {station_id}")
        if msm not in range(4, 8):
            raise ValueError(f"an MSM level is 4 to 7, not {msm}")
        self._station_id = station_id
        self._writer = MsmWriter(station_id, msm)
        self._station = Station()
        self._systems: set[int] = set()
        self._sets: dict[tuple[int, str], _Broadcast] = {}  # the next to be repeated first
        self._time_ns: int | None = None
        self._described_ns: int | None = None
        self._credit_ns = 0  # time that has not yet been spent on repeating sets
        self._warned = False

    def encode(self, record: Record) -> bytes:
        if isinstance(record, Epoch):
            return _frames(self._epoch(record))
        if isinstance(record, KeplerEphemeris | GlonassEphemeris):
            return _frames(self._new_set(record))
        if isinstance(record, Station) and record != self._station:
            self._station = record
            return _frames(self._description())
        return b""

    def greeting(self) -> bytes:
        """The date, the station and all current ephemerides, for a client that has just connected."""
        return _frames([*self._date(), *self._description(), *(held.payload for held in self._sets.values())])

    def _epoch(self, epoch: Epoch) -> list[bytes | None]:
        satellites = set(epoch.observations["satellite"].tolist())
        self._systems |= {satellite // SYSTEM_SIZE for satellite in satellites}
        if self._time_ns is not None:
            self._credit_ns += max(epoch.time_ns - self._time_ns, 0)
        self._time_ns = epoch.time_ns
        payloads: list[bytes | None] = []
        if _is_due(self._described_ns, epoch.time_ns, _STATION_REPEAT_NS):
            self._described_ns = epoch.time_ns
            self._sets = {
                key: held for key, held in self._sets.items() if held.orbit_time_ns > epoch.time_ns - FRESH_NS
            }
            payloads += [*self._date(), *self._description()]
        return [*payloads, *self._writer.write(epoch), *self._repeats(satellites, epoch.time_ns)]

    def _date(self) -> list[bytes]:
        return [] if self._time_ns is None else [write_time(self._station_id, self._time_ns)]

    def _description(self) -> list[bytes | None]:
        position = write_position(self._station_id, self._station, self._systems)
        return [position, write_equipment(self._station_id, self._station)]

    def _repeats(self, in_view: set[int], time_ns: int) -> list[bytes]:
        count, self._credit_ns = divmod(self._credit_ns, _SET_SPACING_NS)
        keys = [
            key
            for key, held in self._sets.items()
            if held.satellite in in_view and _is_due(held.repeated_ns, time_ns, _SET_REPEAT_NS)
        ][:count]
        for key in keys:
            self._sets[key] = self._sets.pop(key)._replace(repeated_ns=time_ns)
        return [self._sets[key].payload for key in keys]

    def _new_set(self, ephemeris: Ephemeris) -> list[bytes]:
        try:
            payload = write_kepler(ephemeris) if isinstance(ephemeris, KeplerEphemeris) else write_glonass(ephemeris)
        except (ValueError, OverflowError) as error:
            if not self._warned:
                self._warned = True
                name = satellite_name(ephemeris.satellite)
                logging.getLogger(__name__).warning("an ephemeris of %s cannot be sent as RTCM 3: %s", name, error)
            return []
        key = ephemeris.satellite, ephemeris.message if isinstance(ephemeris, KeplerEphemeris) else ""
        if key in self._sets and self._sets[key].payload == payload:
            return []
        self._sets.pop(key, None)
        self._sets[key] = _Broadcast(ephemeris.satellite, ephemeris.orbit_time_ns, payload)
        return [payload]


def _is_due(last_ns: int | None, time_ns: int, period_ns: int) -> bool:
    """Tags wander by milliseconds, which must not put a repeat off to the next epoch."""
    return last_ns is None or not 0 <= time_ns - last_ns < period_ns - SECOND // 20


def _frames(payloads: Iterable[bytes | None]) -> bytes:
    return b"".join(frame(payload) for payload in payloads if payload)


_MILLISECOND_M = LIGHT_M_S / 1000
_RANGE_LIMIT_MS = 254.9  # of a rough range
_TYPICAL_RANGE_MS = 75
_USABLE_MEDIAN_MS = (30, 180)  # leaves room for the nearest satellite and for geostationary ones
_PHASE_LIMIT_M = 1000  # from the code: fine phase spans 1171 m from a rough range, which is within 147 m of the code
_COMMON_LIMIT_M = 600  # a phase that starts further out is brought in, and so are all when they drift there together
_NEVER = -1
_NEAR_SECOND_NS = 25 * MILLISECOND  # a clock that is not steered puts its tags some milliseconds off
_WILD_CODE_M = 60 * LIGHT_M_S  # no clock is a minute out


class MsmFitter:
    """Fits a receiver's epochs into the ranges of MSM, by changes that leave double differences as they were."""

    def __init__(self) -> None:
        self._clock_ms = 0  # added to the receiver's clock
        self._phase_clock_m = 0.0  # added to every phase alone
        self._last_ns = _NEVER
        # By satellite and signal ID: the unbroken arc of phase that is being sent.
        self._start_ns = np.full((lib.PW_SATELLITES, 33), _NEVER, np.int64)
        self._seen_ns = self._start_ns.copy()
        self._added_cycles = np.zeros(self._start_ns.shape)

    def fit(self, epoch: Epoch, signal_ids: NDArray[np.uint8]) -> tuple[Epoch, NDArray[np.bool_]]:
        """Changes the rows, which are sorted by satellite. Returns them under a new tag, and which can be sent."""
        rows = epoch.observations
        hertz = carriers_hz(rows)
        step_ns = self._clock_step_ns(epoch)
        rows["code_m"] += step_ns / SECOND * LIGHT_M_S
        rows["phase_cycles"] += step_ns / SECOND * hertz
        rows["code_m"][~((rows["code_m"] > 0) & (rows["code_m"] < _RANGE_LIMIT_MS * _MILLISECOND_M))] = np.nan
        range_m = _first_code_m(rows)
        self._fit_phases(epoch, (rows["satellite"], signal_ids), range_m, hertz / LIGHT_M_S)
        return Epoch(epoch.time_ns + step_ns, rows), np.isfinite(range_m)

    def _clock_step_ns(self, epoch: Epoch) -> int:
        """The change of receiver clock that keeps the ranges in bounds and makes the tag a whole millisecond.

        One near a whole second goes on to it, as hardware rovers expect.
        """
        step_ns = nearest(0, SECOND, epoch.time_ns) - epoch.time_ns
        if abs(step_ns) > _NEAR_SECOND_NS:
            step_ns = nearest(0, MILLISECOND, epoch.time_ns) - epoch.time_ns
        codes_m = epoch.observations["code_m"]
        if len(codes_m := codes_m[abs(codes_m) < _WILD_CODE_M]):
            median_ms = float(np.median(codes_m)) / _MILLISECOND_M + step_ns / MILLISECOND
            if not _USABLE_MEDIAN_MS[0] < median_ms + self._clock_ms < _USABLE_MEDIAN_MS[1]:
                self._clock_ms = round(_TYPICAL_RANGE_MS - median_ms)
        return step_ns + self._clock_ms * MILLISECOND

    def _fit_phases(
        self, epoch: Epoch, arcs: tuple[NDArray[np.uint16], NDArray[np.uint8]], range_m: Floats, cycles_per_m: Floats
    ) -> None:
        """Keeps each phase near the code by whole cycles, and sets the time for which those have not changed."""
        time_ns, rows = epoch
        if time_ns <= self._last_ns:
            self._start_ns.fill(_NEVER)
        start_ns, seen_ns, added_cycles = self._start_ns[arcs], self._seen_ns[arcs], self._added_cycles[arcs]
        start_ns[rows["flags"] & LOST_LOCK != 0] = _NEVER
        vouched = (seen_ns == self._last_ns) | (rows["lock_s"] >= (time_ns - seen_ns) / SECOND)
        unbroken = (start_ns != _NEVER) & vouched

        own_misfit_m = range_m - rows["phase_cycles"] / cycles_per_m
        misfit_m = own_misfit_m - added_cycles / cycles_per_m
        has_phase = np.isfinite(misfit_m)
        self._follow_code_clock(misfit_m[unbroken & has_phase] - self._phase_clock_m)
        fresh = has_phase & ~(unbroken & (abs(misfit_m - self._phase_clock_m) < _PHASE_LIMIT_M))
        own_misfit_m -= self._phase_clock_m
        whole_cycles = np.where(abs(own_misfit_m) < _COMMON_LIMIT_M, 0, np.rint(own_misfit_m * cycles_per_m))
        added_cycles[fresh], start_ns[fresh], seen_ns[has_phase] = whole_cycles[fresh], time_ns, time_ns

        rows["phase_cycles"] += added_cycles + self._phase_clock_m * cycles_per_m
        rows["lock_s"] = np.where(has_phase, (time_ns - start_ns) / SECOND, 0)
        self._start_ns[arcs], self._seen_ns[arcs], self._added_cycles[arcs] = start_ns, seen_ns, added_cycles
        self._last_ns = time_ns

    def _follow_code_clock(self, misfit_m: Floats) -> None:
        """Some receivers step their clock in the code alone. The same step in every phase costs no lock."""
        if not len(misfit_m) or abs(misfit_m).max() < _COMMON_LIMIT_M:
            return
        common_m = float(np.median(misfit_m))
        if abs(common_m) >= _COMMON_LIMIT_M and np.mean(abs(misfit_m - common_m) < _COMMON_LIMIT_M) > 0.5:
            jump_m = round(common_m / _MILLISECOND_M) * _MILLISECOND_M
            self._phase_clock_m += jump_m if abs(common_m - jump_m) < _COMMON_LIMIT_M else common_m


def _first_code_m(rows: Observations) -> Floats:
    """For each row, the first code of its satellite."""
    has_code = np.isfinite(rows["code_m"])
    satellites, first = np.unique(rows["satellite"][has_code], return_index=True)
    codes_m = np.full(lib.PW_SATELLITES, np.nan)
    codes_m[satellites] = rows["code_m"][has_code][first]
    by_row: Floats = codes_m[rows["satellite"]]
    return by_row


class MsmWriter:
    """Writes epochs as multiple signal messages."""

    def __init__(self, station_id: int, level: int) -> None:
        self._station_id, self._level = station_id, level
        self._systems = {system: msm_system(system) for system in System}
        self._signal_ids = np.zeros((len(System), 10, 256), np.uint8)  # by system, band and attribute; 0 for none
        for system, signals in SIGNALS.items():
            for signal_id, name in signals.items():
                self._signal_ids[system, int(name[0]), ord(name[1])] = signal_id
        for attribute in b"DY":  # MSM has one ID for every way of tracking the encrypted P code
            self._signal_ids[System.GPS, :, attribute] = self._signal_ids[System.GPS, :, ord("W")]
        self._fitter = MsmFitter()
        self._payload = ffi.new("uint8_t[]", lib.PW_RTCM_PAYLOAD)
        self._warned = False

    def write(self, epoch: Epoch) -> list[bytes]:
        """The payloads of one epoch, which is left as it was."""
        rows, ids = self._sorted(epoch.observations)
        (time_ns, rows), usable = self._fitter.fit(Epoch(epoch.time_ns, rows), ids)
        rows, ids = rows[usable], ids[usable]
        runs = list(_message_runs(rows["satellite"].tolist(), ids.tolist()))
        return [self._pack(time_ns, rows[run], ids[run], more=run is not runs[-1]) for run in runs]

    def _sorted(self, rows: Observations) -> tuple[Observations, NDArray[np.uint8]]:
        """A copy of the rows that MSM can name, in its order, and their signal IDs."""
        systems, numbers = np.divmod(rows["satellite"], SYSTEM_SIZE)
        ids = self._signal_ids[systems, rows["band"], rows["attribute"]]
        ids[numbers < np.where(systems == System.SBAS, self._systems[System.SBAS].first_satellite, 1)] = 0
        if not self._warned and not ids.all():
            self._warned, row = True, rows[ids.argmin()]
            logging.getLogger(__name__).warning(
                "RTCM 3 has no ID for %s signal %d%c; signals without one are not sent",
                system_of(int(row["satellite"])).label,
                int(row["band"]),
                int(row["attribute"]),
            )
        order = np.unique(rows["satellite"].astype(np.uint32) << 8 | ids, return_index=True)[1]
        order = order[ids[order] != 0]
        return rows[order], ids[order]

    def _pack(self, time_ns: int, rows: Observations, ids: NDArray[np.uint8], more: bool) -> bytes:
        system = system_of(int(rows["satellite"][0]))
        header = MSM_BASE[system] + self._level, self._station_id, _time_field(system, time_ns), more
        cells = ffi.from_buffer("pw_observation[]", rows), ffi.from_buffer("uint8_t[]", ids)
        size = lib.pw_msm_pack(header, self._systems[system], *cells, len(rows), self._payload)
        assert size > 0, "the rows are sorted and split to fit"
        return bytes(ffi.buffer(self._payload, size))


def _message_runs(satellites: list[int], ids: list[int]) -> Iterator[slice]:
    """Runs of whole satellites of one constellation, whose count times that of their signals is at most 64."""
    start = end = count = 0
    signals: set[int] = set()
    for satellite, same in groupby(satellites):
        size = len(list(same))
        own = set(ids[end : end + size])
        is_full = (count + 1) * len(signals | own) > lib.PW_RTCM_ROWS
        if is_full or satellite // SYSTEM_SIZE != satellites[start] // SYSTEM_SIZE:
            yield slice(start, end)
            start, count, signals = end, 0, set()
        end, count, signals = end + size, count + 1, signals | own
    if count:
        yield slice(start, end)


def _time_field(system: System, time_ns: int) -> int:
    if system == System.GLONASS:
        day, rest_ns = divmod((to_utc(time_ns) + GLONASS_LEAD) % WEEK, DAY)
        return day << 27 | rest_ns // MILLISECOND
    return (time_ns - (BEIDOU_LAG if system == System.BEIDOU else 0)) % WEEK // MILLISECOND
