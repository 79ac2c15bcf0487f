"""The verdict on a station: is it moving, how sure is that, what is wrong, and what to do. Nothing else judges."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from edge.alarm.detectors import DOUBT
from edge.alarm.rules import COLOURS
from edge.alarm.trend import VELOCITY_HOURS, Components, Estimate, Hidden, Trend, in_words
from edge.gnss.time import format_utc
from edge.state import findings
from edge.state.alarms import alarm_rank, meaning_of
from edge.state.findings import TONES, Finding, Tone
from edge.state.status import AXES, StationStatus, age_in_words

_BREAK_SHOWN_S = 86_400.0
_LONGEST_QUIET_H = 24  # a longer window would hide what began today


class Speed(NamedTuple):
    """In three dimensions."""

    mm_per_day: float
    sigma: float
    hours: int
    is_clear: bool  # of the noise
    is_latest: bool = False  # of the present, as it differs from the mean over those hours
    is_slowing: bool = False  # clearly less than over a longer time

    @property
    def window(self) -> str:
        return "at present" if self.is_latest else f"over {self.hours} h"

    def as_json(self) -> dict[str, Any]:
        return {**self._asdict(), "mm_per_day": round(self.mm_per_day, 2), "sigma": round(self.sigma, 2)}


class Verdict(NamedTuple):
    findings: list[Finding]  # the worst first, and never none
    remarks: list[Finding]  # of what is over, and so has no say in the tone
    is_current: bool  # else the figures are the last known
    is_well: bool  # current, with no alarm standing
    moved_mm: float | None  # in three dimensions
    has_moved: bool  # by more than noise
    speed: Speed | None
    hidden: Hidden | None

    @property
    def main(self) -> Finding:
        return self.findings[0]

    @property
    def tone(self) -> Tone:
        return self.main.tone

    def as_json(self) -> dict[str, Any]:
        return {
            **_finding_json(self.main),
            "also": [_finding_json(each) for each in (*self.findings[1:], *self.remarks)],
            "is_current": self.is_current,
            "moved_mm": self.moved_mm,
            "has_moved": self.has_moved,
            "speed": self.speed and self.speed.as_json(),
            "hidden": self.hidden and self.hidden._asdict(),
        }


def judge(status: StationStatus) -> Verdict:
    """`ok` is a promise, so it is what is left when every doubt is ruled out."""
    axes, trend = status.last_displacement_mm or [], status.current_trend
    speed = _clearest(_speeds(trend))
    moved_mm = round(math.hypot(*(axis.value for axis in axes)), 2) if axes else None
    found = [*_alarms(status), *_blindness(status)]
    is_watched = status.state == "ok" and all(finding.tone == "notice" for finding in found)
    if is_watched and _is_displaced(status, status.unexplained_mm or axes):
        found.insert(0, findings.DISPLACED)
    elif is_watched and speed and _is_too_fast(status, speed):
        found.insert(0, findings.CREEPING)
    if is_watched and status.forecast:
        found.insert(0, findings.FAILURE_FORECAST)
    troubles, is_calm = list(_troubles(status)), is_watched and not found
    found += [*troubles, _calm(status, speed)] if is_calm else troubles
    if status.state == "settling" and not status.maintenance:
        found.append(findings.of_state("settling"))
    found.sort(key=lambda finding: TONES.index(finding.tone))
    is_current = status.state == "ok"
    is_well = is_current and not status.standing
    figures = moved_mm, is_clear(axes), headline_speed(trend), status.hidden
    return Verdict(found, list(_remarks(status)), is_current, is_well, *figures)


def is_clear(axes: Iterable[Estimate]) -> bool:
    """Whether a displacement or a speed stands out of its noise, by the measure of the `movement` alarm."""
    return bool(sum((value / max(sigma, 0.01)) ** 2 for value, sigma in axes) > DOUBT)


def _is_displaced(status: StationStatus, axes: list[Estimate]) -> bool:
    return is_clear(axes) and math.hypot(*(axis.value for axis in axes)) >= status.rules.movement_mm


def _is_too_fast(status: StationStatus, speed: Speed) -> bool:
    """Beyond the noise and the creep that is expected."""
    expected = status.rules.expected_mm_per_day
    return speed.is_clear and not (expected and speed.mm_per_day - expected <= math.sqrt(DOUBT) * speed.sigma)


def worst_first(status: StationStatus, verdict: Verdict) -> tuple[Any, ...]:
    """A key to sort a site's stations by. Quiet ones go by name, or noise would shuffle them."""
    moved_mm = round(verdict.moved_mm or 0) if verdict.tone in ("alarm", "notice") else 0
    is_blinding = verdict.tone == "stale" and status.role == "reference"  # the likely cause of the others' silence
    colour = (None, *COLOURS).index(verdict.main.colour)  # sectors may have different levels, but share the colours
    rank = -colour, -alarm_rank(status.alarm, status.levels)
    failure_ns = forecast.earliest_ns if (forecast := status.forecast) else math.inf
    return (
        TONES.index(verdict.tone),
        not is_blinding,
        rank,
        failure_ns,
        not status.unacknowledged,
        -moved_mm,
        status.name,
    )


def _alarms(status: StationStatus) -> Iterator[Finding]:
    for name in dict.fromkeys(alarm.name for alarm in status.alarms if alarm.name != "no-data"):
        finding = meaning_of(name, status.rules)
        is_blind = status.state != "ok" and finding.tone == "alarm"
        yield finding.because("it stands, with no good data now") if is_blind else finding


def _blindness(status: StationStatus) -> Iterator[Finding]:
    if work := status.maintenance:
        until = f"{format_utc(work.until_ns)[:16].replace('T', ' ')} UTC"
        yield findings.MAINTENANCE.because(f"it raises no alarm until {until}, by order of {work.who}: {work.why}")
    if status.outage:
        yield status.outage
    elif status.state == "no-reference" and (change := _change_of_reference(status)):
        yield change
    elif status.state not in ("ok", "settling"):
        yield findings.of_state(status.state)
    elif any(alarm.name == "no-data" for alarm in status.standing):
        yield findings.NO_SURE_POSITION


def _change_of_reference(status: StationStatus) -> Finding | None:
    faults = map(findings.of_fault, status.faults)
    return next((each for each in faults if each.code == findings.REFERENCE_CHANGED.code), None)


def _troubles(status: StationStatus) -> Iterator[Finding]:
    if status.process != "running":
        return
    if status.vitals.supply == "low":
        is_gone = status.outage and status.outage.code == findings.BOX_SILENT.code
        flat = "its supply was low when it was last heard, so its battery may be flat"
        yield findings.LOW_SUPPLY.because(flat) if is_gone else findings.LOW_SUPPLY
    if status.vitals.battery_is_low:
        last = "" if (volts := status.vitals.battery_v) is None else f"; it last read {volts:.1f} V"
        yield findings.LOW_BATTERY.because(findings.LOW_BATTERY.cause + last)
    told = {each.cause for each in (status.outage, _change_of_reference(status)) if each}
    yield from (findings.of_fault(text) for text in status.faults if text not in told)
    if status.refusal:
        yield findings.ORDER_REFUSED.because(status.refusal)
    if status.is_cut_off:
        yield findings.NO_LINK
    if status.is_unjoined and status.last_displacement_mm:
        yield findings.OWN_ZERO


def _calm(status: StationStatus, speed: Speed | None) -> Finding:
    if status.role == "reference":
        return findings.of_reference(status.reference_use)
    if not status.displacement_mm:
        return findings.NO_DATUM
    if not (hidden := status.hidden):
        return findings.NO_BOUND
    cause = f"what could be hidden: {in_words(hidden._asdict())}"
    cause += ". The datum is provisional, until a second fix bears it out" if status.datum_is_provisional else ""
    if not hidden.is_small:
        return findings.LOW_PRECISION.because(f"{cause}. That is too much to call the wall stable")
    if _is_displaced(status, status.displacement_mm) or (speed and speed.is_clear):
        return findings.AS_EXPECTED.because(f"{findings.AS_EXPECTED.cause}. Beyond that, {cause}")
    most_mm = math.ceil(max(hidden.plan_mm, hidden.height_mm))
    return findings.STABLE._replace(cause=cause, lcd_headline=f"Stable <{most_mm}mm")


def _remarks(status: StationStatus) -> Iterator[Finding]:
    if status.vitals.supply == "was-low":
        yield findings.SUPPLY_DIPPED
    if (last := status.last_break) and last.kind != "stop" and last.age_s < _BREAK_SHOWN_S:
        finding = findings.BREAKS[last.kind]
        yield finding.because(f"{finding.cause}; it came back {age_in_words(last.age_s)}")


def headline_speed(trend: Trend | None) -> Speed | None:
    """The clearest speed, unless a shorter time shows that the wall has since gathered speed or lost it."""
    speeds = _speeds(trend)
    if not (trend and (clearest := _clearest(speeds))):
        return None
    shorter = [speed for speed in speeds if speed.hours <= clearest.hours]
    if trend.latest_mm_per_day:
        shorter.append(latest := _speed(trend.latest_mm_per_day, VELOCITY_HOURS[0])._replace(is_latest=True))
        if latest.is_clear and latest.mm_per_day - 2 * latest.sigma > clearest.mm_per_day:
            return latest
    fastest = max((speed.mm_per_day for speed in speeds if speed.is_clear), default=0.0)
    slower = [speed for speed in shorter if speed.mm_per_day + 2 * speed.sigma < fastest]
    return min(slower)._replace(is_slowing=True) if slower else clearest


def _clearest(speeds: list[Speed]) -> Speed | None:
    """Over the shortest window in which it stands out of the noise, and else over the longest up to a day."""
    quiet = [speed for speed in speeds if speed.hours <= _LONGEST_QUIET_H]
    return next((speed for speed in speeds if speed.is_clear), quiet[-1] if quiet else None)


def _speeds(trend: Trend | None) -> list[Speed]:
    return (
        [_speed(parts, hours) for hours, parts in sorted(trend.velocities_mm_per_day.items()) if parts] if trend else []
    )


def _speed(parts: Components, hours: int) -> Speed:
    return Speed(*parts["3d"], hours, is_clear(parts[axis] for axis in AXES))


def _finding_json(finding: Finding) -> dict[str, str | None]:
    return {name: getattr(finding, name) for name in ("code", "tone", "colour", "headline", "detail", "remedy")}
