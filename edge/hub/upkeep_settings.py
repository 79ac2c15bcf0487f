"""The sections of hub.toml for looking after the archive: `[backup]`, `[retention]` and `[[report]]`."""

from pathlib import Path
from typing import NamedTuple

from edge.configuration import Document, Key, Repeated, Sections, number, one_of, whole_number
from edge.errors import UsageError
from edge.hub.notify_settings import EMAIL, MAILBOXES, Email, read_channels
from edge.hub.solution_settings import DailyCheckSettings
from edge.link.configuration import FILE
from edge.state.site import PERIODS, Period

UPKEEP = "upkeep"  # the name under which the process that does these stores its state
_DAYS = whole_number(7, 36_500)  # a week is the longest window of a velocity

SECTIONS: Sections = {
    "backup": {
        "folder": Key(FILE, required=True),
        "every_hours": Key(number(0.001, 8784, "hours"), 24.0),
        "keep": Key(whole_number(1, 10_000), 7),
    },
    "retention": {
        "epochs_days": Key(_DAYS),
        "epochs_interval_s": Key(whole_number(0, 3600), 300),
        "solutions_days": Key(_DAYS),
        "solutions_interval_s": Key(whole_number(1, 86_400), 900),
        "move_to": Key(FILE),
    },
    "report": Repeated(period=Key(one_of(*PERIODS), required=True), email=Key(MAILBOXES, required=True)),
}


class BackupSettings(NamedTuple):
    folder: Path
    every_s: float
    keep: int


class RetentionSettings(NamedTuple):
    epochs_days: int | None
    epochs_interval_s: int  # 0 keeps none
    solutions_days: int | None
    solutions_interval_s: int
    move_to: Path | None


class ReportSettings(NamedTuple):
    email: Email
    mailboxes: list[tuple[Period, str]]


def read_reports(document: Document) -> ReportSettings | None:
    if not (tables := document.repeated("report")):
        return None
    if not isinstance(email := read_channels(document).get(EMAIL), Email):
        raise UsageError("[[report]] needs the section [email]")
    wanted = ((table["period"], mailbox) for table in tables for mailbox in table["email"])
    return ReportSettings(email, list(dict.fromkeys(wanted)))


def read_backup(document: Document) -> BackupSettings | None:
    if "backup" not in document.tables:
        return None
    keys = document.section("backup")
    return BackupSettings(document.folder / keys["folder"], 3600 * keys["every_hours"], keys["keep"])


def read_retention(document: Document, daily_check: DailyCheckSettings | None) -> RetentionSettings | None:
    if not document.tables.get("retention"):
        return None
    keys = document.section("retention")
    if not (keys["epochs_days"] or keys["solutions_days"]):
        raise UsageError("[retention] would do nothing: give epochs_days, solutions_days or both")
    if daily_check and keys["epochs_days"] and keys["epochs_days"] <= daily_check.overdue_days:
        raise UsageError(
            f"[retention] epochs_days must be above [daily_check] overdue_days, {daily_check.overdue_days}: "
            "the check needs a day's epochs until its orbits have come"
        )
    return RetentionSettings(**keys | {"move_to": keys["move_to"] and document.folder / keys["move_to"]})
