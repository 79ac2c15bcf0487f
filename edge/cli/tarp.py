"""`pitwall site apply` and `pitwall site revisions`: the site's response plan."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from edge.alarm.tarp import Tarp
from edge.cli.options import number
from edge.cli.status import print_table
from edge.errors import PitwallError, UsageError
from edge.gnss.time import format_utc
from edge.hub import tarp_review as review
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig, load_hub_config
from edge.hub.site.register import read_register
from edge.hub.site.revisions import in_force, read_revisions
from edge.hub.status import read_stations
from edge.hub.tarp import PLAN_FILE, apply_plan, check_signature, is_applied, read_plan, replace_file
from edge.store.folder import is_in_use

_DAYS, _DRY_RUN_DAYS = 7, 30  # a change may be urgent, so applying looks back only briefly


def add_plan_actions(actions: Any) -> None:
    """`actions` are the subparsers of `pitwall site`."""
    summary = f"check the response plan in {PLAN_FILE}, and send it to the boxes"
    command = actions.add_parser("apply", help=summary, description=summary, allow_abbrev=False)
    command.set_defaults(act=_apply)
    add = command.add_argument
    add("folder", type=Path, metavar="FOLDER", help="the site's folder")
    add("--who", metavar="NAME", help="who applies it")
    add("--why", metavar="TEXT", help="the reason, for the record")
    add("--dry-run", action="store_true", help="only show what it changes and would have raised")
    add("--revision", type=int, metavar="NUMBER", help=f"put this earlier revision back, also into {PLAN_FILE}")
    add("--days", type=number(0, 3660), help=f"of history to try it on: {_DAYS}, or {_DRY_RUN_DAYS} in a dry run")
    summary = "list the revisions of the response plan, and the one that each box runs"
    command = actions.add_parser("revisions", help=summary, description=summary, allow_abbrev=False)
    command.set_defaults(act=_revisions)
    command.add_argument("folder", type=Path, metavar="FOLDER", help="the site's folder")


def _apply(args: argparse.Namespace) -> None:
    config = load_hub_config(args.folder)
    if not args.dry_run:
        if args.who is None or args.why is None:
            raise UsageError("give --who and --why, as they go on record; or --dry-run, to apply nothing")
        check_signature(args.who, args.why)
    plan, last = read_plan(config, args.revision), in_force(config.folder)
    old, days = (
        last.tarp if last else Tarp(),
        (_DRY_RUN_DAYS if args.dry_run else _DAYS) if args.days is None else args.days,
    )
    _section(f"Changes from revision {last.number}" if last else "The first plan", review.changes(old, plan[0]), "none")
    try:
        _review(config, old, plan[0], days)
    except Exception as error:  # whatever is wrong with the archive must not keep a plan from the boxes
        if args.dry_run:
            raise PitwallError(f"the plan is sound, but cannot be tried on the archive: {error}") from None
        _say(f"It cannot be tried on the archive: {error}")
    if args.dry_run:
        _say("Nothing is applied.")
        return
    revision = apply_plan(config, args.who, args.why, plan)
    when = "now" if is_in_use(config.data_dir) else "once the hub is started"
    _say(f"Revision {revision.number} is applied, and goes to the boxes {when}.")
    _say("`pitwall site revisions` shows which of them run it.")
    if args.revision is not None:
        kept = replace_file(config, plan[1])
        _say(f"{PLAN_FILE} is that of revision {args.revision} again." + f" Its last edits are in {kept}." * bool(kept))


def _review(config: HubConfig, old: Tarp, new: Tarp, days: float) -> None:
    monitors = [entry for entry in read_register(config.folder).active if entry.role == "monitor"]
    with snapshot(config.data_dir) as connection:
        subjects = [review.subject_of(entry, Archive(connection, entry.id), old, new) for entry in monitors]
        _section("It weakens", review.weakenings(old, new, subjects), "nothing")
        _section("Take note", review.grouped((each.entry.name, each.remarks) for each in subjects))
        results = {each.entry.name: review.rehearsed(connection, each, new, days) for each in subjects if days}
    _section("It would have raised", review.grouped((name, said) for name, (said, _) in results.items()))
    _section("Thresholds that cannot be resolved", review.grouped((name, each) for name, (_, each) in results.items()))


def _revisions(args: argparse.Namespace) -> None:
    config = load_hub_config(args.folder)
    if revisions := read_revisions(config.folder):
        rows = [(str(each.number), f"{format_utc(each.time_ns)[:19]}Z", each.who, each.why) for each in revisions]
        print_table([("revision", "applied", "who", "why"), *rows])
        differs = "" if is_applied(config) else f" {PLAN_FILE} differs from it."
        _say(f"Revision {revisions[-1].number} is in force.{differs}")
    else:
        _say(f"No plan is applied. Write {config.path.with_name(PLAN_FILE)}, and give `pitwall site apply`.")
    monitors = [status for status in read_stations(config) if status.role == "monitor"]
    rows = [
        (
            status.name,
            str(status.plan.running.number) if status.plan and status.plan.running else "-",
            status.plan.state if status.plan else "-",
            ", ".join(status.levels) or "no levels",
        )
        for status in monitors
    ]
    _say("")
    print_table([("station", "runs", "state", "levels"), *rows])
    _section("Where a box differs from the plan", review.grouped((each.name, each.plan_notes) for each in monitors))


def _section(title: str, lines: Iterable[str], if_none: str = "") -> None:
    if found := list(lines):
        _say(f"{title}:", *(f"  {line}" for line in found))
    elif if_none:
        _say(f"{title}: {if_none}.")


def _say(*lines: str) -> None:
    for line in lines:
        print_table([[line]])
