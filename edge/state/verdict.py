"""What the name of an alarm means to someone who has just been woken by it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

from edge.alarm.detectors import DOUBT
from edge.alarm.sensitivity import in_words
from edge.state import status
from edge.state.status import StationView

Tone = Literal["alarm", "stale", "notice", "ok"]


class Meaning(NamedTuple):
    tone: Tone
    title: str
    detail: str
    is_of_reference: bool = False


_OF_STATIONS = {
    "none": Meaning("ok", "No alarm", ""),
    "no-data": Meaning("stale", "No data", ""),
    "movement": Meaning("alarm", "Movement alarm", "The station has moved beyond doubt since its datum was set."),
}
OF_REFERENCES: dict[str, tuple[Tone, str, str]] = {
    "reference-moved": (
        "alarm",
        "Reference has moved",
        "A monitor that is measured from it shows the opposite shift, on top of any movement of its own.",
    ),
    "reference-suspect": (
        "alarm",
        "Reference is suspect",
        "The monitors have shifted alike: either the reference moved, or they all did. Treat it as real until checked.",
    ),
    "references-disagree": ("alarm", "References disagree", "One of them has moved, and it is not known which."),
    "reference-unchecked": ("notice", "Reference is unchecked", "The daily check cannot say whether it has moved."),
    "network-stale": ("notice", "Network is not solved", "The references are not being tested against each other."),
}


def meaning_of(name: str, levels: list[str]) -> Meaning:
    """A name that is not known here is an alarm."""
    if name in levels:
        return Meaning("alarm", f"Alarm: {name}", "The station has passed a level that this site has set.")
    if name in OF_REFERENCES:
        return Meaning(*OF_REFERENCES[name], is_of_reference=True)
    return _OF_STATIONS.get(name, Meaning("alarm", f"Alarm: {name}", ""))


# A station in plain words: is it moving, how fast, and how sure is that. The pages only show what is judged here.

_TONES = ("alarm", "stale", "notice", "ok")  # the worst first
_CLEAR_SPEED_SIGMAS = 4.0
_NOT_READY = {
    "settling": ("Settling", "The position is not yet good enough to judge movement."),
    "weak-geometry": ("Too few satellites", "The sky is too poor to judge movement now."),
    "no-reference": ("No reference", "Nothing comes from the reference station, so movement cannot be seen."),
    "no-orbits": ("No orbits", "The satellites' orbits are not known yet, so movement cannot be seen."),
}


class Verdict(TypedDict):
    tone: Tone
    headline: str
    detail: str
    is_current: bool  # else the figures are the last known
    moved_mm: float | None  # in three dimensions
    sigmas: float | None
    speed: dict[str, Any] | None  # mm_per_day, sigma, window and is_clear
    hidden: dict[str, Any] | None  # the fields of `Hidden`


def judge(view: StationView) -> Verdict:
    solution = view["solution"] or {}
    moved_mm = solution.get("displacement_mm")
    sigmas = sigmas_of(zip(moved_mm, solution["sigma_mm"], strict=True)) if moved_mm else None
    tone, headline, detail = _words(view, sigmas)
    return {
        "tone": tone,
        "headline": headline,
        "detail": detail,
        "is_current": view["state"] == "ok",
        "moved_mm": round(math.hypot(*moved_mm), 2) if moved_mm else None,
        "sigmas": None if sigmas is None else round(sigmas, 1),
        "speed": _speed(view),
        "hidden": status.hidden(view),
    }


def titled(view: StationView) -> list[dict[str, Any]]:
    """The standing alarms with their meanings, those of the wall itself first."""
    alarms = sorted(view["alarms"], key=lambda alarm: _rank(view, alarm["name"]))
    return [{**alarm, **meaning_of(alarm["name"], view["levels"])._asdict()} for alarm in alarms]


def worst_first(view: StationView, verdict: Verdict) -> tuple[Any, ...]:
    """A key to sort by. Quiet stations go by name, or noise would shuffle them."""
    is_seen = all(alarm["acknowledged"] for alarm in view["alarms"])
    moved_mm = round(verdict["moved_mm"] or 0) if verdict["tone"] in ("alarm", "notice") else 0
    gravest = _rank(view, _gravest(view))
    is_blinding = verdict["tone"] == "stale" and view["role"] == "reference"  # the likely cause of the others' silence
    return _TONES.index(verdict["tone"]), not is_blinding, gravest, is_seen, -moved_mm, view["name"]


def sigmas_of(axes: Iterable[Sequence[float]]) -> float:
    """How far a vector stands out of its noise, from the value and sigma on each axis."""
    return math.hypot(*(value / max(sigma, 0.01) for value, sigma in axes))


def is_clear_speed(axes: Iterable[Sequence[float]]) -> bool:
    return sigmas_of(axes) >= _CLEAR_SPEED_SIGMAS


def _rank(view: StationView, name: str) -> tuple[int, int, bool]:
    """The gravest is the least. A doubt about the reference never goes before a movement of the wall."""
    meaning = meaning_of(name, view["levels"])
    return _TONES.index(meaning.tone), -status.gravity(name, view["levels"]), meaning.is_of_reference


def _gravest(view: StationView) -> str:
    names = [view["alarm"], *(alarm["name"] for alarm in view["alarms"])]
    return min(names, key=lambda name: _rank(view, name))


def _words(view: StationView, sigmas: float | None) -> tuple[Tone, str, str]:
    state, alarm = view["state"], _gravest(view)
    meaning = meaning_of(alarm, view["levels"])
    not_ready = _NOT_READY.get(state, (state, "Movement cannot be judged now."))
    why_blind = _sentence(view["reason"] or "there is no recent solution") if state == "no-data" else not_ready[1]
    if meaning.tone == "alarm":
        detail = meaning.detail if state == "ok" else f"It stands, with no good data now. {why_blind}"
        doubts = {each["title"] for each in titled(view) if each["is_of_reference"]} - {meaning.title}
        return "alarm", meaning.title, " ".join([detail, *(f"Also: {title.lower()}." for title in sorted(doubts))])
    if state == "no-data" or alarm == "no-data":
        return "stale", "No data", "There is no recent good solution." if state == "ok" else why_blind
    if meaning.tone == "notice" and state == "ok":
        return "notice", meaning.title, meaning.detail
    if view["role"] == "reference":
        if state == "ok":
            return "ok", "Reference is working", "It is tracking satellites for the monitors."
        return "notice", "Settling", "It is finding its own position."
    if state != "ok":
        return "notice" if state == "settling" else "stale", *not_ready
    if sigmas is None:
        return "notice", "No datum yet", "There is no zero to measure movement from."
    if sigmas**2 > DOUBT:
        return "notice", "Displaced, no alarm", "The displacement is more than noise, but has raised no alarm so far."
    if (speed := _speed(view)) and speed["is_clear"]:
        return "notice", "May be moving, no alarm", "The speed is more than noise, but has raised no alarm so far."
    return _calm_words(view)


def _calm_words(view: StationView) -> tuple[Tone, str, str]:
    if not (hidden := status.hidden(view)):
        return (
            "notice",
            "No alarm",
            "The box has not said how much could be hidden. An old one needs an upgrade to do so.",
        )
    detail = f"What could be hidden: {in_words(hidden)}."
    if view["trend"] and view["trend"].get("datum_is_provisional"):
        detail += " The datum is provisional, until a second fix bears it out."
    if hidden["is_small"]:
        return "ok", "No movement detected", detail
    return "notice", "No alarm, but low precision", f"{detail} That is too much to call the wall stable."


def _speed(view: StationView) -> dict[str, Any] | None:
    """Over the shortest window in which it stands out of the noise, and else over the longest up to a day."""
    speeds = [
        {
            "mm_per_day": parts["3d"][0],
            "sigma": parts["3d"][1],
            "window": window,
            "is_clear": is_clear_speed(parts[axis] for axis in status.AXES),
        }
        for window, parts in status.velocities_mm_per_day(view).items()
    ]
    quiet = [speed for speed in speeds if speed["window"] != "168h"]
    return next((speed for speed in speeds if speed["is_clear"]), quiet[-1] if quiet else None)


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
