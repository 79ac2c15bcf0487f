"""`pitwall test-alarm`: send a marked test to the hub's recipients, and say what became of each."""

import argparse
import logging
from pathlib import Path

from edge.alarm.tarp import Tarp
from edge.cli.status import print_table
from edge.configuration import suggestion
from edge.errors import PitwallError, UsageError
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig, load_hub_config
from edge.hub.notify.test_alarm import ask_hub, send_test
from edge.hub.notify_settings import NO_DATA, Group, lost_sectors
from edge.hub.site.register import read_register
from edge.hub.site.revisions import in_force
from edge.store.folder import is_in_use

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the hub's configuration file")
    parser.add_argument("--group", action="append", metavar="NAME", help="only this group; may be given again")


def run(args: argparse.Namespace) -> None:
    config = load_hub_config(args.config)
    if not (settings := config.notify) or not settings.groups:
        raise UsageError(f"{config.path}: has no [[group]], so nobody is told of alarms")
    known = [group.name for group in settings.groups]
    for name in args.group or ():
        if name not in known:
            hint = suggestion(name, known, "{!r}")
            raise UsageError(f"{config.path}: has no group {name!r}{hint} (its groups are {', '.join(known)})")
    for doubt in _doubts(config, settings.groups):
        log.warning("%s", doubt)
    if is_in_use(config.data_dir):
        outcomes = ask_hub(config, settings, args.group or known)
    else:
        log.warning("the hub is not running, so this command sends the test itself; real alarms need the hub")
        outcomes = send_test(config.site, settings, args.group or known)
    print_table([("sent" if each.is_delivered else "FAILED", name, each.words) for name, each in outcomes.items()])
    if failed := sum(not outcome.is_delivered for outcome in outcomes.values()):
        raise PitwallError(f"the test did not reach {failed} of {len(outcomes)} recipients")


def _doubts(config: HubConfig, groups: list[Group]) -> list[str]:
    with snapshot(config.data_dir) as connection:
        setups = {entry.name: Archive(connection, entry.id).setup() for entry in read_register(config.folder).active}
    levels = {name: setup.rules.names if setup else [] for name, setup in setups.items()}
    tarp = revision.tarp if (revision := in_force(config.folder)) else Tarp()
    placed = [group.placed(tarp) for group in groups]
    unheeded = [
        f"no group is told of station {station}"
        for station, names in levels.items()
        if not any(
            group.takes(station, name, "box", names) for group in placed for name in (NO_DATA, "movement", *names)
        )
    ]
    return [
        *(doubt for group in groups for doubt in group.doubts(levels)),
        *lost_sectors(groups, tarp).values(),
        *unheeded,
    ]
