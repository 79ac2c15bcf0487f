"""What a site's report says, section by section."""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edge.alarm.trend import components
from edge.gnss.time import DAY, HOUR, SECOND, format_local, parse_utc, to_local
from edge.hub.report import plots
from edge.hub.report.data import AlarmCase, StationPeriod, gather
from edge.state.alarms import meaning_of
from edge.state.blasts import recorded_blast
from edge.state.export import Exports
from edge.state.history import Times, announced_ns, order_in_words, rain_totals, total_ns
from edge.state.site import PERIODS, SitePlan
from edge.survey.outputs import duration, share
from edge.survey.report.markup import Html, document, image, note, picture, section, table, tag, zone_name

MOST_ROWS = 200  # of alarms, and of orders
_MOST_NAMED = 12
_TITLES = {"shift": "shift report", "day": "daily report", "month": "monthly report"}
_OLD_NS = HOUR
_drawing = threading.Lock()  # matplotlib's settings are shared by all threads


class Report(NamedTuple):
    title: str
    findings: list[tuple[str, str]]  # each a kind of banner and its sentence, the gravest first
    html: str


def site_report(exports: Exports, span: Times, written_ns: int, is_latest: bool = False) -> Report:
    """`is_latest` says that the period is meant to end now."""
    with _drawing:
        return _Writer(exports, span).report(written_ns, is_latest)


class _Writer:
    def __init__(self, exports: Exports, span: Times) -> None:
        source = exports.source
        assert source.office
        self._source, self._span, self._zone = source, span, source.site.zone
        self._stations = gather(exports, span)
        self._monitors = [each for each in self._stations if each.status.role == "monitor"]
        self._sectors = {
            name: [each for each in self._monitors if each.name.casefold() in map(str.casefold, members)]
            for name, members in source.office.sectors().items()
        }
        placed = {each.name for members in self._sectors.values() for each in members}
        others = [each for each in self._monitors if each.name not in placed]
        self._groups = {**self._sectors, "In no sector" if placed else "All monitors": others}

    def report(self, written_ns: int, is_latest: bool) -> Report:
        site, span = self._source.site, self._span
        kind = next((_TITLES[period] for period in PERIODS if site.period_at(period, span[0]) == span), "report")
        title, period = f"{self._source.title}: {kind}", " to ".join(format_local(each, self._zone) for each in span)
        findings = list(self._findings(written_ns, is_latest))
        parts = [tag("h1", title), tag("p", f"{period} ({duration(total_ns([span]) / SECOND)})")]
        parts += [tag("p", words, kind=kind) for kind, words in findings]
        parts += [*self._site_plan(), *(self._sector(*each) for each in self._groups.items() if each[1])]
        parts += [self._alarms(), self._orders(), self._watch(), self._response_plan()]
        written = f"Times are {zone_name(self._zone)}. Written {format_local(written_ns, self._zone)} by Pitwall."
        parts.append(note(f"{written} GNSS monitoring alone is no evacuation system."))
        return Report(f"{title}, {period}", findings, document(f"{title}, {period}", *parts))

    def _when(self, time_ns: int) -> str:
        local = to_local(time_ns, self._zone)
        return f"{local.day} {local:%b}{f' {local.year}' * (time_ns < self._span[0] - 300 * DAY)} {local:%H:%M}"

    def _findings(self, written_ns: int, is_latest: bool) -> Iterator[tuple[str, str]]:
        """The page must never look calm over an alarm, or over data that is not there."""
        grave = [(each, case) for each in self._stations for case in each.grave_cases]
        found = {
            ("alarm", "Alarms standing at the end"): _alarms_of(each for each in grave if not each[1].cleared_ns),
            ("alarm", "Not acknowledged by then"): _alarms_of(each for each in grave if not each[1].answer),
            ("doubt", "Alarms that stood and were cleared"): _alarms_of(each for each in grave if each[1].cleared_ns),
            ("doubt", "Moved beyond the noise, with no alarm"): [
                f"{each.name} ({math.hypot(*each.movement.moved_mm):.0f} mm)"
                for each in sorted(self._monitors, key=plots.worst_first)
                if each.movement and not each.grave_cases and each.movement.is_clear
            ],
            ("doubt", "Watched for only part of the period"): [
                f"{each.name} ({share(each.watched)})" for each in self._monitors if each.watched < plots.WELL_WATCHED
            ],
            ("doubt", "Not watched at the end"): [
                f"{each.name} (since {self._when(gap[0])})"
                for each in self._monitors
                for gap in each.unwatched[-1:]
                if each.watched and gap[1] == self._span[1] and total_ns([gap]) > HOUR / 4
            ],
            ("doubt", "Too imprecise to be called stable"): [
                each.name for each in self._monitors if each.hidden and not each.hidden[0].is_small
            ],
        }
        if is_blind := not any(each.watched for each in self._monitors):
            yield "alarm", "No good solution is held from this period, so nothing is known of the wall."
        if is_old := is_latest and written_ns - self._span[1] > _OLD_NS:
            yield (
                "doubt",
                f"The newest data was {duration((written_ns - self._span[1]) / SECOND)} old when this was written.",
            )
        if self._span[1] > written_ns:
            yield "doubt", "The period was not over when this was written."
        yield from ((kind, f"{what}: {_listed(names)}.") for (kind, what), names in found.items() if names)
        if not (is_blind or is_old or any(found.values())):
            bounds = [each.hidden[1] for each in self._monitors if each.hidden]
            plan_mm, height_mm = (math.ceil(max((each[axis] for each in bounds), default=0)) for axis in (0, 1))
            bound = f"At worst, {plan_mm} mm in plan and {height_mm} mm in height could have been hidden."
            is_bounded = len(bounds) == len(self._monitors)
            yield (
                "calm",
                f"No alarm of the wall stood. {bound if is_bounded else 'Some boxes do not say what could be hidden.'}",
            )

    def _site_plan(self) -> Iterator[Html]:
        plan = SitePlan(self._source.site, [each.status for each in self._stations])
        if plan.places:
            sectors = {name: [each.name for each in members] for name, members in self._sectors.items()}
            figure = image(plots.site_plan(plan, self._stations, sectors), "The site from above")
            unplaced = [each.name for each in self._stations if each.name not in plan.places]
            words = ["Arrows show the period's movement in plan. Figures after ↓ and ↑ are millimetres in height."]
            words += [
                *plan.description(),
                *[f"Not shown, for want of a position: {_listed(unplaced)}."] * bool(unplaced),
            ]
            yield section(
                "Site plan", figure, note(" ".join(words)), *(tag("p", each, kind="doubt") for each in plan.faults)
            )

    def _sector(self, name: str, members: Sequence[StationPeriod]) -> Html:
        header = "Station", "East", "North", "Up", "3D", "mm/day", "From datum", "Gravest alarm"
        blasts = (recorded_blast(record) for each in members for record in each.orders)
        times_ns = {blast.time_ns for blast in blasts if blast} | {
            *announced_ns(self._source, (each.name for each in members))
        }
        blasts_ns = sorted(each for each in times_ns if self._span[0] <= each < self._span[1])
        rain = rain_totals(self._source, self._span)
        words = "Millimetres moved in the period, ± one sigma, and their mean speed." + " ▼ is a blast." * bool(
            blasts_ns
        )
        if any(each.movement and each.movement.is_joined for each in members):
            words += " * adds up the times before and after a reset, a move, or an old system's readings."
        figure = plots.movement(members, self._span, self._zone, blasts_ns, rain)
        rows = (_movement_row(each) for each in sorted(members, key=plots.worst_first))
        return section(
            name, table(header, rows, "numbers"), note(words), picture(figure, f"Movement in {name}", self._zone)
        )

    def _alarms(self) -> Html:
        cases = [(each, case) for each in self._stations for case in each.cases]
        cases.sort(key=lambda pair: (pair[1] not in pair[0].grave_cases, pair[1].raising.time_ns))
        rows = [
            [station.name, _title(station, case), self._when(case.raising.time_ns), self._answer(case), self._end(case)]
            for station, case in cases[:MOST_ROWS]
        ]
        header = "Station", "Alarm", "Raised", "Acknowledged", "Cleared"
        return section("Alarms", table(header, rows, "log") if rows else note("None stood."), _more(len(cases)))

    def _answer(self, case: AlarmCase) -> str:
        if not case.answer:
            return "by nobody"
        time_ns, _, _, evidence = case.answer
        why = f": {evidence['why']}" if evidence.get("why") else ""
        delay = duration(round((time_ns - case.raising.time_ns) / SECOND))
        return f"by {evidence.get('who')}, {self._when(time_ns)}, after {delay}{why}"

    def _end(self, case: AlarmCase) -> str:
        return f"cleared {self._when(case.cleared_ns)}" if case.cleared_ns else "standing"

    def _orders(self) -> Html:
        """A blast is one row, with its largest step."""
        found: dict[tuple[int, str, str], list[tuple[float, str]]] = {}
        for station in self._stations:
            for record in station.orders:
                if what := order_in_words(record):
                    who, why = (record.evidence.get(key) for key in ("who", "why"))
                    key = what[0], what[1], f"by {who}{f': {why}' * bool(why)}" if who else ""
                    found.setdefault(key, []).append((record.evidence.get("size_mm") or 0.0, station.name))
        rows = []
        for (time_ns, words, signed), steps in sorted(found.items())[:MOST_ROWS]:
            largest = f"largest step {max(steps)[0]:.0f} mm, at {max(steps)[1]}" if max(steps)[0] else ""
            rows.append([self._when(time_ns), words, largest or _listed([name for _, name in steps]), signed])
        listing = table(("When", "What", "Where", "Ordered"), rows, "log") if rows else note("None.")
        return section("Blasts and orders", listing, _more(len(found)))

    def _watch(self) -> Html:
        rows = []
        for station in sorted(self._stations, key=lambda each: (each.status.role == "reference", each.watched)):
            gap = max(station.unwatched, key=lambda each: each[1] - each[0], default=None)
            longest = f"{duration(round(total_ns([gap]) / SECOND))} from {self._when(gap[0])}" if gap else "none"
            usual, worst = station.hidden or (None, None)
            unknown = "" if station.status.role == "reference" else "not stated" if station.watched else "anything"
            pairs = (usual[:2], worst[:2], usual[2:4]) if usual and worst else ()
            hidden = ["{} / {}".format(*map(math.ceil, pair)) for pair in pairs] or [unknown] * 3
            rows.append([station.name, share(station.watched), longest, *hidden])
        header = "Station", "Watched", "Longest gap", "Usually, mm", "At worst, mm", "Steady, mm/day"
        words = (
            "A monitor is watched while its solutions are fit to act on, and a reference while the hub has its epochs. "
            "The last three columns are the largest step and the fastest creep, in plan / in height, that could have "
            "raised no alarm, beyond any creep and blast that the plan allows for. In a gap, anything could be hidden."
        )
        return section("Availability, and what could have been hidden", table(header, rows, "numbers"), note(words))

    def _response_plan(self) -> Html:
        if not (plan := self._source.status().get("plan")):
            return section("Response plan", note("None is applied. Each box acts on its own configuration."))
        applied_ns = parse_utc(plan["applied_utc"])
        later = " It was not in force for all of this period." * (applied_ns > self._span[0])
        rows = [(level["name"], level["words"], ", ".join(level["sectors"]) or "all") for level in plan["levels"]]
        applied = f"Revision {plan['revision']}, applied {format_local(applied_ns, self._zone)} by {plan['who']}"
        return section(
            "Response plan", tag("p", f"{applied}: {plan['why']}.{later}"), table(("Level", "At", "Sectors"), rows)
        )


def _movement_row(station: StationPeriod) -> list[str]:
    alarm = next((_title(station, case) for case in station.grave_cases), "none")
    if not (movement := station.movement):
        return [station.name, *["not known"] + [""] * 5, alarm]
    parts = components((movement.moved_mm, movement.sigma_mm**2 + 1e-6), None)
    cells = [
        tag("span", f"{round(value, 1) + 0:.1f} ", tag("span", f"± {sigma:.1f}", kind="sigma"))
        for value, sigma in (parts["east"], parts["north"], parts["up"], parts["3d"])
    ]
    days = (movement.last_ns - movement.first_ns) / DAY
    speed = f"{parts['3d'].value / days:.1f}" if days and movement.is_clear else "in noise"
    total = f"{math.hypot(*station.last.moved_mm):.1f}" if station.last else ""
    return [station.name + " *" * movement.is_joined, *cells, speed, total, alarm]


def _title(station: StationPeriod, case: AlarmCase) -> str:
    name = case.raising.name
    finding = meaning_of(name, station.status.rules)
    title = name if finding.code in ("movement", "level", "sector") else finding.headline.lower()
    return title + {"late": ", found afterwards", "network": ", in the network"}.get(case.origin, "")


def _alarms_of(cases: Iterator[tuple[StationPeriod, AlarmCase]]) -> list[str]:
    titles: dict[str, dict[str, None]] = {}
    for station, case in cases:
        titles.setdefault(station.name, {})[_title(station, case)] = None
    return [f"{name} ({', '.join(own)})" for name, own in titles.items()]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def _more(count: int) -> str:
    return (
        note(f"{count - MOST_ROWS:,} more are left out. The alarm records' download has all.")
        if count > MOST_ROWS
        else ""
    )
