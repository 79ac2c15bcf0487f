"""All that waits for one recipient, as one message."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple
from urllib.parse import quote

from edge.alarm.trend import plain_components
from edge.gnss.time import format_utc
from edge.hub.notify import phrases
from edge.hub.notify.queue import Notice
from edge.hub.notify_settings import HUB_WARNING, Settings
from edge.hub.orders import hub_time_ns
from edge.state.findings import LOW_PRECISION, NO_BOUND
from edge.state.status import StationStatus
from edge.state.verdict import judge

VERSION = 1
SHORT_LENGTH = 306  # two parts of an SMS
_IN_FULL = 5
_LISTED = 30


class Message(NamedTuple):
    site: str
    time_ns: int
    subject: str
    summary: str  # one line
    lines: list[str]
    link: str
    notices: list[dict[str, Any]]
    is_urgent: bool = False

    @property
    def text(self) -> str:
        return "\n".join([*self.lines, "", self.link]).strip()

    @property
    def short(self) -> str:
        room = max(SHORT_LENGTH - len(self.link) - 1, SHORT_LENGTH // 2)
        summary = self.summary if len(self.summary) <= room else f"{self.summary[: room - 3]}..."
        return f"{summary} {self.link}".strip()

    def as_json(self) -> dict[str, Any]:
        about = {"version": VERSION, "site": self.site, "time_utc": format_utc(self.time_ns)}
        words = {"subject": self.subject, "short": self.short, "text": self.text, "link": self.link or None}
        return {**about, **words, "notices": self.notices}


class Composer(NamedTuple):
    """Writes a message as it leaves, so that "now" is true even of one that has long waited."""

    site: str
    settings: Settings
    stations: Mapping[str, StationStatus]  # none, if they are out of date
    faults: Sequence[str] = ()
    unstored: str | None = None  # why the hub cannot store

    def message(self, waiting: Iterable[Notice]) -> Message:
        alarms = sorted((each for each in waiting if each.kind != "all-well"), key=lambda each: each.facts.station)
        alarms.sort(key=lambda each: (each.urgency, each.kind == "raised", phrases.head(each)), reverse=True)
        now_ns = hub_time_ns()
        if not alarms:
            return self._all_well(now_ns)
        first, zone = alarms[0], self.settings.time_zone
        batches = [(head, [phrases.place(each.facts) for each in same]) for head, same in groupby(alarms, phrases.head)]
        title = "; ".join(f"{head} at {_listed(places, 3)}" for head, places in batches[:2])
        title += "; and more" if batches[2:] else ""
        essence = " ".join(phrases.essence(first, self.stations.get(first.facts.station), zone))
        about = f"{phrases.place(first.facts)}, {phrases.plain(first.facts.name)}: " if alarms[1:] else ""
        subject = f"{title} ({self.site})"
        lines, link = self._lines(alarms), self._link(first.facts.station)
        fields = [self._entry(notice) for notice in alarms]
        is_urgent = first.kind in ("raised", "reminder") and first.facts.name != HUB_WARNING
        return Message(self.site, now_ns, subject, f"{subject}. {about}{essence}", lines, link, fields, is_urgent)

    def test(self, groups: Sequence[str]) -> Message:
        now_ns, subject = hub_time_ns(), f"TEST, not an alarm ({self.site})"
        sent = f"Sent {phrases.clock(now_ns, self.settings.time_zone)} by pitwall test-alarm. No action is needed."
        lines = [subject, sent, f"Real alarms reach you this way, as one of: {', '.join(groups)}."]
        fields = [{"change": "test", "groups": list(groups)}]
        return Message(self.site, now_ns, subject, f"{subject}. {sent}", lines, self._link(""), fields, True)

    def _lines(self, alarms: list[Notice]) -> list[str]:
        lines, zone = [], self.settings.time_zone
        for notice in alarms[:_IN_FULL]:
            status = self.stations.get(notice.facts.station)
            lines += [f"{phrases.head(notice)} at {phrases.place(notice.facts)} ({self.site})"]
            lines += [*phrases.essence(notice, status, zone), *phrases.details(notice, status, zone), ""]
        for head, same in groupby(alarms[_IN_FULL:], phrases.head):
            lines += [f"{head} at {_listed([phrases.place(each.facts) for each in same], _LISTED)}", ""]
        if self.unstored and any(notice.facts.station for notice in alarms):
            lines += [f"Until this is mended, acknowledge at the box: {phrases.plain(self.unstored)}.", ""]
        return lines[:-1]

    def _all_well(self, now_ns: int) -> Message:
        stations = [(status, judge(status)) for status in self.stations.values()]
        alarmed = [f"{status.name} ({status.alarm})" for status, _ in stations if status.alarm_level]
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
            *(() if stations else ["No station is being watched."]),
        ]
        subject = f"{'NOT all well' if troubles else 'All well'} ({self.site})"
        when = f"As of {phrases.clock(now_ns, self.settings.time_zone)}."
        body = [*(troubles or [f"Every station ({len(stations)}) has fresh data, and no alarm stands."]), when]
        body[-1:-1] = [f"Too much could be hidden to call {_listed(coarse, _LISTED)} stable."] if coarse else []
        lines = [subject, *body, "If this routine message does not come, the hub may be down."]
        fields = [{"change": "not-well" if troubles else "all-well", "troubles": troubles}]
        return Message(self.site, now_ns, subject, " ".join([f"{subject}.", *body]), lines, self._link(""), fields)

    def _entry(self, notice: Notice) -> dict[str, Any]:
        facts, status = notice.facts, self.stations.get(notice.facts.station)
        axes, velocities = (status.displacement_mm, status.velocities_mm_per_day) if status else (None, {})
        return {
            "change": notice.kind,
            "station": facts.station or None,
            "alarm": facts.name,
            "origin": facts.origin,
            "level": facts.gravity,
            "raised_utc": format_utc(facts.raised_ns),
            "cleared_utc": facts.cleared_ns and format_utc(facts.cleared_ns),
            "acknowledged": facts.acknowledged,
            "evidence": facts.evidence,
            "state": status.state if status else None,
            "verdict": judge(status).as_json() if status else None,
            "displacement_mm": [value for value, _ in axes] if axes else None,
            "velocities_mm_per_day": {f"{hours}h": plain_components(parts) for hours, parts in velocities.items()},
        }

    def _link(self, station: str) -> str:
        if not (url := self.settings.page_url):
            return ""
        return f"{url.rstrip('/')}/" + (f"#station={quote(station, safe='')}" if station else "")


def _listed(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
