"""The process that looks after the archive: backups, retention and mailed reports. It may be killed at any instant."""

import hashlib
import logging
import math
import re
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

from edge.errors import PitwallError
from edge.hub.archive.database import Database, archive_path
from edge.hub.archive.station import write_state
from edge.hub.backup import opened, write_backup
from edge.hub.config import HubConfig
from edge.hub.report_mail import ReportMailer
from edge.hub.retention import Retention
from edge.hub.site.register import REGISTER_FILE, read_register
from edge.hub.upkeep_settings import UPKEEP
from edge.state.export import plain_name
from edge.store.folder import is_in_use

_PAUSE_S, _MAIL_S, _RETRY_S, _REPORT_S = 2.0, 60.0, 600.0, 600.0
_DATE = "%Y%m%dT%H%M%SZ"

log = logging.getLogger(__name__)


class Schedule:
    """Keeps the newest few backups. They are numbered, so that no wrong clock decides which is deleted.

    A name also has a mark of the site's keys, so that another site of the same name may share the folder.
    """

    def __init__(self, config: HubConfig) -> None:
        assert config.backup
        self._config, self._settings = config, config.backup
        mark = hashlib.sha256(read_register(config.folder).broadcast_key.encode()).hexdigest()[:6]
        self._stem = f"{plain_name(config.site.replace(' ', '-'))}-{mark}"
        self._newest: tuple[Path, float] | None = None  # and when it was first made, by the time of day
        self._register = ""  # the digest of the one that it holds

    def work(self) -> None:
        """A change of the stations renews the newest backup, as a restore could not learn it from the boxes."""
        if not self._newest:
            self._find_newest()
        is_due = not self._newest or not 0 <= time.time() - self._newest[1] < self._settings.every_s
        if is_due or hashlib.sha256((self._config.folder / REGISTER_FILE).read_bytes()).hexdigest() != self._register:
            self._settings.folder.mkdir(0o700, exist_ok=True)  # not its parents, as a disk may not be mounted
            self._make(None if is_due else self._newest)

    def _make(self, renewed: tuple[Path, float] | None) -> None:
        folder, now_s = self._settings.folder, time.time()
        archive_path(self._config.data_dir).stat()  # one without it must not push out those that have it
        for left in folder.glob(f".{self._stem}-*.part"):
            if not is_in_use(left):
                shutil.rmtree(left)
        number = max((number for number, _, _ in self._backups()), default=0) + 1
        date = datetime.fromtimestamp(now_s, timezone.utc).strftime(_DATE)
        newest = renewed or (folder / f"{self._stem}-{number:06d}-{date}.zip", now_s)
        self._register = write_backup(self._config, newest[0]).files[REGISTER_FILE]["sha256"]
        self._newest = newest
        log.info("%s: the backup is written", newest[0])
        for _, _, path in self._backups()[: -self._settings.keep]:
            path.unlink()

    def _find_newest(self) -> None:
        for _, date, path in self._backups()[-1:]:
            with suppress(PitwallError, ValueError), opened(path) as (_, manifest):
                self._newest = path, datetime.strptime(date, _DATE).replace(tzinfo=timezone.utc).timestamp()
                self._register = manifest.files[REGISTER_FILE].get("sha256", "")

    def _backups(self) -> list[tuple[int, str, Path]]:
        pattern = re.compile(rf"{re.escape(self._stem)}-(\d+)-(\d{{8}}T\d{{6}}Z)\.zip")
        paths = self._settings.folder.glob("*.zip")
        return sorted((int(found[1]), found[2], path) for path in paths if (found := pattern.fullmatch(path.name)))


class Upkeep:
    """Does each job when it is due, and stores what has failed, of which the hub warns."""

    def __init__(self, config: HubConfig, database: Database, clock: Callable[[], float] = time.monotonic) -> None:
        self.warnings: dict[str, str] = {}
        self._database, self._clock = database, clock
        self._schedule = Schedule(config) if config.backup else None
        self._retention = Retention(config, database) if config.retention else None
        self._mailer = ReportMailer(config, database) if config.reports else None
        self._due_s = dict.fromkeys(("backup", "retention", "reports"), -math.inf)
        self._reported: tuple[dict[str, str], float] | None = None

    def turn(self) -> bool:
        """True if more is waiting."""
        has_thinned = False
        if self._schedule:
            self._try("backup", "the backup has failed", self._schedule.work, 0.0)
        if self._retention:
            has_thinned = self._try("retention", "old data is not being thinned", self._retention.work, _RETRY_S)
        if self._mailer:
            self._try("reports", "a report has not been mailed", self._mailer.work, _MAIL_S)
        now_s = self._clock()
        if not self._reported or self._reported[0] != self.warnings or now_s - self._reported[1] >= _REPORT_S:
            with suppress(PitwallError), self._database.transaction() as connection:  # the hub tells of that itself
                write_state(connection, UPKEEP, {"written": time.time(), "warnings": self.warnings})
                self._reported = dict(self.warnings), now_s
        return has_thinned

    def _try(self, job: str, failure: str, work: Callable[[], bool | None], pause_s: float) -> bool:
        if self._clock() < self._due_s[job]:
            return False
        try:
            has_more = bool(work())
            self.warnings.pop(job, None)
        except Exception as error:  # one job must not stop the other
            cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
            if self.warnings.get(job) != (warning := f"{failure}: {cause}"):
                log.warning("%s", warning, exc_info=not isinstance(error, PitwallError | OSError))
            self.warnings[job], has_more, pause_s = warning, False, _RETRY_S
        self._due_s[job] = self._clock() + (0.0 if has_more else pause_s)
        return has_more


def serve(config: HubConfig) -> None:
    upkeep = Upkeep(config, Database(config.data_dir))
    while True:
        if not upkeep.turn():
            time.sleep(_PAUSE_S)
