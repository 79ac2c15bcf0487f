"""All that waits for one recipient, as one message."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple
from urllib.parse import quote

from edge.alarm.rules import Rules
from edge.alarm.trend import plain_components
from edge.gnss.time import format_utc
from edge.hub.heartbeat import hub_time_ns
from edge.hub.notify import phrases
from edge.hub.notify.paint import PLAIN, UNWELL, WELL, Paint, colour_of, paint_of
from edge.hub.notify.queue import Facts, Notice
from edge.hub.notify_settings import BRIEF_LENGTH, HUB_WARNING, Settings
from edge.state.findings import LOW_PRECISION, NO_BOUND
from edge.state.sectors import ranked_as, sector_alarm
from edge.state.status import StationStatus
from edge.state.verdict import judge

VERSION = 1
SHORT_LENGTH = 306  # two parts of an SMS
_IN_FULL = 5
_LISTED = 30


class Message(NamedTuple):
    """Its texts are escaped, and cut to `limit` as they then are."""

    site: str
    time_ns: int
    title: str
    summary: str  # one line
    forms: list[list[str]]  # the lines of the whole text, and of each shorter one
    link: str
    notices: list[dict[str, Any]]
    is_urgent: bool = False
    paint: Paint = PLAIN
    is_again: bool = False  # as its first notice
    limit: int | None = None
    escape: Callable[[str], str] = str

    @property
    def subject(self) -> str:
        return self._cut(self.title, self.limit or _length(self.escape(self.title)))

    @property
    def text(self) -> str:
        for lines in self.forms:
            text = "\n".join([*map(self.escape, lines), "", self.link]).strip()
            if self.limit is None or _length(text) <= self.limit:
                return text
        return self._line(self.limit or SHORT_LENGTH)

    @property
    def short(self) -> str:
        return self._line(min(SHORT_LENGTH, self.limit or SHORT_LENGTH))

    def in_brief(self) -> "Message":
        """For a service that has refused the whole."""
        return self._replace(forms=[], limit=BRIEF_LENGTH)

    def _line(self, limit: int) -> str:
        """The link is kept only if that leaves the words one SMS, or all that they need."""
        room = limit - len(self.link) - 1
        if self.link and room >= min(_length(self.escape(self.summary)), BRIEF_LENGTH):
            return f"{self._cut(self.summary, room)} {self.link}"
        return self._cut(self.summary, limit)

    def _cut(self, line: str, limit: int) -> str:
        """Between words, so that 125 mm is never read as 12."""
        end = ""
        while _length(text := self.escape(line) + end) > limit:
            line, end = line[:limit].rpartition(" ")[0] or line[: min(limit, len(line) - 1)], "..."
        return text

    def as_json(self) -> dict[str, Any]:
        about = {"version": VERSION, "site": self.escape(self.site), "time_utc": format_utc(self.time_ns)}
        words = {"subject": self.subject, "short": self.short, "text": self.text, "link": self.link or None}
        return {**about, **words, "notices": self.notices}


class Composer(NamedTuple):
    """Writes a message as it leaves, so that "now" is true even of one that has long waited."""

    site: str
    settings: Settings
    stations: Mapping[str, StationStatus]  # none, if they are out of date
    faults: Sequence[str] = ()
    unstored: str | None = None  # why the hub cannot store
    rules_of: Callable[[Facts], Rules] | None = None  # for colours and actions, if not the stations' own

    def message(self, waiting: Iterable[Notice]) -> Message:
        alarms = sorted((each for each in waiting if each.kind != "all-well"), key=lambda each: each.facts.station)
        alarms.sort(key=lambda each: (each.urgency, each.kind == "raised", self._head(each)), reverse=True)
        now_ns = hub_time_ns()
        if not alarms:
            return self._all_well(now_ns)
        first, zone, rules = alarms[0], self.settings.time_zone, self._rules(alarms[0])
        batches = [(head, [phrases.place(each.facts) for each in same]) for head, same in groupby(alarms, self._head)]
        title = "; ".join(f"{head} at {_listed(places, 3)}" for head, places in batches[:2])
        title += "; and more" if batches[2:] else ""
        essence = " ".join(phrases.essence(first, self.stations.get(first.facts.station), rules, zone))
        about = f"{phrases.place(first.facts)}, {phrases.title(first.facts, rules)}: " if alarms[1:] else ""
        subject = f"{title} ({self.site})"
        summary, link = f"{subject}. {about}{essence}", self._link(first.facts.station)
        forms = [self._lines(alarms, in_full) for in_full in range(min(len(alarms), _IN_FULL), 0, -1)]
        forms += [self._lines(alarms, 1, listed, has_details=False) for listed in (_LISTED, 3)]
        fields = [self._entry(notice) for notice in alarms]
        is_urgent = first.kind in ("raised", "reminder") and first.facts.name != HUB_WARNING
        paint = paint_of(first, rules)
        return Message(self.site, now_ns, subject, summary, forms, link, fields, is_urgent, paint, first.is_again)

    def test(self, groups: Sequence[str]) -> Message:
        now_ns, subject = hub_time_ns(), f"TEST, not an alarm ({self.site})"
        sent = f"Sent {phrases.clock(now_ns, self.settings.time_zone)} by pitwall test-alarm. No action is needed."
        lines = [subject, sent, f"Real alarms reach you this way, as one of: {', '.join(groups)}."]
        fields = [{"change": "test", "key": self._key("", f"test/{format_utc(now_ns)}"), "groups": list(groups)}]
        return Message(self.site, now_ns, subject, f"{subject}. {sent}", [lines], self._link(""), fields, True)

    def _rules(self, notice: Notice) -> Rules:
        if self.rules_of:
            return self.rules_of(notice.facts)
        return status.rules if (status := self.stations.get(notice.facts.station)) else Rules()

    def _head(self, notice: Notice) -> str:
        return phrases.head(notice, self._rules(notice))

    def _lines(self, alarms: list[Notice], in_full: int, listed: int = _LISTED, has_details: bool = True) -> list[str]:
        lines, zone = [], self.settings.time_zone
        for notice in alarms[:in_full]:
            status, rules = self.stations.get(notice.facts.station), self._rules(notice)
            lines += [f"{self._head(notice)} at {phrases.place(notice.facts)} ({self.site})"]
            lines += [*phrases.essence(notice, status, rules, zone)]
            lines += [*(phrases.details(notice, status, rules, zone) if has_details else ()), ""]
        for head, same in groupby(alarms[in_full:], self._head):
            lines += [f"{head} at {_listed([phrases.place(each.facts) for each in same], listed)}", ""]
        if self.unstored and any(notice.facts.station for notice in alarms):
            lines += [f"Until this is mended, acknowledge at the box: {phrases.plain(self.unstored)}.", ""]
        return lines[:-1]

    def _all_well(self, now_ns: int) -> Message:
        stations = [(status, judge(status)) for status in self.stations.values() if not status.maintenance]
        alarmed = [f"{status.name} ({status.alarm})" for status in self.stations.values() if status.alarm_level]
        worked_on = [
            f"{status.name} until {phrases.clock(work.until_ns, self.settings.time_zone)}"
            for status in self.stations.values()
            if (work := status.maintenance)
        ]
        unfit = [
            f"{status.name} ({'no-data' if verdict.is_current else status.state})"
            for status, verdict in stations
            if not verdict.is_current or verdict.tone == "stale"
        ]
        mains = {status.name: verdict.main for status, verdict in stations if verdict.is_well and verdict.tone != "ok"}
        coarse = [name for name, main in mains.items() if main.code in (NO_BOUND.code, LOW_PRECISION.code)]
        doubted = [f"{name} ({main.headline.lower()})" for name, main in mains.items() if name not in coarse]
        troubles = [
            *([f"Alarms stand at {_listed(alarmed, _LISTED)}."] if alarmed else ()),
            *([f"No usable data from {_listed(unfit, _LISTED)}."] if unfit else ()),
            *([f"Look at {_listed(doubted, _LISTED)}."] if doubted else ()),
            *(f"Fault: {phrases.plain(fault)}." for fault in self.faults),
            *(() if self.stations else ["No station is being watched."]),
        ]
        heading, paint = (
            ("NOT all well", UNWELL) if troubles else ("NOT all watched", PLAIN) if worked_on else ("All well", WELL)
        )
        troubles += [f"Under maintenance, and not watched: {_listed(worked_on, _LISTED)}."] if worked_on else []
        subject = f"{heading} ({self.site})"
        when = f"As of {phrases.clock(now_ns, self.settings.time_zone)}."
        body = [*(troubles or [f"Every station ({len(stations)}) has fresh data, and no alarm stands."]), when]
        body[-1:-1] = [f"Too much could be hidden to call {_listed(coarse, _LISTED)} stable."] if coarse else []
        lines = [subject, *body, "If this routine message does not come, the hub may be down."]
        fields = [
            {"change": "not-well" if troubles else "all-well", "key": self._key("", "all-well"), "troubles": troubles}
        ]
        summary = " ".join([f"{subject}.", *body])
        return Message(self.site, now_ns, subject, summary, [lines], self._link(""), fields, paint=paint)

    def _entry(self, notice: Notice) -> dict[str, Any]:
        facts, status = notice.facts, self.stations.get(notice.facts.station)
        axes, velocities = (status.displacement_mm, status.velocities_mm_per_day) if status else (None, {})
        rules, sector = self._rules(notice), sector_alarm(facts.name)
        return {
            "change": notice.kind,
            "key": self._key(facts.station, facts.name),
            "station": facts.station or None,
            "alarm": facts.name,
            "origin": facts.origin,
            "level": facts.gravity,
            "colour": colour_of(facts.name, rules),
            "action": rules.action(ranked_as(facts.name)) or None,
            "sector": sector and sector.sector,
            "raised_utc": format_utc(facts.raised_ns),
            "cleared_utc": facts.cleared_ns and format_utc(facts.cleared_ns),
            "acknowledged": facts.acknowledged,
            "evidence": facts.evidence,
            "state": status.state if status else None,
            "verdict": judge(status).as_json() if status else None,
            "displacement_mm": [value for value, _ in axes] if axes else None,
            "velocities_mm_per_day": {f"{hours}h": plain_components(parts) for hours, parts in velocities.items()},
        }

    def _key(self, station: str, name: str) -> str:
        """The same from an alarm's raising to its end, through restarts and restores."""
        return f"{self.site}/{station}/{name}"

    def _link(self, station: str) -> str:
        if not (url := self.settings.page_url):
            return ""
        return f"{url.rstrip('/')}/" + (f"#station={quote(station, safe='')}" if station else "")


def _length(text: str) -> int:
    """As the strictest services count: an emoji is two."""
    return len(text.encode("utf-16-le", "replace")) // 2


def _listed(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
