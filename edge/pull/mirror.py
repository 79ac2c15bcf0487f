"""Bringing a folder up to date with a box or a hub."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edge.errors import PitwallError
from edge.pull.folder import Folder, Listed, is_safe
from edge.pull.remote import RefusedError, Remote, fetch, printable, size_of

FORMATS = ("raw", "rinex", "navigation", "csv", "excel")
_STORED = {"box": ("raw", "csv"), "hub": ("rinex", "csv")}  # what each has at hand

log = logging.getLogger(__name__)


class Selection(NamedTuple):
    """What the user asked to mirror."""

    stations: Sequence[str]  # none is all
    formats: Sequence[str]
    options: Mapping[str, str]  # parameters of the routes


@dataclass
class Totals:
    """What a run has done, for its last lines."""

    fetched: int = 0
    received_bytes: int = 0
    failed: set[str] = field(default_factory=set)
    # These are of the latest round.
    current: int = 0
    waiting: int = 0  # answers that a box still owes its hub
    put_off_hours: float = 0.0


class Mirror:
    """Fetches from a server the files that the folder lacks, or has only in part."""

    def __init__(self, remote: Remote, folder: Folder, show: Callable[[str], None]) -> None:
        self._remote, self._folder, self._show = remote, folder, show
        self.totals = Totals()

    def update(self, selection: Selection) -> None:
        self.totals = Totals(self.totals.fetched, self.totals.received_bytes)
        try:
            site = self._remote.json("files", {})
        except RefusedError as error:
            raise PitwallError(f"{self._remote.url}: {error}") from None
        for parameters in _selections(site, selection):
            try:
                if parameters["format"] == "raw" and site["kind"] == "hub":
                    self._ask(parameters, bool(selection.stations))
                self._update_files(parameters)
            except RefusedError as error:
                self._fail(f"{printable(parameters['station'])} {parameters['format']}", error)

    def _ask(self, parameters: Mapping[str, str], is_named: bool) -> None:
        """The link is slow and paid for, so a box is asked only for a time and a station that were spelled out."""
        name = printable(parameters["station"])
        if "from" not in parameters or not is_named:
            log.info("%s: the hub has only the raw bytes asked for so far; --station and --from ask for more", name)
            return
        answer = self._remote.json("request", parameters, "POST")
        new_hours, put_off_hours = (_field(answer, f"{what}_hours", float) for what in ("new", "put_off"))
        self.totals.put_off_hours += put_off_hours
        if new_hours:
            log.info("%s: the box is asked for %.3g h of raw bytes", name, new_hours)

    def _update_files(self, parameters: Mapping[str, str]) -> None:
        """The newest first: it is wanted most, and it holds what the box has moved out of the file before."""
        files = [_listed(each) for each in _field(self._remote.json("files", parameters), "files", list)]
        ready = [index for index, file in enumerate(files) if not file.is_waiting]
        due = [index for index in reversed(ready) if not self._folder.is_current(files[index])]
        self.totals.waiting += len(files) - len(ready)
        self.totals.current += len(ready) - len(due)
        for number, index in enumerate(due, 1):
            heading = f"{number}/{len(due)} {files[index].path.rpartition('/')[2]}"
            try:
                self._update_file(parameters, files[index], files[index + 1 :], heading)
            except (RefusedError, PermissionError) as error:  # on Windows, a file that is open in Excel
                self._fail(files[index].path, error)

    def _update_file(self, parameters: Mapping[str, str], file: Listed, following: list[Listed], heading: str) -> None:
        def progress(new_bytes: int, done: int, total: int) -> None:
            self.totals.received_bytes += new_bytes
            self._show(f"{heading} {100 * done // total:3d}% of {total / 1e6:.1f} MB")

        self._show(heading)
        partial = self._folder.partial(file)
        try:
            sha256 = fetch(self._remote, {**parameters, "key": file.key, "edition": file.edition}, partial, progress)
        except RefusedError as error:
            if error.status != 404:
                raise
            log.info("%s: is passed over, as %s", file.path, error)
            self._folder.pass_over(file, partial)
            return
        if size_of(partial) < (file.bytes or 0):
            log.warning("%s: is shorter than listed; the box has just split it, or its copy is damaged", file.path)
        self._folder.take(file, partial, sha256, following)
        self.totals.fetched += 1

    def _fail(self, what: str, error: Exception) -> None:
        log.warning("%s: %s", what, error)
        self.totals.failed.add(what)


def _selections(site: dict[str, Any], selection: Selection) -> Iterator[dict[str, str]]:
    """The parameters for each station and format. A reference has no solutions, which matters only if it is named."""
    roles = {_field(each, "name", str): _field(each, "role", str) for each in _field(site, "stations", list)}
    formats = selection.formats or _STORED.get(_field(site, "kind", str), ())
    for name in selection.stations or roles:
        for form in formats:
            is_lacking = form in ("csv", "excel") or selection.options.get("log") == "reference"
            is_insisted = bool(selection.formats) and (bool(selection.stations) or len(roles) == len(formats) == 1)
            if roles.get(name) != "reference" or not is_lacking or is_insisted:
                yield {**selection.options, "station": name, "format": form}


def _listed(fields: Any) -> Listed:
    key, path, edition = (_field(fields, name, str) for name in ("key", "path", "edition"))
    if not is_safe(path):
        raise PitwallError(f"the server lists a file {printable(path)!r}, which is no name that Pitwall gives")
    size = None if fields.get("bytes") is None else _field(fields, "bytes", int)
    return Listed(key, path, edition, size, _field(fields, "is_waiting", bool))


def _field(fields: Any, name: str, kind: type) -> Any:
    if not isinstance(fields, dict) or not isinstance(fields.get(name), kind):
        raise PitwallError(f"the server's answer has no sound {name!r}; is it a Pitwall?")
    return fields[name]
