"""What the LCD shows, as a function of a status and the time."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from edge.alarm.detectors import DOUBT
from edge.alarm.rules import Rules
from edge.link.transports.workers import SPENT
from edge.station.status import NO_EPOCHS, NO_SOLUTION, SILENT

# What the screen says, from a status. A headline has at most 15 characters, and a row of our own words 16.

Status = dict[str, Any]
Row = str | tuple[str, str]  # text that may wrap, or a label and its value

HUB_SILENT_S = 300.0
_SURE_SIGMAS = 5.0  # of a speed: noise alone often takes the length of a 3D vector to three
_LONGEST_FAULT = 80


class Message(NamedTuple):
    headline: str
    rows: list[Row]


_PROCESS = {
    "stopped": Message("STOPPED", ["Not monitoring"]),
    "starting": Message("Starting", ["Please wait"]),
    "not-responding": Message("NOT RESPONDING", ["Not monitoring", "If this lasts,", "switch off & on"]),
}
_STATE = {
    "no-reference": Message("NO REFERENCE", ["Check the radio", "and the base"]),
    "no-orbits": Message("NO ORBITS", ["Wait 2 minutes,", "then check the", "receiver set-up"]),
    "weak-geometry": Message("POOR SKY", ["Check antenna,", "cable, sky view"]),
}
_DOCTOR: list[Row] = ["Log in and run", "pitwall doctor"]


def message(status: Status) -> Message:
    """An alarm or a trouble takes the screen over, but for the address, which it takes to log in and mend it."""
    troubles = list(_troubles(status))
    if alarms := [name for name in _alarm_names(status) if name != "no-data"]:
        others = [row for trouble in troubles for row in (trouble.headline, *trouble.rows)]
        rows = _alarm_rows(status, alarms)
        headline = f"ALARM {alarms[0]}" if len(alarms[0]) <= 9 else "ALARM"
        return Message(
            headline, [*(rows + others if status["process"] == "running" else others + rows), *_address(status)]
        )
    if troubles:
        first, *rest = troubles
        others = [row for each in rest for row in [each.headline] * (each.headline != first.headline) + each.rows]
        return Message(first.headline, [*first.rows, *others, *_address(status)])
    rows = [status["station"], *_movement(status), *_bounds(status), *_health(status), *_address(status)]
    return Message(_calm_headline(status), rows)


def _alarm_names(status: Status) -> list[str]:
    names = [status["alarm"], *(alarm["name"] for alarm in status.get("alarms", ()))]
    return [name for name in dict.fromkeys(names) if name != "none"]


def _alarm_rows(status: Status, names: list[str]) -> list[Row]:
    signed = next((alarm["acknowledged"] for alarm in status["alarms"] if alarm["name"] == names[0]), None)
    rows: list[Row] = ["Keep clear", *names[:1] * (len(names[0]) > 9), *_movement(status)]
    rows += [f"Also {name}" for name in names[1:]]
    return [*rows, f"Seen by {signed['who']}" if signed else "Call the geotech"]


def _troubles(status: Status) -> Iterator[Message]:
    if status["process"] != "running":
        yield _PROCESS[status["process"]]
        return
    if status["state"] == "no-data":
        yield Message("NO DATA", _why_no_data(status))
    elif status["state"] in _STATE:
        yield _STATE[status["state"]]
    elif "no-data" in _alarm_names(status):
        yield Message("NO DATA", ["No sure position", "Check antenna,", "cable, sky view"])
    if status["vitals"]["supply"] == "low":
        yield Message("LOW VOLTAGE", ["Check battery,", "panel and cable"])
    for fault in status["faults"][:2]:
        yield Message("FAULT", _fault_rows(fault))
    if (link := status["link"]) and _is_cut_off(link):
        yield Message("NO LINK TO HUB", ["Check the radio", "or the modem", ("Hub", _age(link["acknowledged_age_s"]))])


def _why_no_data(status: Status) -> list[Row]:
    if status["reason"] == SILENT:
        return ["Receiver silent", "Check its cable", "and its power"]
    if status["reason"] == NO_EPOCHS:
        return ["No measurements", "Check antenna,", "receiver set-up"]
    if status["reason"] == NO_SOLUTION:
        return ["No solution", "Check the radio", "and the base"]
    return ["Software fault", *_DOCTOR]


def _fault_rows(fault: str) -> list[Row]:
    if fault.startswith("the relay"):
        return ["Relay not driven", "No siren!", *_DOCTOR]
    if "cannot be written" in fault:
        return ["Cannot store", "Check the card"]
    return [re.sub(r"/\S*/", "", fault)[:_LONGEST_FAULT], *_DOCTOR]


def _is_cut_off(link: dict[str, Any]) -> bool:
    age_s = link["acknowledged_age_s"]
    is_up = any(each["state"] in ("up", SPENT) for each in link["links"])
    return not is_up and (age_s is None or age_s > HUB_SILENT_S)


def _calm_headline(status: Status) -> str:
    """`Stable` is a promise, so it is what is left when every doubt is ruled out, and it comes with its bound."""
    if status["state"] != "ok":
        return "Settling"
    if status["role"] == "reference":
        return "Reference good"
    solution = status["solution"]
    if not solution["displacement_mm"]:
        return "No datum yet"
    moved_mm, sigma_mm = solution["displacement_mm"], solution["sigma_mm"]
    sigmas = math.hypot(*(moved / max(sigma, 0.01) for moved, sigma in zip(moved_mm, sigma_mm, strict=True)))
    if sigmas**2 > DOUBT and math.hypot(*moved_mm) >= Rules().movement_mm:  # an alarm has yet to persist
        return "May have moved"
    if _sure_speed(status):
        return "Creeping"
    if not (hidden := _hidden(status)):
        return "No alarm"
    return (
        f"Stable <{math.ceil(max(hidden['plan_mm'], hidden['height_mm']))}mm" if hidden["is_small"] else "Low precision"
    )


def _hidden(status: Status) -> dict[str, Any] | None:
    return status["trend"].get("hidden") if status["state"] == "ok" and status.get("trend") else None


def _bounds(status: Status) -> Iterator[Row]:
    if hidden := _hidden(status):
        yield "Could be hidden:"
        for label, part in (("Plan", "plan"), ("Height", "height")):
            yield label, f"{math.ceil(hidden[f'{part}_mm'])} mm"
            yield " or", f"{math.ceil(hidden[f'{part}_mm_per_day'])} mm/d"
        if status["trend"]["datum_is_provisional"]:
            yield "Datum unproven"


def _speeds(status: Status) -> list[list[float]]:
    """Each with its sigma, from the shortest window to the longest."""
    windows = status["trend"]["velocities_mm_per_day"] if status["trend"] else {}
    return [parts["3d"] for parts in windows.values() if parts]


def _sure_speed(status: Status) -> float | None:
    return next((speed for speed, sigma in _speeds(status) if speed > _SURE_SIGMAS * sigma), None)


def _movement(status: Status) -> Iterator[Row]:
    solution = status.get("solution")
    if status["state"] != "ok" or not solution or not solution["displacement_mm"]:
        return
    yield "Moved", f"{_figure(math.hypot(*solution['displacement_mm']))} mm"
    if speed := _sure_speed(status):
        yield "Speed", f"{_figure(speed)} mm/d"
    elif speeds := _speeds(status):
        yield "Speed", f"<{_figure(min(speed + 2 * sigma for speed, sigma in speeds))} mm/d"
    else:
        yield "Speed", "not yet"


def _health(status: Status) -> Iterator[Row]:
    yield "Satellites", str((status.get("solution") or status["receiver"])["satellites"])
    if "reference" in status:
        yield "Ref age", _age(status["reference"]["epoch_age_s"])
    if link := status["link"]:
        yield "Hub age", _age(link["acknowledged_age_s"])
        yield "Backlog", str(sum(link["backlog"].values())) if link["backlog"] else "unknown"
    vitals = status["vitals"]
    if (free_mb := vitals["disk_free_mb"]) is not None:
        yield "Disk", f"{free_mb} MB free" if free_mb < 1000 else f"{free_mb // 1000} GB free"
    if vitals["supply"]:
        yield "Supply", "good" if vitals["supply"] == "ok" else "was low"


def _address(status: Status) -> list[Row]:
    return status["addresses"][:2] or ["No network"]


def _figure(value: float) -> str:
    return f"{value:.1f}" if value < 99.95 else f"{value:.0f}"


def _age(age_s: float | None) -> str:
    if age_s is None:
        return "never"
    for unit, size_s in (("d", 86_400), ("h", 3600), ("min", 60)):
        if age_s >= 2 * size_s:
            return f"{age_s / size_s:.0f} {unit}"
    return f"{max(age_s, 0):.0f} s"


# The screen, as a pure function of a status and the time. The LCD, `status --watch` and the demo all show this.

_PAGE_S = {2: 3, 4: 6}  # by the rows of the display
_IN_EVERY_ROM = frozenset(map(chr, range(0x20, 0x7E))) - {"\\"}  # the common one has a yen sign and arrows for the rest
_SPELLED = str.maketrans(
    dict(zip("øØłŁđĐ\u0131\u2013\u2014\u2019\\~", "oOlLdDi--'/-", strict=True))
    | {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "þ": "th", "Þ": "Th", "ð": "d"}
)


def screen(status: Status, second: int = 0, columns: int = 20, rows: int = 4) -> list[str]:
    """The top row always has the state, and a heartbeat while the box runs. The rest turn over as `second` counts."""
    headline, content = message(status)
    lines = [line for row in content for line in _lines(row, columns)]
    pages = [lines[first : first + rows - 1] for first in range(0, len(lines), rows - 1)]
    page = pages[second // _PAGE_S[rows] % len(pages)]
    heart = "*" if status["process"] == "running" and second % 2 == 0 else " "
    top = plain(headline)[: columns - 1].ljust(columns - 1) + heart
    return [top, *(line.ljust(columns) for line in page + [""] * (rows - 1 - len(page)))]


def framed(lines: list[str]) -> list[str]:
    """For a terminal."""
    edge = f"+{'-' * len(lines[0])}+"
    return [edge, *(f"|{line}|" for line in lines), edge]


def plain(text: str) -> str:
    """In the characters that every HD44780 has: accents are dropped, and other scripts become question marks."""
    if _IN_EVERY_ROM.issuperset(text):
        return text
    letters = unicodedata.normalize("NFKD", text).translate(_SPELLED)
    return "".join(sign if sign in _IN_EVERY_ROM else "?" for sign in letters if not unicodedata.combining(sign))


def _lines(row: Row, columns: int) -> list[str]:
    """A value is never cut short, as that would make it another number."""
    if isinstance(row, str):
        text = plain(row)
        return [text] if len(text) <= columns else textwrap.wrap(text, columns)
    label, value = row
    return (
        [label + value.rjust(columns - len(label))] if len(label + value) < columns else [label, value.rjust(columns)]
    )
