"""A site in one file, made while its hub runs, and a site's folder made from such a file.

The file is a ZIP. Its comment marks it as ours, and `backup.json` lists each file of `site/` with its size and digest.
"""

import hashlib
import json
import os
import re
import shutil
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from edge.configuration import parse
from edge.errors import PitwallError, UsageError
from edge.formats.text import decode_text
from edge.gnss.time import format_utc
from edge.hub import config as hub
from edge.hub.archive import database
from edge.hub.archive.station import write_state
from edge.hub.config import HubConfig, load_hub_config
from edge.hub.daily_check import store as daily
from edge.hub.disk import DISK
from edge.hub.heartbeat import HEARTBEAT, hub_time_ns
from edge.hub.restored import LAST_COMMANDS
from edge.hub.site.register import REGISTER_FILE, read_register
from edge.hub.status import NOTIFIER
from edge.hub.unstored import REFILL
from edge.hub.upkeep_settings import UPKEEP
from edge.link.configuration import FILE
from edge.store.folder import is_in_use, owned, sync
from edge.store.schema import Schema

VERSION = 1
_MARK, _MANIFEST, _SITE = b"Pitwall site backup", "backup.json", "site/"
_DATABASES = {"hub.db": database.SCHEMA, "ppp.db": daily.SCHEMA}
_OF_A_DATABASE = re.compile(r"(hub|ppp|notify)\.db.*")  # also its log, and one that was moved aside
_ARCHIVE, _OUTSIDE, _ORIGINAL = "archive", "outside", "hub.toml.original"
_PUBLIC = (hub.CA_FILE, hub.CERTIFICATE_FILE)
_STAGE, _IGNORED = ".restoring", "lost+found"
_BLOCK_BYTES, _LONGEST_MANIFEST = 1 << 20, 1 << 26
_STRING = r"""(?:"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
_UNZIPPING = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


class Manifest(NamedTuple):
    """What a backup says of itself."""

    site: str
    time_utc: str
    files: dict[str, dict[str, Any]]  # `bytes` and `sha256`, by path within the site's folder
    notes: list[str]  # what was left out, or put elsewhere

    @property
    def size(self) -> int:
        return sum(file["bytes"] for file in self.files.values())


class _Contents:
    """Which files a site needs, and where each goes so that all lie within its folder."""

    def __init__(self, config: HubConfig, out: Path) -> None:
        self.sources: dict[str, Path] = {}
        self.notes: list[str] = []
        self._config, self._folder, self._out = config, config.folder.resolve(), out
        self._moves: dict[tuple[str, str], str] = {}  # a key and its value, and the value that takes its place
        self._bulk = _bulk_folders(config)
        data_dir = config.data_dir.resolve()
        self._add_folder(self._folder, "", data_dir)
        self.archive = self._place_of(data_dir, _ARCHIVE)
        if data_dir != self._folder:
            self._add_folder(data_dir, f"{self.archive}/", data_dir)
        for key, value in _named_paths(config.path):
            self._add_named(key, value)
        self.notes += [f"left out: {folder}, {what}" for folder, what in self._bulk.items()]
        self.sources.pop(config.path.name, None)
        self.sources.pop(hub.CONFIG_FILE, None)

    def settings(self) -> dict[str, bytes]:
        """hub.toml with the new paths, and then also as it was."""
        original = self._config.path.read_bytes()
        if not self._moves:
            return {hub.CONFIG_FILE: original}
        import tomli

        def moved(found: re.Match[str]) -> str:
            with suppress(ValueError):
                if place := self._moves.get((found[2], tomli.loads(f"it = {found[3]}")["it"].strip())):
                    return found[1] + json.dumps(place, ensure_ascii=False)
            return found[0]

        text = re.sub(rf"""(\b(\w+)["']?[ \t]*=[ \t]*)({_STRING})""", moved, decode_text(original))
        if not self._moves.keys().isdisjoint(_paths_in(tomli.loads(text))):
            raise PitwallError(f"{self._config.path}: write each path on one line, in one pair of quotes")
        self.sources.pop(_ORIGINAL, None)
        return {hub.CONFIG_FILE: text.encode(), _ORIGINAL: original}

    def _add_folder(self, top: Path, prefix: str, data_dir: Path) -> None:
        for place, folders, names in os.walk(
            top, onerror=lambda error: self._leave_out(error.filename, error.strerror)
        ):
            here = Path(place)
            inner = [name for name in sorted(folders) if not _is_passing(name) and name != _IGNORED]
            inner = [name for name in inner if (here / name).resolve() not in (data_dir, *self._bulk)]
            folders[:] = [name for name in inner if not (here / name).is_symlink()]
            for name in sorted({*inner} - {*folders}):
                self._leave_out(here / name, "a link to a folder")
            for path in (here / name for name in sorted(names) if not _is_passing(name)):
                is_database = here == data_dir and _OF_A_DATABASE.fullmatch(path.name)
                if is_database or not path.is_file() or path.resolve() == self._out or is_backup(path):
                    continue
                if (os.access(path, os.R_OK) or path.name in (hub.KEY_FILE, REGISTER_FILE)) and _is_safe(path.name):
                    self.sources[prefix + path.relative_to(top).as_posix()] = path
                else:
                    self._leave_out(path, "which cannot be read")

    def _add_named(self, key: str, value: str) -> None:
        path = self._config.folder / value
        if key == "data_dir":
            place = self.archive
        elif not path.is_file():
            if path.resolve() not in self._bulk:
                self._leave_out(path, f"which {key} names, and is no file")
            return
        else:
            place = next((place for place, source in self.sources.items() if source.resolve() == path.resolve()), "")
            place = (
                value if value in self.sources else place or self._place_of(path.resolve(), f"{_OUTSIDE}/{path.name}")
            )
            self.sources[place] = path
        if Path(value) != Path(place) and (key, value) not in self._moves:
            self._moves[key, value] = place
            self.notes.append(f"{key}: {path} is restored as {place}")

    def _place_of(self, path: Path, wanted: str) -> str:
        if path.is_relative_to(self._folder):
            return path.relative_to(self._folder).as_posix()
        while any(f"{place}/".startswith(f"{wanted}/") for place in self.sources):
            wanted += "-2"
        return wanted

    def _leave_out(self, path: object, why: object) -> None:
        self.notes.append(f"left out: {path}, {why}")


def _bulk_folders(config: HubConfig) -> dict[Path, str]:
    folders = (
        (config.backup and config.backup.folder, "the other backups"),
        (config.retention and config.retention.move_to, "the data that was moved out"),
        (config.daily_check and config.daily_check.products, "the orbits and clocks, which can be fetched again"),
    )
    return {folder.resolve(): what for folder, what in folders if folder}


def _named_paths(path: Path) -> Iterator[tuple[str, str]]:
    return _paths_in(parse(path, hub.SECTIONS, warns=False))


def _paths_in(tables: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each key of hub.toml that names a file or folder, with its value."""
    for section, found in tables.items():
        for table in found if isinstance(found, list) else [found]:
            for key, value in table.items():
                if hub.SECTIONS[section][key].kind is FILE or (
                    key.endswith(("_file", "geoid")) and isinstance(value, str)
                ):
                    yield key, value.strip()


def _is_passing(name: str) -> bool:
    return name.endswith(".part")


def is_backup(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        file.seek(-len(_MARK), os.SEEK_END)
        return file.read() == _MARK
    return False


def write_backup(config: HubConfig, out: Path) -> Manifest:
    """Write the site to a file that only its owner can read. That file is whole, or as it was."""
    out = out.resolve()
    is_the_sites = any(out.is_relative_to(folder.resolve()) for folder in (config.folder, config.data_dir))
    is_named = any(out == (config.folder / value).resolve() for _, value in _named_paths(config.path))
    if out.exists() and (not out.is_file() or ((is_the_sites or is_named) and not is_backup(out))):
        raise UsageError(f"{out}: exists and is not a backup; give the backup another name")
    read_register(config.folder)
    if not out.parent.is_dir():
        raise PitwallError(f"{out.parent}: is not a folder, so no backup is made")
    try:
        with _scratch(out.with_name(f".{out.name}.part")) as scratch:
            manifest = _write(config, out, scratch)
            sync(scratch / "backup")
            (scratch / "backup").replace(out)
        sync(out.parent)
    except OSError as error:
        raise PitwallError(f"{error.filename or out}: {error.strerror}, so no backup is made") from None
    if out.stat().st_mode & 0o077:
        manifest.notes.append(f"{out} is on a disk that lets others read it, and it holds the site's keys")
    return manifest


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """Its lock tells what a kill has left from the work of another backup."""
    if folder.is_dir() and not is_in_use(folder):
        shutil.rmtree(folder)
    folder.mkdir(0o700)
    try:
        with owned(folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write(config: HubConfig, out: Path, scratch: Path) -> Manifest:
    """The databases come first, so that the register has every station that they do."""
    time_utc, paths = format_utc(hub_time_ns()), [config.data_dir / name for name in _DATABASES]
    paths = [path for path in paths if path.exists()]
    needed = 2 * sum(path.stat().st_size for path in paths)
    if (free := shutil.disk_usage(scratch).free) < needed:
        raise PitwallError(f"{out.parent}: has {free / 1e6:.0f} MB free, and a backup needs {needed / 1e6:.0f} MB")
    for path in paths:
        _copy_database(_DATABASES[path.name], path, scratch / path.name)
    contents = _Contents(config, out)
    for name, data in contents.settings().items():
        contents.sources[name] = scratch / name
        contents.sources[name].write_bytes(data)
    contents.sources |= {PurePosixPath(contents.archive, path.name).as_posix(): scratch / path.name for path in paths}
    manifest = Manifest(config.site, time_utc, {}, contents.notes)
    with (
        _created(scratch / "backup") as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped,
    ):
        for name, path in contents.sources.items():
            with path.open("rb") as source, zipped.open(_SITE + name, "w", force_zip64=True) as target:
                manifest.files[name] = _copy(source, target)
        zipped.writestr(_MANIFEST, json.dumps({"version": VERSION, **manifest._asdict()}, indent=1))
        zipped.comment = _MARK
    return manifest


def _copy_database(schema: Schema, path: Path, copy: Path) -> None:
    """As it is at one instant, without holding up its writers. Damage must not take a sound backup's place."""
    try:
        with closing(schema.open_to_read(path)) as source, closing(sqlite3.connect(copy)) as target:
            names = [name for _, name, _ in source.execute("PRAGMA database_list")]
            source.backup(target, name="stored" if "stored" in names else "main")  # an older version is attached
            target.execute("PRAGMA journal_mode = DELETE")
            _check(target)
    except sqlite3.Error as error:
        raise PitwallError(f"{path}: cannot be copied ({error}), so no backup is made") from None


def _check(connection: sqlite3.Connection) -> None:
    if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise sqlite3.DatabaseError(f"it is damaged: {verdict.splitlines()[-1]}")


def _created(path: Path, mode: int = 0o600) -> IO[bytes]:
    return open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb")


def _copy(source: IO[bytes], target: IO[bytes]) -> dict[str, Any]:
    size, digest = 0, hashlib.sha256()
    while block := source.read(_BLOCK_BYTES):
        size += target.write(block)
        digest.update(block)
    return {"bytes": size, "sha256": digest.hexdigest()}


# Reading a backup.


@contextmanager
def opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, Manifest]]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise PitwallError(f"{path}: cannot be read: {error.strerror}") from None
    with file:
        is_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as zipped:
                yield zipped, _manifest(path, zipped)
        except (*_UNZIPPING, UnicodeDecodeError) as error:
            why = f"is cut short or damaged ({error}); use another backup" if is_zip else "is not a backup of a site"
            raise PitwallError(f"{path}: {why}") from None


def _manifest(path: Path, zipped: zipfile.ZipFile) -> Manifest:
    if _MANIFEST not in zipped.namelist():
        raise PitwallError(f"{path}: is not a backup of a site")
    try:
        with zipped.open(_MANIFEST) as file:
            fields = json.loads(file.read(_LONGEST_MANIFEST))
        if fields["version"] > VERSION:
            raise PitwallError(f"{path}: has version {fields['version']}, from a later release; restore it with that")
        manifest = Manifest(*(fields[name] for name in Manifest._fields))
        if unsafe := [name for name in manifest.files if not _is_safe(name)]:
            raise PitwallError(f"{path}: names the file {unsafe[0]!r}, which lies outside a site's folder")
        sizes = {info.filename: info.file_size for info in zipped.infolist() if info.filename != _MANIFEST}
        if sizes != {_SITE + name: file["bytes"] for name, file in manifest.files.items()}:
            raise ValueError("its files are not those that it lists")
        if lacking := {hub.CONFIG_FILE, REGISTER_FILE} - manifest.files.keys():
            raise ValueError(f"it has no {min(lacking)}")
        return manifest._replace(notes=list(map(str, manifest.notes)))
    except (ValueError, KeyError, TypeError, AttributeError, OSError, RecursionError) as error:
        raise PitwallError(f"{path}: is damaged ({error}); use another backup") from None


def _is_safe(name: str) -> bool:
    return name.isprintable() and not {"", ".", "..", _STAGE}.intersection(name.split("/"))


def restore_backup(path: Path, folder: Path) -> Manifest:
    """Make a site's folder from a backup. Nothing appears there until all has been checked."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder}: is not a folder")
    if folder.is_dir() and {*os.listdir(folder)} - {_STAGE, _IGNORED}:
        is_running = any(each.is_dir() and os.access(each, os.R_OK) and is_in_use(each) for each in folder.iterdir())
        remedy = "stop its hub, and move the folder away" if is_running else "move it away, or name a new one"
        raise UsageError(f"{folder}: is not empty, and a site is never overwritten: {remedy}")
    with opened(path) as (zipped, manifest):
        is_new = not folder.exists()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        try:
            with _scratch(folder / _STAGE) as stage:
                _unpack(path, zipped, manifest, stage)
                _prepare(path, stage)
                _put_in_place(stage, folder)
        finally:
            if is_new and not any(folder.iterdir()):
                folder.rmdir()
    return manifest


def _unpack(path: Path, zipped: zipfile.ZipFile, manifest: Manifest, stage: Path) -> None:
    if (free := shutil.disk_usage(stage).free) < manifest.size:
        raise PitwallError(
            f"{stage.parent}: has {free / 1e6:.0f} MB free, and the site needs {manifest.size / 1e6:.0f}"
        )
    for name, stated in manifest.files.items():
        for parent in reversed(PurePosixPath(name).parents):
            (stage / parent).mkdir(0o700, exist_ok=True)
        with zipped.open(_SITE + name) as source, _created(stage / name, 0o644 if name in _PUBLIC else 0o600) as target:
            if _copy(source, target)["sha256"] != stated.get("sha256"):
                raise PitwallError(f"{path}: its {name} is damaged; use another backup")


def _prepare(path: Path, stage: Path) -> None:
    """Checks the site as the hub would, and leaves word in its archive that the boxes know more."""
    try:
        config = load_hub_config(stage)
        read_register(stage)
        if not config.data_dir.resolve().is_relative_to(stage.resolve()):
            raise PitwallError("its data_dir lies outside the site's folder")
        config.data_dir.mkdir(0o700, parents=True, exist_ok=True)
        daily.SCHEMA.refuse_newer(config.data_dir / "ppp.db")
        with suppress(FileExistsError):
            _created(database.archive_path(config.data_dir)).close()
        with closing(database.Database(config.data_dir)) as archive, archive.transaction() as connection:
            _check(connection)
            connection.execute("DELETE FROM state WHERE name IN (?, ?, ?, ?)", (HEARTBEAT, NOTIFIER, DISK, UPKEEP))
            last_keys = dict(connection.execute("SELECT station, max(key) FROM commands GROUP BY station"))
            write_state(connection, LAST_COMMANDS, last_keys)
            write_state(connection, REFILL, hub_time_ns())
    except PitwallError as error:
        words = str(error).replace(f"{stage.absolute()}/", "").replace(f"{stage}/", "")
        raise PitwallError(f"{path}: is not restored: {words}") from None


def _put_in_place(stage: Path, folder: Path) -> None:
    """The configuration goes last, as the service starts when it is there."""
    owner = folder.stat()
    for path in stage.rglob("*"):
        if os.geteuid() == 0:  # after `sudo`, the hub's own account must still read it
            os.chown(path, owner.st_uid, owner.st_gid)
        sync(path)
    for path in sorted(stage.iterdir(), key=lambda path: path.name == hub.CONFIG_FILE):
        path.rename(folder / path.name)
    sync(folder)
