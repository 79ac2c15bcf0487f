"""The daily check's process, and its folder of orbit and clock products. It may be killed at any instant.

All that it knows is in its own database and the archive.
"""

from __future__ import annotations

import hashlib
import logging
import math
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.formats.compact.epochs import EARLY_NS
from edge.formats.files.reader import identify
from edge.formats.products.antennas import read_antennas
from edge.formats.products.precise import read_clocks, read_sp3
from edge.gnss.coordinates import vector
from edge.gnss.records import Epoch
from edge.gnss.time import DAY, HOUR
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig
from edge.hub.daily_check.stability import UNCHECKED, Review, record_review, review
from edge.hub.daily_check.store import DailyStore, Day, DayPosition, ProductFile, day_name, open_store
from edge.hub.site.register import RegisteredStation, read_register
from edge.solve.ppp.position import UNCALIBRATED_SIGMAS_M, find_position
from edge.solve.ppp.products import read_products, series_of

log = logging.getLogger(__name__)


_PAUSE_S = 60.0
_AS_SHARP = 0.02  # sigmas that differ by a smaller share


class Job(NamedTuple):
    """A day to solve, and the products to solve it with."""

    day: int
    batch: DayProducts
    inputs: str  # changes with the day's products, and when more of its epochs arrive
    old: Day | None


class DailyCheck:
    """Solves each reference's days as their products arrive, and records whether it has moved."""

    def __init__(self, config: HubConfig) -> None:
        assert config.daily_check and config.antennas
        self._config, self._settings, self._antennas = config, config.daily_check, config.antennas

    def work(self) -> bool:
        """Solve one day of each reference, and tell what is new. False if there was nothing to solve."""
        entries = read_register(self._config.folder).active
        with snapshot(self._config.data_dir) as connection:
            times_ns = {entry.id: _latest_ns(Archive(connection, entry.id)) for entry in entries}
        if not (known_ns := list(filter(None, times_ns.values()))):
            return False
        site_ns = statistics.median_high(known_ns)  # the present, even for a reference that sends nothing
        with open_store(self._config.data_dir) as store:
            folder = ProductFolder(self._settings.products, store)
            references = [entry for entry in entries if entry.role == "reference"]
            steps = [self._step(store, folder, entry, max(site_ns, times_ns[entry.id])) for entry in references]
        return any(steps)

    def _step(self, store: DailyStore, folder: ProductFolder, entry: RegisteredStation, now_ns: int) -> bool:
        blocks, antennas = self._blocks_by_day(entry), version_of(self._antennas)
        job = next(_jobs(store, folder, entry, blocks, antennas, now_ns), None)
        if job:
            if _is_better(new := self._solved(entry, job), job.old):
                store.put(entry.id, new)
            store.note_attempt(entry.id, job.day, job.inputs, antennas)
        today, accepted = now_ns // DAY, store.acceptances(entry.id)
        found = review(store.days(entry.id), accepted, self._settings.velocity_m_yr)
        since = max(store.start(entry.id, today), found.last_checked.day.day if found.last_checked else 0)
        overdue = ""
        if today - since > self._settings.overdue_days:
            overdue = f"it has not been checked since {day_name(since)}: {self._cause(found, folder, blocks, since)}"
        with closing(Database(self._config.data_dir)) as database, database.transaction() as connection:
            if job and UNCHECKED not in Archive(connection, entry.id).standing("ppp"):
                overdue = ""  # it is still catching up
            record_review(connection, entry, found, overdue, now_ns)
        return job is not None

    def _blocks_by_day(self, entry: RegisteredStation) -> dict[int, int]:
        query = "SELECT last_ns / ?, count(*) FROM blocks WHERE station = ? AND last_ns > 0 GROUP BY 1 ORDER BY 1"
        with snapshot(self._config.data_dir) as connection:
            return dict(connection.execute(query, (DAY, entry.id)))

    def _solved(self, entry: RegisteredStation, job: Job) -> Day:
        start_ns, end_ns = job.day * DAY - EARLY_NS, (job.day + 1) * DAY - EARLY_NS
        with snapshot(self._config.data_dir) as connection:
            try:
                records = Archive(connection, entry.id).records(start_ns, end_ns, 0)
                of_day = (each for each in records if not isinstance(each, Epoch) or start_ns <= each.time_ns < end_ns)
                found = find_position(of_day, read_products(job.batch.paths), read_antennas(self._antennas))
            except (PitwallError, OSError, ValueError) as error:  # one day's data must not hold up the next
                return Day(job.day, None, str(error))
        variances_m2 = np.diag(found.covariance_m2) - np.square(UNCALIBRATED_SIGMAS_M) * (not found.is_calibrated)
        sigma_m = vector(np.sqrt(variances_m2))
        position = DayPosition(
            found.ecef_m, sigma_m, found.is_calibrated, job.batch.series, found.frame, found.is_steady
        )
        return Day(job.day, position, "; ".join(found.warnings))

    def _cause(self, found: Review, folder: ProductFolder, blocks: dict[int, int], since: int) -> str:
        if found.results and (last := found.results[-1]).day.day > since:
            return f"on {day_name(last.day.day)}, {last.remark}"
        causes = []
        if max(blocks, default=0) <= since + 1:
            causes.append("its raw epochs do not reach the hub (see raw_interval_s in its [link])")
        if not causes or not folder.batches(since + 1):
            causes += [f"{self._settings.products} has no orbits for the days after that", *folder.faults[-1:]]
        return "; ".join(causes)


def _latest_ns(archive: Archive) -> int:
    solution = archive.last_solution()
    return max(archive.last_epoch_ns() or 0, solution.time_ns if solution else 0)


def _jobs(
    store: DailyStore,
    folder: ProductFolder,
    entry: RegisteredStation,
    blocks: dict[int, int],
    antennas: str,
    now_ns: int,
) -> Iterator[Job]:
    """Oldest first. A new antenna file is a reason to try again only where a day has no position."""
    attempts, days = store.attempts(entry.id), {day.day: day for day in store.days(entry.id)}
    tried = {attempt[:2] for attempt in attempts}
    for day, count in blocks.items():
        old = days.get(day)
        for batch in folder.batches(day) if now_ns >= (day + 1) * DAY - HOUR else []:
            inputs = hashlib.sha256(f"{count} {batch.version}".encode()).hexdigest()[:16]
            if not ((day, inputs) in tried if old and old.position else (day, inputs, antennas) in attempts):
                yield Job(day, batch, inputs, old)


def _is_better(new: Day, old: Day | None) -> bool:
    """Another series must be sharper. New files of the same one may be a correction, so as sharp will do."""
    if not old or not old.position:
        return not old or new[:3] != old[:3]
    if not new.position or new[:3] == old[:3]:
        return False
    ratio = math.hypot(*new.position.sigma_m) / math.hypot(*old.position.sigma_m)
    return ratio < 1 + (_AS_SHARP if new.position.series == old.position.series else -_AS_SHARP)


def serve(config: HubConfig) -> None:
    """The daily check's process. A fault of its database ends it, and the hub reports that and starts it again."""
    check = DailyCheck(config)
    while True:
        if not check.work():
            time.sleep(_PAUSE_S)


# The orbit and clock products.

_MARGIN_NS = 2 * HOUR  # an orbit is interpolated from five entries on each side
_UNFINISHED = (".part", ".tmp", ".crdownload")


class DayProducts(NamedTuple):
    """One series' files for one day."""

    series: str
    paths: list[Path]  # with the neighbouring days' orbits
    version: str  # of the day's own files


class ProductFolder:
    """Which product files there are, and which of them serve a day."""

    def __init__(self, folder: Path, store: DailyStore) -> None:
        """Reads only the files that are new or have changed."""
        self._folder = folder
        self.faults = [] if folder.is_dir() else [f"{folder}: is not a folder"]
        self._by_day: dict[int, list[ProductFile]] = defaultdict(list)
        known = store.files()
        for path in sorted(folder.rglob("*")):
            if path.name.startswith(".") or path.suffix in _UNFINISHED or not path.is_file():
                continue
            name, version = _printable(str(path.relative_to(folder))), version_of(path)
            if (file := known.get(name)) is None or file.version != version:
                store.put_file(file := _inspected(path, ProductFile(name, version)))
            self._index(file)

    def batches(self, day: int) -> list[DayProducts]:
        """Each series' files for that day, those with clock files first."""
        series: dict[str, list[ProductFile]] = defaultdict(list)
        for file in self._by_day.get(day, []):
            series[series_of(Path(file.name))].append(file)
        batches = []
        for name, files in sorted(series.items(), key=lambda item: all(file.is_orbit for file in item[1])):
            own = [file for file in files if _overlap_ns(file, day) > HOUR]
            if any(file.is_orbit for file in own):
                paths = [self._folder / file.name for file in files if file.is_orbit or file in own]
                batches.append(
                    DayProducts(name, paths, " ".join(f"{Path(file.name).name} {file.version}" for file in own))
                )
        return batches

    def _index(self, file: ProductFile) -> None:
        if file.fault:
            self.faults.append(file.fault)
        elif file.last_ns:
            for day in range((file.first_ns - _MARGIN_NS) // DAY, (file.last_ns + _MARGIN_NS) // DAY + 1):
                self._by_day[day].append(file)


def version_of(path: Path) -> str:
    """A mark that changes with a file's content, and when one that could not be read is given other rights."""
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{status.st_size}/{status.st_mtime_ns}/{int(os.access(path, os.R_OK))}"


def _inspected(path: Path, file: ProductFile) -> ProductFile:
    try:
        if (kind := identify(path)) == "antennas":
            return file
        if kind not in ("sp3", "clock"):
            raise PitwallError(f"{path}: is neither an SP3 file nor a clock file")
        if (series := series_of(path)) == "IGU" or series.endswith("ULT"):
            raise PitwallError(f"{path}: is ultra-rapid, and half of that is predicted; use rapid or final products")
        if _printable(str(path)) != str(path):
            raise PitwallError(f"{path}: has a name that is not UTF-8")
        times_ns = (read_sp3(path) if kind == "sp3" else read_clocks(path)).times_ns
    except (PitwallError, OSError) as error:
        log.warning("%s; it is passed over", fault := _printable(str(error)))
        return file._replace(fault=fault)
    return file._replace(first_ns=int(times_ns[0]), last_ns=int(times_ns[-1]), is_orbit=kind == "sp3")


def _overlap_ns(file: ProductFile, day: int) -> int:
    return min(file.last_ns, (day + 1) * DAY) - max(file.first_ns, day * DAY)


def _printable(text: str) -> str:
    return text.encode(errors="replace").decode()
