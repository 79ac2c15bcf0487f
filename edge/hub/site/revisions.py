"""The revisions of a site's response plan: a file for each, which is never changed.

They lie in the site's folder, beside the register, so that they outlast an archive and are in every backup.
"""

import hashlib
import hmac
import json
import os
import re
import time
from functools import lru_cache
from pathlib import Path

from edge.alarm.tarp import Revision
from edge.errors import PitwallError
from edge.formats.shapes import plain, read_json, shaped
from edge.gnss.time import MILLISECOND
from edge.hub.config import KEY_FILE
from edge.hub.site.register import changing, write_whole
from edge.store.folder import sync

VERSION = 1
FOLDER = "revisions"


def in_force(folder: Path) -> Revision | None:
    numbers = _numbers(folder)
    return _read(folder, numbers[-1])[0] if numbers else None


def read_revisions(folder: Path) -> list[Revision]:
    """The oldest first."""
    return [_read(folder, number)[0] for number in _numbers(folder)]


def text_of(folder: Path, number: int) -> str | None:
    """The `tarp.toml` that was applied, with its comments. None for a revision that a box handed back."""
    return _read(folder, number)[1]


def add_revision(folder: Path, draft: Revision, text: str | None) -> Revision:
    """Puts a plan in force, above the last revision and above the draft's own number and key. Hold `changing`."""
    last = in_force(folder) or draft
    key = max(time.time_ns() // MILLISECOND, last.key + 1, draft.key + 1)
    revision = draft._replace(number=max(last.number, draft.number) + 1, key=key)
    revision = revision._replace(seal=_seal(folder, revision))
    _write(folder, revision, text)
    return revision


def take_back(folder: Path, handed: Revision) -> str | None:
    """Takes in a revision that a box runs and a restored hub has lost. Returns what it did, if anything.

    A plan that was applied since the restore is the last word, so it is sent again above the box's.
    """
    if not hmac.compare_digest(handed.seal.encode(errors="replace"), _seal(folder, handed).encode()):
        return None  # or one stolen box could rewrite the plan of all
    with changing(folder):
        last, is_lost = in_force(folder), handed.number not in _numbers(folder)
        is_later = not last or (handed.number > last.number and handed.key > last.key)
        is_in_the_way = last and last.key != handed.key and (handed.number >= last.number or handed.key > last.key)
        if last and is_in_the_way and not is_later:
            draft = last._replace(number=handed.number, key=handed.key)
            again = add_revision(folder, draft, text_of(folder, last.number))
            said = f"the box runs a revision {handed.number} of the plan from before the hub was restored"
            return f"{said}, so the hub's revision {last.number} is sent again as {again.number}"
        if not is_lost:
            return None
        _write(folder, handed, None)
    return f"the box has handed back revision {handed.number} of the plan, which the hub had lost"


def _seal(folder: Path, revision: Revision) -> str:
    """Keyed by the hub's own key, which no box has and every backup does."""
    try:
        secret = b"".join((folder / KEY_FILE).read_bytes().split())
    except OSError as error:
        raise PitwallError(f"{error.filename}: cannot be read: {error.strerror}") from None
    words = json.dumps(plain(revision._replace(seal="")), sort_keys=True).encode()
    return hmac.new(secret, words, hashlib.sha256).hexdigest()[:32]


def _path(folder: Path, number: int) -> Path:
    return folder / FOLDER / f"{number:04d}.json"


def _numbers(folder: Path) -> list[int]:
    try:
        names = os.listdir(folder / FOLDER)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise PitwallError(f"{folder / FOLDER}: cannot be read: {error.strerror}") from None
    return sorted(int(name[:-5]) for name in names if re.fullmatch(r"[0-9]{4,9}\.json", name))


def _read(folder: Path, number: int) -> tuple[Revision, str | None]:
    path = _path(folder, number)
    try:
        return _parsed(path.read_bytes())
    except OSError as error:
        raise PitwallError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        remedy = "restore it from a backup, or move it away and apply the plan again"
        raise PitwallError(f"{path}: is damaged ({error}); {remedy}") from None
    except PitwallError as error:
        raise PitwallError(f"{path}: {error}") from None


@lru_cache(4)  # the hub and every status ask for the one in force
def _parsed(data: bytes) -> tuple[Revision, str | None]:
    fields = read_json(data)
    if fields["version"] > VERSION:
        raise PitwallError(f"has version {fields['version']}, from a later release of Pitwall")
    return shaped(fields, Revision).checked(), shaped(fields["text"], str | None, "text")


def _write(folder: Path, revision: Revision, text: str | None) -> None:
    path, fields = _path(folder, revision.number), {"version": VERSION, **plain(revision), "text": text}
    try:
        if not path.parent.is_dir():
            path.parent.mkdir(0o700)
            if os.geteuid() == 0:  # after `sudo`, the hub's own account must still read it
                os.chown(path.parent, folder.stat().st_uid, folder.stat().st_gid)
            sync(folder)
        write_whole(path, (json.dumps(fields, indent=1) + "\n").encode())
    except OSError as error:
        raise PitwallError(f"{path}: cannot be written: {error.strerror}") from None
