"""Upgrading a site's boxes from the hub: the order, and whose turn it is."""

import json
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError, UsageError
from edge.formats.shapes import shaped
from edge.hub.site.register import read_register
from edge.link import upgrade
from edge.link.replication import Item
from edge.link.upgrade import MOST_PIECES, MOST_SIGNATURE_BYTES, MOST_WHEEL_BYTES, release_order
from edge.state.status import StationStatus
from edge.store.folder import make_folder, replace_durably

VERSION = 1
FOLDER = "upgrade"
SENDING = "the wheel is being sent"
_MOST_BACKLOG = 100  # solutions: more than wait between two commits


class Rollout(NamedTuple):
    """The order in force."""

    key: int
    release: str
    stations: list[str]  # in their turns. The first goes alone, and so does each reference


def order_upgrade(folder: Path, wheel_path: Path, statuses: Sequence[StationStatus], names: Sequence[str]) -> Rollout:
    """For those names, or else for every box that can take it. It replaces any earlier order."""
    wheel = _read(wheel_path, MOST_WHEEL_BYTES)
    try:
        release = upgrade.wheel_version(wheel)
    except ValueError as error:
        raise UsageError(f"{wheel_path}: {error}") from None
    signature_path = wheel_path.with_name(f"{wheel_path.name}.minisig")
    if not signature_path.exists():
        raise UsageError(
            f"{signature_path}: is missing; make it where the secret key is: minisign -Sm {wheel_path.name}"
        )
    if not (signature := _read(signature_path, MOST_SIGNATURE_BYTES)).startswith(b"untrusted comment:"):
        raise UsageError(f"{signature_path}: is not a signature by minisign")
    register, stations = read_register(folder), {each.name: each for each in statuses}
    chosen = list(dict.fromkeys(register.find(name).name for name in names)) or list(stations)
    bars = {name: bar for name in chosen if (bar := _bar(stations.get(name), release))}
    if (bars and names) or len(bars) == len(chosen):
        causes = "".join(f"; {name}: {bar}" for name, bar in islice(bars.items(), 5))
        raise UsageError(f"{'not every' if len(bars) < len(chosen) else 'no'} station can take {release}{causes}")
    turns = sorted((name for name in chosen if name not in bars), key=lambda name: stations[name].role == "reference")
    last = read_rollout(folder)
    key = max(round(time.time() * 1000), last.key // MOST_PIECES + 1 if last else 0) * MOST_PIECES
    make_folder(folder / FOLDER)
    replace_durably(folder / FOLDER / f"{key}.bundle", [upgrade.bundled(signature, wheel)])
    rollout = Rollout(key, release, turns)
    replace_durably(folder / FOLDER / "order.json", [json.dumps({"version": VERSION, "order": rollout}).encode()])
    for old in {*(folder / FOLDER).glob("*.bundle")} - {folder / FOLDER / f"{key}.bundle"}:
        old.unlink()
    return rollout


def call_off(folder: Path) -> None:
    with suppress(FileNotFoundError):
        (folder / FOLDER / "order.json").unlink()
        shutil.rmtree(folder / FOLDER)


def read_rollout(folder: Path) -> Rollout | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (fields := json.loads((folder / FOLDER / "order.json").read_bytes()))["version"] == VERSION:
            rollout: Rollout = shaped(fields["order"], Rollout)
            return rollout
    return None


@lru_cache(4)
def pieces_of(folder: Path, key: int) -> list[Item]:
    try:
        return upgrade.pieces(key, (folder / FOLDER / f"{key}.bundle").read_bytes())
    except OSError as error:
        raise PitwallError(f"{error.filename}: {error.strerror}; give `pitwall site upgrade` again") from None


def progress(rollout: Rollout, statuses: Sequence[StationStatus]) -> dict[str, str]:
    """A clause for each station. The hub sends to those that have SENDING."""
    stations = {each.name: each for each in statuses}
    turns = [stations[name] for name in rollout.stations if name in stations]
    done = [each for each in turns if _has(each, rollout.release)]
    failed = [each.name for each in turns if each.software and each.software[1:3] == ("failed", rollout.key)]
    in_alarm = [each.name for each in stations.values() if any(alarm.name != "no-data" for alarm in each.standing)]
    clauses, left = {}, [each for each in turns if each not in done]
    for each in turns:
        software, first = each.software, turns[0]
        if not software or each in done:
            clauses[each.name] = "done" if software else "it has not been heard"
        elif each.name in failed:
            clauses[each.name] = f"failed: {software.reason}"
        elif software.stage in ("installing", "trial"):
            clauses[each.name] = software.reason or ("on trial" if software.stage == "trial" else "installing")
        elif failed:
            clauses[each.name] = f"stopped, as it has failed at {failed[0]}"
        elif each is not first and first not in done:
            clauses[each.name] = f"it waits for {first.name}, which goes first"
        elif each is not first and (first.name in in_alarm or first.outage):
            clauses[each.name] = f"it waits, as {first.name} went first and now has an alarm or no data"
        elif each.role == "reference" and each is not left[0]:
            clauses[each.name] = f"it waits for {left[0].name}"
        elif alarmed := [name for name in in_alarm if each.role == "reference" or name == each.name]:
            clauses[each.name] = f"it waits, as an alarm stands at {alarmed[0]}"
        elif software.stage in ("off", "held"):
            clauses[each.name] = f"it waits, as {software.reason or 'it has not opted in'}"
        elif not any(state == "up" and medium != "radio" for medium, state in each.links.items()):
            clauses[each.name] = "it waits, as the hub does not hear it by TLS or MQTT"
        else:
            clauses[each.name] = SENDING if (each.backlog or 0) <= _MOST_BACKLOG else "its backlog goes first"
    return clauses


def _has(status: StationStatus, release: str) -> bool:
    software = status.software
    return bool(software and software.stage != "trial" and release_order(software.version) >= release_order(release))


def _bar(status: StationStatus | None, release: str) -> str | None:
    if not (status and status.software):
        return "it has not said what it runs"
    if _has(status, release):
        return f"it runs {status.software.version}"
    if status.software.stage == "off":
        return "its configuration has no [upgrade]"
    return "it has been heard only by radio" if set(status.links) == {"radio"} else None


def _read(path: Path, most_bytes: int) -> bytes:
    with path.open("rb") as file:
        if len(data := file.read(most_bytes + 1)) > most_bytes:
            raise UsageError(f"{path}: is larger than the limit of {most_bytes} bytes")
    return data
