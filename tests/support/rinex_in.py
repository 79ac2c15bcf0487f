"""Made-up RINEX files, spelled out from the standard's formats without the product's writer."""

import numpy as np

from edge.formats.files.reader import read_records
from edge.gnss import time
from edge.gnss.records import Epoch
from edge.gnss.signals import satellite_name

START_NS = time.from_calendar(2024, 3, 9, 12)
POSITION = (4033469.9276, 23673.1031, 4924301.4359)
TYPES = {2: ["C1", "L1", "S1", "P2", "L2", "S2", "D1"], 3: ["C1C", "L1C", "S1C", "C2W", "L2W", "S2W", "D1C"]}


def label(content, name):
    return f"{content:<60}{name}\n"


def type_lines(version, types, system="G"):
    if version < 3:
        rows = ["".join(f"{name:>6}" for name in types[i : i + 9]) for i in range(0, len(types), 9)]
        return "".join(label(f"{'' if i else len(types):>6}{row}", "# / TYPES OF OBSERV") for i, row in enumerate(rows))
    rows = [" " + " ".join(f"{name:3}" for name in types[i : i + 13]) for i in range(0, len(types), 13)]
    first = f"{system}{len(types):5d}"
    return "".join(label(f"{'' if i else first:6}{row}", "SYS / # / OBS TYPES") for i, row in enumerate(rows))


def header(version, types=None, system="G", extra="", name="WALL", position=POSITION):
    return (
        label(f"{version:9.2f}{'':11}{'OBSERVATION DATA':20}{system}", "RINEX VERSION / TYPE")
        + label(name, "MARKER NAME")
        + label("".join(f"{axis:14.4f}" for axis in position), "APPROX POSITION XYZ")
        + type_lines(version, types or TYPES[min(int(version), 3)], system.replace("M", "G"))
        + extra
        + label("", "END OF HEADER")
    )


def epoch(version, seconds, satellites, flag=0):
    """`satellites` maps names to values, each None, a number, or a number and its LLI."""
    year, month, day, hour, minute, second = time.to_calendar(START_NS + round(seconds * time.SECOND))
    rest = f"{month:3d}{day:3d}{hour:3d}{minute:3d}{second:11.7f}{flag:3d}{len(satellites):3d}"
    fields = {name: [_field(value) for value in values] for name, values in satellites.items()}
    if version >= 3:
        lines = [f"> {year}{rest}", *(name + "".join(row) for name, row in fields.items())]
    else:
        names = ["".join(list(fields)[i : i + 12]) for i in range(0, len(fields), 12)]
        lines = [f" {year % 100:02d}{rest}{names[0]}", *(" " * 32 + more for more in names[1:])]
        lines += ["".join(row[i : i + 5]) for row in fields.values() for i in range(0, len(row), 5)]
    return "".join(line.rstrip() + "\n" for line in lines)


def _field(value):
    value, lli = value if isinstance(value, tuple) else (value, " ")
    return " " * 16 if value is None else f"{value:14.3f}{lli}7"


def event(version, flag, lines=""):
    return f"{'>' if version >= 3 else '':{31 if version >= 3 else 28}}{flag}{lines.count(chr(10)):3d}\n{lines}"


def sky(seconds, count=3, shift_m=0.0):
    """Values for TYPES that differ from satellite to satellite and from epoch to epoch."""
    ranges_m = {f"G{n:02d}": 2e7 + 123_456.789 * n + 611.125 * seconds + shift_m for n in range(1, count + 1)}
    return {name: [r, r * 5.255, 45.25, r + 3, r * 4.095, 38.5, -3211.5] for name, r in ranges_m.items()}


def survey(version, seconds=range(0, 150, 30), count=3, shift_m=0.0, **options):
    return header(version, **options) + "".join(epoch(version, s, sky(s, count, shift_m)) for s in seconds)


def saved(folder, content, name="file"):
    path = folder / name
    path.unlink(missing_ok=True)  # far cheaper than truncating it, on ext4
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content):
    return list(read_records([saved(folder, content)]))


def epochs_of(records):
    return [record for record in records if isinstance(record, Epoch)]


def seconds_of(records):
    return [(epoch.time_ns - START_NS) / time.SECOND for epoch in epochs_of(records)]


def signals(epoch):
    return {f"{satellite_name(int(r['satellite']))} {r['band']}{chr(r['attribute'])}": r for r in epoch.observations}


def comparable(records):
    return [(r.time_ns, r.observations.tobytes()) if isinstance(r, Epoch) else r for r in records]


def rows_of(records):
    """Each signal of each epoch, as a set."""
    return {(e.time_ns, np.asarray(row).tobytes()) for e in epochs_of(records) for row in e.observations}


KEPLER = [
    -2.07438133657e-5, -2.72848410532e-12, 0, 57, -93.34375, 3.84158858901e-9, -2.4, -4.8e-6, 0.0072, 1.2e-5, 5153.68,
    561_600, 1.8e-8, -0.116, -6.3e-8, 0.97, 144.34375, 0.623, -7.4e-9, 3.8e-10, 1, 2304, 0, 2.0, 0, 5.5e-9, 57,
    554_418, 4,
]  # fmt: skip
GLONASS = [7.3e-5, 9.1e-13, 561_570, -1488.8, -2.196, 3.7e-9, 0, 12_928.8, -2.049, 0, -4, 21_931.7, 1.06, -9.3e-10, 3]


def navigation_header(version, file_type="N"):
    first = label(f"{version:9.2f}{'':11}{file_type + ': NAV DATA':20}{'M' * (version >= 3)}", "RINEX VERSION / TYPE")
    return first + label("", "END OF HEADER")


def navigation_record(version, name, values, changes=None, calendar=(2024, 3, 9, 12, 0, 0)):
    """`changes` replaces values by their place; None leaves a field blank."""
    values = [(changes or {}).get(place, value) for place, value in enumerate(values)]
    fields = [" " * 19 if value is None else f"{value:19.12E}".replace("E", "D") for value in values]
    year, *middle, second = calendar
    if version >= 3:
        first = f"{name} {year}" + "".join(f" {part:02d}" for part in (*middle, second))
    else:
        first = f"{int(name[1:]):2d} {year % 100:02d}" + "".join(f"{part:3d}" for part in middle) + f"{second:5.1f}"
    lines = [" " * (4 if version >= 3 else 3) + "".join(fields[i : i + 4]) for i in range(3, len(fields), 4)]
    return "".join(line.rstrip() + "\n" for line in [first + "".join(fields[:3]), *lines])
