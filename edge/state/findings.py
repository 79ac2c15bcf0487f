"""Every way in which a station can be unwell, with its cause and what to do. docs/troubleshooting.md lists them."""

import re
from typing import Literal, NamedTuple

from edge.alarm.rules import Colour
from edge.link.references import ReferenceUse

Tone = Literal["alarm", "stale", "notice", "ok"]  # `stale` means that the wall is not watched
TONES: tuple[Tone, ...] = ("alarm", "stale", "notice", "ok")  # the worst first


class Finding(NamedTuple):
    code: str  # for scripts: it stays when the words change
    tone: Tone
    headline: str
    cause: str  # a clause, with no capital and no full stop
    remedy: str
    lcd_headline: str  # at most 15 characters
    lcd_advice: tuple[str, ...] = ()  # rows of at most 16. With none, the LCD shows the figures.
    colour: Colour | None = None  # of an alarm of the wall

    @property
    def detail(self) -> str:
        return f"{self.cause[:1].upper()}{self.cause[1:]}."

    def because(self, cause: str) -> "Finding":
        return self._replace(cause=cause)


BY_CODE: dict[str, Finding] = {}


def _listed(code: str, tone: Tone, headline: str, cause: str, remedy: str, lcd: str = "") -> Finding:
    """`lcd` is its headline and its rows, with bars between."""
    lcd_headline, *advice = (lcd or headline.upper()).split("|")
    BY_CODE[code] = Finding(code, tone, headline, cause, remedy, lcd_headline, tuple(advice))
    return BY_CODE[code]


def _no_data(code: str, cause: str, remedy: str, lcd: str = "") -> Finding:
    return _listed(code, "stale", "No data", cause, remedy, lcd)


_DOCTOR = "Run `pitwall doctor` on the box, and read its log."
_LCD_DOCTOR = "Log in and run|pitwall doctor"
_LCD_SKY = "Check antenna,|cable, sky view"
_CHECK_SKY = "Check the antenna, its cable and its view of the sky."
_CHECK_SUPPLY = "Check the battery, the solar panel and the supply cable."
_FOLLOW_PLAN = "Keep people clear, and follow the site's response plan."
_CHECK_REFERENCE = "Inspect the reference's monument, and check it by an independent survey."

# Alarms

MOVEMENT = _listed(
    "movement", "alarm", "Movement alarm", "the station has moved beyond doubt since its datum was set", _FOLLOW_PLAN
)._replace(lcd_headline="ALARM movement")
LEVEL = _listed("level", "alarm", "Alarm", "the station has passed a level that this site has set", _FOLLOW_PLAN)
SECTOR = _listed("sector", "alarm", "Sector alarm", "several stations of the sector agree", _FOLLOW_PLAN)
SECTOR_UNWATCHED = _listed(
    "sector-unwatched",
    "notice",
    "Sector is short of stations",
    "too few of its stations are watched",
    "Protect people below it by other means, and bring the stations back.",
    "SECTOR BLIND",
)
OF_REFERENCES = (  # which the hub raises; the mildest first
    _listed(
        "network-stale",
        "notice",
        "Network is not solved",
        "the references are not being tested against each other",
        "Check that every reference sends its raw epochs, and read the hub's log.",
        "NO NETWORK",
    ),
    _listed(
        "reference-unchecked",
        "notice",
        "Reference is unchecked",
        "the daily check cannot say whether it has moved",
        "Run `pitwall ppp --site` with the hub's configuration to see what the check lacks.",
        "REF UNCHECKED",
    ),
    _listed(
        "references-disagree",
        "alarm",
        "References disagree",
        "one of them has moved, and it is not known which",
        "Inspect each reference's monument, and check them by an independent survey.",
        "REFS DISAGREE",
    ),
    _listed(
        "reference-suspect",
        "alarm",
        "Reference is suspect",
        "the monitors have shifted alike: either the reference moved, or they all did",
        f"Treat it as real until checked. {_CHECK_REFERENCE}",
        "REF SUSPECT",
    ),
    _listed(
        "reference-moved",
        "alarm",
        "Reference has moved",
        "a monitor that is measured from it shows the opposite shift, on top of any movement of its own",
        _CHECK_REFERENCE,
        "REF MOVED",
    ),
)

# Why a box has no data

BOX_STOPPED = _no_data(
    "box-stopped", "the box is stopped", "Start it with `sudo systemctl start pitwall`.", "STOPPED|Not monitoring"
)
BOX_STARTING = _no_data("box-starting", "the box is starting", "Wait half a minute.", "Starting|Please wait")
BOX_HUNG = _no_data(
    "box-hung",
    "the box has given no recent sign of life",
    "It restarts by itself within a minute. If this lasts, switch it off and on.",
    "NOT RESPONDING|Not monitoring|If this lasts,|switch off & on",
)
RECEIVER_SILENT = _no_data(
    "receiver-silent",
    "the receiver is silent",
    "Check the receiver's cable and its power.",
    "NO DATA|Receiver silent|Check its cable|and its power",
)
NO_EPOCHS = _no_data(
    "no-epochs",
    "the receiver gives frames but no epochs",
    "Check the antenna, and that the receiver is set to send raw measurements.",
    "NO DATA|No measurements|Check antenna,|receiver set-up",
)
NO_SOLUTION = _no_data(
    "no-solution",
    "there is no recent solution",
    "Check the reference station, and the link that brings its data.",
    "NO DATA|No solution|Check the radio|and the base",
)
SOFTWARE_FAULT = _no_data("software-fault", "the solver failed", _DOCTOR, f"NO DATA|Software fault|{_LCD_DOCTOR}")
NO_SURE_POSITION = _no_data(
    "no-sure-position", "there is no recent good solution", _CHECK_SKY, f"NO DATA|No sure position|{_LCD_SKY}"
)
MAINTENANCE = _listed(
    "maintenance",
    "stale",
    "Under maintenance, not watched",
    "the station is being worked on, and raises no alarm",
    "Protect people below it by other means, and end the maintenance when the work is done.",
    "NOT WATCHED|Maintenance",
)

# Why the hub has none

_VISIT = "Check the box's power, then its radio or modem. Its display says which is at fault."
BOX_UNHEARD = _no_data("box-unheard", "the box has not been heard since the hub started", _VISIT)
BOX_SILENT = _no_data("box-silent", "the box is silent", _VISIT)
HEARD_WITHOUT_EPOCHS = _no_data(
    "heard-without-epochs",
    "the box is heard, but shows no new epochs from its receiver",
    "Check the receiver's cable and its power, and the antenna.",
)
HUB_STOPPED = _no_data("hub-stopped", "the hub is stopped", "Start it with `sudo systemctl start pitwall-hub`.")
HUB_HUNG = _no_data(
    "hub-hung",
    "the hub has stored no recent sign of life; its disk may be full",
    "Make room on the hub's disk, and read its log.",
)
NOT_TAKEN_UP = _no_data("not-taken-up", "the hub has not taken it up yet", "Wait a few seconds.")
REVOKED = _no_data("revoked", "it is revoked", "Bring it back with `pitwall site add`, if the wall needs watching.")

# The states of a fresh solution that is not `ok`

_BY_STATE = {
    finding.code: finding
    for finding in (
        _listed(
            "no-reference",
            "stale",
            "No reference",
            "nothing comes from the reference station, so movement cannot be seen",
            "Check the reference station, and the radio or the hub that passes its data on.",
            "NO REFERENCE|Check the radio|and the base",
        ),
        _listed(
            "no-orbits",
            "stale",
            "No orbits",
            "the satellites' orbits are not known yet, so movement cannot be seen",
            "Wait two minutes, then check that the receiver is set to send its navigation messages.",
            "NO ORBITS|Wait 2 minutes,|then check the|receiver set-up",
        ),
        _listed(
            "weak-geometry",
            "stale",
            "Too few satellites",
            "the sky is too poor to judge movement now",
            _CHECK_SKY,
            f"POOR SKY|{_LCD_SKY}",
        ),
        _listed(
            "settling",
            "notice",
            "Settling",
            "the position is not yet good enough to judge movement",
            "Wait. If it lasts for more than an hour, check the antenna and its view of the sky.",
            "Settling",
        ),
    )
}


def of_state(state: str) -> Finding:
    return _BY_STATE.get(state) or NO_SURE_POSITION.because(f"its state is {state}, so movement cannot be judged")


# Doubts about a wall that has raised no alarm

_WATCH = "Watch its chart, and tell the geotechnical engineer if it goes on."
DISPLACED = _listed(
    "displaced",
    "notice",
    "Displaced, no alarm",
    "the displacement is more than noise, but has raised no alarm so far",
    _WATCH,
    "May have moved",
)
CREEPING = _listed(
    "creeping",
    "notice",
    "May be moving, no alarm",
    "the speed is more than noise, but has raised no alarm so far",
    _WATCH,
    "May be moving",
)
FAILURE_FORECAST = _listed(
    "failure-forecast",
    "notice",
    "Speeding up, no alarm",
    "the wall is speeding up as one does before it fails, but has raised no alarm so far",
    "Tell the geotechnical engineer now.",
    "Speeding up",
)

# Trouble with the box itself

LOW_BATTERY = _listed(
    "low-battery",
    "notice",
    "Low battery",
    "the battery has been low within the last day, so the box may stop",
    _CHECK_SUPPLY,
    "LOW BATTERY|Check battery,|panel and cable",
)
LOW_SUPPLY = _listed(
    "low-supply",
    "notice",
    "Low supply",
    "the box's supply voltage is low, so it may stop",
    _CHECK_SUPPLY,
    "LOW VOLTAGE|Check battery,|panel and cable",
)
NO_LINK = _listed(
    "no-link",
    "notice",
    "No link to the hub",
    "the office has not heard this box for five minutes, so its alarms reach nobody there",
    "Check the radio or the modem, and that the hub runs.",
    "NO LINK TO HUB|Check the radio|or the modem",
)
FAULT = _listed("fault", "notice", "Fault", "the box reports a fault", _DOCTOR, f"FAULT|{_LCD_DOCTOR}")
ORDER_REFUSED = _listed(
    "order-refused",
    "notice",
    "Order refused",
    "the box refused an order to change its datum",
    "Look at the station as it is now, and give the order again if it still holds.",
)
OWN_ZERO = _listed(
    "provisional-zero",
    "notice",
    "Provisional zero",
    "this card began blank and has not reached the hub, so any movement before it began is not shown",
    "Bring the link up. The box then joins the point's series by itself.",
    "Own zero only",
)
WRONG_DATE = _listed(
    "wrong-date",
    "notice",
    "Wrong date",
    "the receiver's date has gone back",
    "If this lasts for over ten minutes, restart the receiver and update its firmware.",
    "WRONG DATE|Restart the|receiver",
)
REFERENCE_CHANGED = _listed(
    "reference-changed",
    "stale",
    "Reference has changed",
    "the reference has changed, so movement cannot be seen",
    "If this lasts, put the old reference back. Or look at the wall, and then reset the datum to start from zero, or "
    "tie the new reference in with `pitwall datum CONFIG reference`.",
    "REF CHANGED|Put old one back|or tie it in",
)
_FAULTS = {  # by their words, which are all that a box sends its hub
    r"^the reference has changed": REFERENCE_CHANGED,
    r"^the receiver's date": WRONG_DATE,
    r"^the hub holds data of a false date": _listed(
        "hub-ahead",
        "notice",
        "Hub takes no data",
        "the hub holds data of a false date ahead",
        "A hub mends this within ten minutes, unless it is of the first release: upgrade it.",
        "FAULT|Hub has data|of a false date",
    ),
    r"^two boxes": _listed(
        "twin-boxes",
        "notice",
        "Two boxes, one key",
        "two boxes use this station's key",
        "Give each point its own name with `pitwall site add`. If the second box is the right one, switch the first "
        "off, restart the hub, and wait ten minutes.",
        "TWO BOXES",
    ),
    r"^the box measures from a zero of its own": _listed(
        "other-zero",
        "notice",
        "Series is broken",
        "the box measures from a zero of its own",
        "Upgrade the box, which then carries on the series. Or reset its datum, to begin a new one.",
        "OTHER ZERO",
    ),
    r"^the hub cannot store": _listed(
        "hub-cannot-store",
        "notice",
        "Hub cannot store",
        "the hub's disk is full, or its archive is locked or damaged",
        "Make room on the hub's disk, or restore a backup. Alarms go on meanwhile, and the boxes keep their data.",
        "HUB FAULT",
    ),
    r"^the tie has changed": _listed(
        "tie-changed",
        "notice",
        "A reference has moved",
        "the tie has changed: either this reference or the other has moved",
        "Find out which. If it is this one, give `pitwall site retie`; if the other, "
        "`pitwall site prefer --other-moved`.",
        "TIE CHANGED|A reference has|moved",
    ),
    r"^this standby has (taken over with )?no tie": _listed(
        "untied",
        "notice",
        "Standby is not tied",
        "this standby has no tie",
        "Bring the other reference back, or check that both see the same sky at the same times.",
        "NOT TIED|Check other base|and sky view",
    ),
    r"source of the reference is silent": _listed(
        "source-silent",
        "notice",
        "One source is silent",
        "one of the two sources of the reference is silent",
        "Check that source. The other is in use meanwhile.",
        "SOURCE SILENT|Other one in use",
    ),
    r"^the box runs .*, and is behind": _listed(
        "plan-behind",
        "notice",
        "Plan is behind",
        "the box does not yet run the revision of the response plan that is in force",
        "Wait a minute or two. If it lasts, check the box's link and its card.",
        "PLAN BEHIND",
    ),
    r"^the box runs .*, which the hub does not have": _listed(
        "plan-unknown",
        "notice",
        "Plan is unknown",
        "the box runs a revision of the response plan that the hub does not have",
        "Wait a minute, as the box hands it back. If it lasts, check `tarp.toml`, and give `pitwall site apply`.",
        "PLAN UNKNOWN",
    ),
    r"^the box cannot take the plan": _listed(
        "plan-unable",
        "notice",
        "Cannot take the plan",
        "the box is of the first release, so only its own levels hold",
        "Upgrade the box. Until then, keep the plan's levels in its own configuration.",
        "NO PLAN",
    ),
    r"^the box has no levels": _listed(
        "no-levels",
        "notice",
        "No levels",
        "the site has a response plan, and this box has no level",
        "Put the station into a sector that has levels, and give `pitwall site apply`.",
        "NO LEVELS",
    ),
    r"^the relay waits for": _listed(
        "relay-level-unknown",
        "notice",
        "Siren may not sound",
        "the relay waits for a level that is not in force",
        "Spell `alarms` in the box's `[relay]` as the response plan spells its levels, or leave it out.",
        "FAULT|Relay: no such|level. No siren!",
    ),
    r"^the relay": _listed(
        "relay-fault",
        "notice",
        "Siren cannot sound",
        "the relay cannot be driven",
        f"Warn the people who rely on the siren. {_DOCTOR}",
        f"FAULT|Relay not driven|No siren!|{_LCD_DOCTOR}",
    ),
    r": cannot be (written|synced)|: is past |cannot be dropped|^the card": _listed(
        "card-fault",
        "notice",
        "Card fault",
        "the card cannot be written",
        "Make room on the card, or replace it. Alarms go on meanwhile.",
        "FAULT|Cannot store|Check the card",
    ),
    r": it carries only": _listed(
        "budget-spent",
        "notice",
        "Data budget spent",
        "the link has used its data for the month",
        "Raise `monthly_megabytes`, or `raw_interval_s`, in `[link]`.",
        "FAULT|Data plan spent",
    ),
}


def of_fault(text: str) -> Finding:
    if known := next((finding for words, finding in _FAULTS.items() if re.search(words, text)), None):
        return known.because(text)
    without_folders = re.sub(r"/\S*/", "", text)[:80]
    return FAULT._replace(cause=text, lcd_advice=(without_folders, *FAULT.lcd_advice))


# A station that is watched, and has none of the above

NO_DATUM = _listed(
    "no-datum",
    "notice",
    "No datum yet",
    "there is no zero to measure movement from",
    "Wait: the box sets one when its position has settled.",
    "No datum yet",
)
NO_BOUND = _listed(
    "no-bound",
    "notice",
    "No alarm",
    "the box has not said how much could be hidden",
    "Wait a minute. A box of the first release needs an upgrade to say so.",
    "No alarm",
)
LOW_PRECISION = _listed(
    "low-precision",
    "notice",
    "No alarm, but low precision",
    "too much could be hidden to call the wall stable",
    "A new station sharpens within a day. If it does not, it needs more sky or a nearer reference.",
    "Low precision",
)
STABLE = _listed("stable", "ok", "No movement detected", "little could be hidden", "", "Stable")
AS_EXPECTED = _listed(
    "as-expected",
    "ok",
    "No unexpected movement",
    "known creep, blasts or re-arming explain how it has moved",
    "",
    "As expected",
)
REFERENCE_WORKS = _listed(
    "reference-works", "ok", "Reference is working", "it is tracking satellites for the monitors", "", "Reference good"
)
STANDING_BY = _listed(
    "standing-by", "ok", "Standing by", "it takes over if the reference in use falls silent", "", "Standing by"
)
TYING = _listed(
    "tying",
    "notice",
    "Learning its tie",
    "it is solving its position from the reference in use, and cannot yet take over smoothly",
    "Wait a quarter of an hour.",
    "Learning tie",
)


def of_reference(use: ReferenceUse | None) -> Finding:
    """For a reference that works."""
    if not use or use.duty == "in-use":
        return REFERENCE_WORKS
    return STANDING_BY.because(f"it is {use}") if use.duty == "standby" and use.marker_m else TYING


# What is over, but worth knowing for a day

SUPPLY_DIPPED = _listed(
    "supply-dipped",
    "notice",
    "Supply was low",
    "the voltage was low within the last day",
    _CHECK_SUPPLY,
    "Supply dipped",
)
BreakKind = Literal["power", "crash", "stop", "link"]
BREAKS: dict[BreakKind, Finding] = {
    "power": _listed(
        "lost-power",
        "notice",
        "Power was lost",
        "the box had lost its power, or its computer was reset",
        _CHECK_SUPPLY,
        "Power was lost",
    ),
    "crash": _listed(
        "crashed",
        "notice",
        "Software restarted",
        "the box kept its power, but its software had ended abruptly",
        "Read the box's log for the cause.",
        "Was restarted",
    ),
    "stop": _listed(
        "was-stopped", "notice", "Was stopped", "the box had been stopped in good order", "", "Was stopped"
    ),
    "link": _listed(
        "lost-link",
        "notice",
        "Link was lost",
        "the box had lost only its link, and ran throughout",
        "If it happens often, check the radio or the modem and its aerial.",
        "Link was lost",
    ),
}
