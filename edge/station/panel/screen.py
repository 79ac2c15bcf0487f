"""The LCD's screen, as a function of a status and the time. `status --watch` and the demo show it too."""

import math
import textwrap
import unicodedata
from collections.abc import Iterator

from edge.state import findings
from edge.state.status import StationStatus, span_in_words
from edge.state.verdict import Verdict, judge

Row = str | tuple[str, str]  # text that may wrap, or a label and its value

BLINK_S = 2
_PAGE_S = {2: 4, 4: 6}  # by the rows of the display
_IN_EVERY_ROM = frozenset(map(chr, range(0x20, 0x7E))) - {"\\"}  # the common one has a yen sign and arrows for the rest
_SPELLED = str.maketrans(
    dict(zip("øØłŁđĐ\u0131\u2013\u2014\u2019\\~", "oOlLdDi--'/-", strict=True))
    | {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "þ": "th", "Þ": "Th", "ð": "d"}
)


def screen(status: StationStatus, second: int = 0, columns: int = 20, rows: int = 4) -> list[str]:
    """The lines to show. The top has the verdict, and a heartbeat. The rest turn over as `second` counts."""
    verdict = judge(status)
    lines = [line for row in _rows(status, verdict) for line in _lines(row, columns)]
    pages = [lines[first : first + rows - 1] for first in range(0, len(lines), rows - 1)]
    page = pages[second // _PAGE_S[rows] % len(pages)]
    heart = "*" if status.process == "running" and second // BLINK_S % 2 == 0 else " "
    top = plain(verdict.main.lcd_headline)[: columns - 1].ljust(columns - 1) + heart
    return [top, *(line.ljust(columns) for line in page + [""] * (rows - 1 - len(page)))]


def framed(lines: list[str]) -> list[str]:
    """The screen in a frame, for a terminal."""
    edge = f"+{'-' * len(lines[0])}+"
    return [edge, *(f"|{line}|" for line in lines), edge]


def plain(text: str) -> str:
    """Text in the characters that every HD44780 has: accents are dropped, and other scripts become question marks."""
    if _IN_EVERY_ROM.issuperset(text):
        return text
    letters = unicodedata.normalize("NFKD", text).translate(_SPELLED)
    return "".join(sign if sign in _IN_EVERY_ROM else "?" for sign in letters if not unicodedata.combining(sign))


def _rows(status: StationStatus, verdict: Verdict) -> list[Row]:
    """An alarm or a trouble takes the screen over, but for the address, which it takes to log in and mend it."""
    main, address = verdict.main, list(status.addresses[:2]) or ["No network"]
    advice: list[Row] = []
    for finding in filter(lambda each: each.lcd_advice, verdict.findings):
        advice += [finding.lcd_headline] * (finding.lcd_headline != main.lcd_headline) + list(finding.lcd_advice)
        if finding is findings.NO_LINK:
            advice.append(("Hub", _age(status.link_age_s)))
    if main.tone == "alarm":
        alarm = list(_alarm(status, verdict))
        return [*(alarm + advice if status.process == "running" else advice + alarm), *address]
    if main.lcd_advice:
        return [*advice, *address]
    return [status.name, *_movement(verdict), *advice, *_bounds(status), *_health(status, verdict), *address]


def _alarm(status: StationStatus, verdict: Verdict) -> Iterator[Row]:
    gravest, *others = (alarm for alarm in status.alarms if alarm.name != "no-data")
    colour = verdict.main.colour or "red"
    yield status.rules.action(gravest.name) or "Keep clear"
    if gravest.name not in verdict.main.lcd_headline:
        yield gravest.name
    if colour != "red" and gravest.name in status.levels and colour not in gravest.name.lower():
        yield "Colour", colour
    yield from _movement(verdict)
    yield from (f"Also {alarm.name}" for alarm in others)
    yield f"Seen by {gravest.acknowledged['who']}" if gravest.acknowledged else "Call the geotech"


def _movement(verdict: Verdict) -> Iterator[Row]:
    if not verdict.is_current or verdict.moved_mm is None:
        return
    yield "Moved", f"{_figure(verdict.moved_mm)} mm"
    if not (speed := verdict.speed):
        yield "Speed", "not yet"
    elif speed.is_clear or speed.is_slowing:
        yield "Speed", f"{_figure(speed.mm_per_day)} mm/d"
    else:
        yield "Speed", f"<{_figure(speed.mm_per_day + 2 * speed.sigma)} mm/d"


def _bounds(status: StationStatus) -> Iterator[Row]:
    if hidden := status.hidden:
        yield "Could be hidden:"
        yield "Plan", f"{math.ceil(hidden.plan_mm)} mm"
        yield " or", f"{math.ceil(hidden.plan_mm_per_day)} mm/d"
        yield "Height", f"{math.ceil(hidden.height_mm)} mm"
        yield " or", f"{math.ceil(hidden.height_mm_per_day)} mm/d"
        if status.datum_is_provisional:
            yield "Datum unproven"


def _health(status: StationStatus, verdict: Verdict) -> Iterator[Row]:
    yield "Satellites", str(status.solution.satellites if status.solution else status.satellites or 0)
    if status.role == "monitor":
        yield "Ref age", _age(status.reference_age_s)
    if status.links:
        yield "Hub age", _age(status.link_age_s)
        yield "Backlog", "unknown" if status.backlog is None else str(status.backlog)
    if (free_mb := status.vitals.disk_free_mb) is not None:
        yield "Disk", f"{free_mb} MB free" if free_mb < 1000 else f"{free_mb // 1000} GB free"
    if status.vitals.supply == "ok":
        yield "Supply", "good"
    if status.vitals.battery_v is not None:
        yield "Battery", f"{status.vitals.battery_v:.1f} V"
    yield from (remark.lcd_headline for remark in verdict.remarks)


def _figure(value: float) -> str:
    return f"{value:.1f}" if value < 99.95 else f"{value:.0f}"


def _age(age_s: float | None) -> str:
    return "never" if age_s is None else span_in_words(age_s)


def _lines(row: Row, columns: int) -> list[str]:
    """A row as lines. A value is never cut short, as that would make it another number."""
    if isinstance(row, str):
        text = plain(row)
        return [text] if len(text) <= columns else textwrap.wrap(text, columns)
    label, value = row
    return (
        [label + value.rjust(columns - len(label))] if len(label + value) < columns else [label, value.rjust(columns)]
    )
