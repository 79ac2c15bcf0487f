"""Reading a scenario from TOML. docs/simulator.md describes each key."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from datetime import date
from pathlib import Path
from typing import Any, get_args

import numpy as np

from edge.configuration import (
    SWITCH,
    Document,
    Key,
    Kind,
    Repeated,
    Sections,
    is_number,
    number,
    one_of,
    path_of,
    suggestion,
    text,
    whole_number,
)
from edge.errors import UsageError
from edge.formats.files.reader import identify, read_records
from edge.formats.products.antennas import read_antennas
from edge.formats.tables.horizon import read_horizon
from edge.gnss import time
from edge.gnss.antenna import Antenna, Antennas
from edge.gnss.coordinates import Geodetic, to_ecef, vector
from edge.gnss.signals import system_of
from edge.simulate.constellation import RealOrbits
from edge.simulate.measurements import SIGNAL
from edge.simulate.motion import SHAPES, shaped_motion, summed
from edge.simulate.scenario import ClockJumps, Horizon, Motion, NoiseModel, Receiver, Scenario

MOST_RECEIVERS = 500
MOST_EPOCHS = 50_000_000  # of all receivers together


def read_scenario(path: Path) -> tuple[Scenario, list[Receiver]]:
    """The scenario and its receivers. A UsageError names the file and the key."""
    try:
        document = Document(path, SECTIONS)
        shared, tables = document.section("scenario"), document.repeated("receiver")
        _check_names([table["name"] for table in tables])
        movements = _movements(document, [table["name"] for table in tables])
        antennas = read_antennas(document.folder / shared["antennas"]) if shared["antennas"] else None
        scenario = _scenario(shared, document.folder)
        receivers = [
            _receiver(table | {"motion": summed(own) if own else None}, shared["errors"], antennas, document.folder)
            for table, own in zip(tables, movements, strict=True)
        ]
        _check(scenario, receivers)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return scenario, receivers


def input_files(path: Path) -> list[Path]:
    """The files of a scenario that has been read: itself, and those that it names."""
    document = Document(path, SECTIONS)
    shared, tables = document.section("scenario"), document.repeated("receiver")
    names = *(shared["orbits"] or ()), shared["antennas"], *(table["horizon"] for table in tables)
    return [path, *(document.folder / name for name in names if name)]


def _scenario(table: dict[str, Any], folder: Path) -> Scenario:
    place = Geodetic(math.radians(table["latitude_deg"]), math.radians(table["longitude_deg"]), table["height_m"])
    start_ns = table["start"] and table["start"] // time.MINUTE * time.MINUTE  # which takes the leap seconds off
    given = _given(table | {"start_ns": start_ns, "origin_m": to_ecef(place), "orbits": None}, Scenario)
    scenario = Scenario(**given) if table["errors"] else Scenario.ideal(**given)
    if not table["orbits"]:
        return scenario
    if table["start"] is None:
        raise UsageError("[scenario] orbits needs start, a time that the files cover")
    if scenario.orbit_error_m:
        raise UsageError(
            "[scenario] orbit_error_m is for synthetic orbits; for real errors give SP3 and navigation both"
        )
    paths = [folder / name for name in table["orbits"]]
    for path in paths:
        if identify(path) in ("observations", "clock", "antennas"):
            raise UsageError(f"[scenario] orbits: {path} is not a navigation file, SP3 or a raw log")
    end_ns = scenario.start_ns + round(scenario.duration_s * time.SECOND)
    try:
        return replace(scenario, orbits=RealOrbits(read_records(paths, scenario.start_ns), scenario.start_ns, end_ns))
    except ValueError as error:
        raise UsageError(f"[scenario] orbits: {error}") from None


def _receiver(table: dict[str, Any], has_errors: bool, antennas: Antennas | None, folder: Path) -> Receiver:
    horizon = _horizon(folder / table["horizon"]) if table["horizon"] else None
    antenna = _antenna(table, antennas) if table["antenna"] else None
    signals = table["signals"] and tuple(dict.fromkeys(table["signals"]))
    given = _given(table | {"horizon": horizon, "antenna": antenna, "signals": signals}, Receiver)
    return Receiver(**given) if has_errors else Receiver.ideal(**given)


def _horizon(path: Path) -> Horizon:
    skyline = read_horizon(path)
    return lambda azimuth_rad: np.radians(skyline.elevation_deg(np.degrees(azimuth_rad)))


def _antenna(table: dict[str, Any], antennas: Antennas | None) -> Antenna:
    if antennas and (antenna := antennas.receiver(table["antenna"])):
        return antenna
    cause = "is not in [scenario] antennas" if antennas else "needs [scenario] antennas, an ANTEX or NGS file"
    raise UsageError(f"[[receiver]] {table['name']}: the antenna {table['antenna']!r} {cause}")


def _movements(document: Document, names: list[str]) -> list[list[Motion]]:
    movements: dict[str, list[Motion]] = {name: [] for name in names}
    for place, table in enumerate(document.repeated("movement"), 1):
        if (name := table["receiver"]) not in movements:
            raise UsageError(f"[[movement]] number {place}: there is no receiver {name}{suggestion(name, names, '{}')}")
        enu_m = vector([axis_mm / 1000 for axis_mm in table["enu_mm"]])
        movements[name].append(shaped_motion(enu_m, table["start_s"], table["duration_s"], table["shape"]))
    return list(movements.values())


def _given(table: dict[str, Any], kind: type[Scenario] | type[Receiver]) -> dict[str, Any]:
    return {field.name: table[field.name] for field in fields(kind) if table.get(field.name) is not None}


def _check_names(names: list[str]) -> None:
    if not 1 <= len(names) <= MOST_RECEIVERS:
        raise UsageError(f"it must have 1 to {MOST_RECEIVERS} tables headed [[receiver]], and has {len(names)}")
    folded = [name.casefold() for name in names]
    for place, name in enumerate(folded):
        if name in folded[:place]:
            raise UsageError(f"[[receiver]] number {place + 1}: the name {names[place]} is taken")


def _check(scenario: Scenario, receivers: list[Receiver]) -> None:
    if (epochs := sum(scenario.duration_s / receiver.interval_s for receiver in receivers)) > MOST_EPOCHS:
        raise UsageError(f"it has {epochs:,.0f} epochs, and the limit is {MOST_EPOCHS:,}")
    letters = {system_of(each).letter for each in scenario.orbits.satellites.tolist()} if scenario.orbits else set("GE")
    for receiver in receivers:
        if not letters & {signal[0] for signal in receiver.signals}:
            sky = "the orbits have none" if scenario.orbits else "the synthetic sky has only GPS and Galileo"
            raise UsageError(f"[[receiver]] {receiver.name}: no satellite sends its signals, as {sky}")


# The keys.

LONGEST_S = 400 * 86_400


def _list(allowed: str, accepts: Callable[[Any], bool], least: int = 1, most: int = 1000) -> Kind:
    return Kind(
        allowed, lambda value: type(value) is list and least <= len(value) <= most and all(map(accepts, value)), tuple
    )


def _numbers(allowed: str, count: int, largest: float) -> Kind:
    return _list(allowed, lambda value: is_number(value) and abs(value) <= largest, count, count)


def _is_time(value: Any) -> bool:
    with suppress(ValueError, OverflowError):
        return isinstance(value, str | date) and 0 < time.parse_utc(str(value)) < time.from_calendar(2200, 1, 1)
    return False


def _size(most: float, unit: str = "metres") -> Key:
    return Key(number(0, most, unit))


_FILE = path_of("the path of a file")
_NAME = text(r"\w[\w-]{0,59}", "up to 60 letters, digits, - and _, as it names the files")
_SPAN = _numbers("", 2, LONGEST_S)
_SIGNALS = 'a list of signals of GPS, Galileo, BeiDou or QZSS, such as ["G1C", "G2W", "E1C"]'

# A key with no default takes that of Scenario or Receiver, which `errors = false` makes zero.
SECTIONS: Sections = {
    "scenario": {
        "start": Key(Kind("a time in UTC such as 2025-03-03T06:00:00Z", _is_time, lambda at: time.parse_utc(str(at)))),
        "duration_s": Key(number(1, LONGEST_S, "seconds")),
        "seed": Key(whole_number(0, 2**32 - 1)),
        "latitude_deg": Key(number(-89, 89, "degrees"), 40.5),
        "longitude_deg": Key(number(-180, 360, "degrees"), -112.1),
        "height_m": Key(number(-1000, 9000, "metres"), 1500.0),
        "orbits": Key(_list('a list of navigation or SP3 files, such as ["brdc.nav"]', _FILE.accepts)),
        "antennas": Key(_FILE),
        "errors": Key(SWITCH, True),
        "troposphere": Key(SWITCH),
        "ionosphere_m": _size(100),
        "ionosphere_gradient": _size(1e-3, "metres per metre"),
        "klobuchar": Key(_numbers("a list of four alphas and four betas", 8, 1e8)),
        "orbit_error_m": _size(100),
        "common_error_m": _size(100),
    },
    "receiver": Repeated(
        name=Key(_NAME, required=True),
        offset_m=Key(_numbers("[east, north, up] in metres, each within 100 km", 3, 1e5)),
        surveyed=Key(SWITCH),
        interval_s=Key(number(0.05, 3600, "seconds")),
        signals=Key(_list(_SIGNALS, lambda value: isinstance(value, str) and bool(SIGNAL.fullmatch(value)), most=32)),
        horizon=Key(_FILE),
        outages_s=Key(
            _list("a list of [from, to] in seconds", lambda span: _SPAN.accepts(span) and span[0] < span[1], 0)
        ),
        antenna=Key(text(r"[ -~]{1,20}", 'an IGS name such as "ASH701945C_M"')),
        antenna_azimuth_deg=_size(360, "degrees"),
        phase_noise_m=_size(0.05),
        code_noise_m=_size(30),
        noise_model=Key(one_of(*get_args(NoiseModel))),
        multipath_m=_size(0.02),
        markov_multipath_m=_size(0.05),
        markov_time_s=Key(number(1, 86_400, "seconds")),
        weather_m=_size(0.5),
        troposphere_walk_m=_size(0.1),
        ionosphere_walk_m=_size(1),
        hardware_delay_m=_size(100),
        clock_offset_s=_size(5e-4, "seconds"),
        clock_drift=_size(1e-6, "seconds per second"),
        clock_jumps=Key(one_of(*get_args(ClockJumps))),
        slips_per_hour=_size(3600, "slips"),
        unflagged_slips_per_hour=_size(3600, "slips"),
        outliers_per_hour=_size(3600, "outliers"),
    ),
    "movement": Repeated(
        receiver=Key(_NAME, required=True),
        enu_mm=Key(_numbers("[east, north, up] in millimetres, each within 100 m", 3, 1e5), required=True),
        start_s=Key(number(0, LONGEST_S, "seconds"), required=True),
        duration_s=Key(number(0, LONGEST_S, "seconds"), 0.0),
        shape=Key(one_of(*SHAPES), "steady"),
    ),
}
