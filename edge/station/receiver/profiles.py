"""Receiver profiles: TOML files of commands. docs/receivers.md describes the format."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from edge.configuration import read_toml
from edge.errors import UsageError
from edge.formats.text import decode_text
from edge.station.receiver.dialects import DIALECTS, Dialect
from edge.station.shipped import shipped_folder

VERSION = 1
LARGEST_BYTES = 65536

_FOLDER = shipped_folder("receivers")
_PROFILE_KEYS = {
    "version": int,
    "description": str,
    "dialect": str,
    "models": list,
    "bytes_per_epoch": int,
    "bytes_per_s": int,
    "commands": list,
}
_COMMAND_KEYS = {"send": str, "name": str, "port": str, "optional": bool}
_KINDS = {int: "a whole number, 0 or more", str: "text", list: "a list", bool: "true or false"}


class Command(NamedTuple):
    """One command of a profile."""

    send: str
    name: str = ""  # for messages, where `send` is only numbers
    port: str = ""  # only for this port of the receiver
    optional: bool = False

    def text(self, interval: str, port: str) -> str:
        return self.send.replace("{interval}", interval).replace("{port}", port)


class Profile(NamedTuple):
    """The commands that set up one kind of receiver, and how much it then sends."""

    name: str
    description: str = ""
    dialect: Dialect | None = None  # None only listens
    models: tuple[str, ...] = ()  # parts of the model names that it suits
    bytes_per_epoch: int = 0
    bytes_per_s: int = 0  # of messages that do not depend on the interval
    commands: tuple[Command, ...] = ()

    def load_bytes_s(self, interval_s: float) -> float:
        return self.bytes_per_epoch / interval_s + self.bytes_per_s


def profile_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load_profile(name_or_path: str | Path) -> Profile:
    """One of ours by its name, or any by the path of its file. UsageError if it is missing or wrong."""
    text = str(name_or_path)
    path = _FOLDER / f"{text}.toml" if text in profile_names() else Path(text)
    if not os.path.isfile(path):
        raise UsageError(f"{text}: no such receiver profile; give a TOML file or one of {', '.join(profile_names())}")
    try:
        if path.stat().st_size > LARGEST_BYTES:
            raise ValueError(f"a profile may be {LARGEST_BYTES} bytes at most")
        return _profile(path.stem, read_toml(decode_text(path.read_bytes())))
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None


def fitting_profile(dialect: Dialect, model: str) -> str | None:
    """The name of our profile for this model, or else of the only one for its make."""
    profiles = [profile for profile in map(load_profile, profile_names()) if profile.dialect is dialect]
    fitting = [profile for profile in profiles if any(part in model for part in profile.models)] or profiles
    return fitting[0].name if len(fitting) == 1 else None


def _profile(name: str, table: dict[str, Any]) -> Profile:
    if table.get("version") != VERSION:
        raise ValueError(f"version is {table.get('version', 'missing')}, but this program reads version = {VERSION}")
    _check_keys(table, _PROFILE_KEYS)
    dialect = DIALECTS.get(table.get("dialect", ""))
    if dialect is None and ("dialect" in table or table.get("commands")):
        raise ValueError(f"dialect is {table.get('dialect', 'missing')}, but must be one of {', '.join(DIALECTS)}")
    if not all(isinstance(model, str) for model in table.get("models", ())):
        raise ValueError("models must be a list of texts")
    commands = [
        _command(number, entry, dialect) for number, entry in enumerate(table.get("commands", ()), 1) if dialect
    ]
    del table["version"]
    converted: dict[str, Any] = {
        "dialect": dialect,
        "models": tuple(table.get("models", ())),
        "commands": tuple(commands),
    }
    return Profile(name, **table | converted)


def _command(number: int, entry: object, dialect: Dialect) -> Command:
    try:
        if not isinstance(entry, dict) or "send" not in entry:
            raise ValueError('expected { send = "..." }')
        _check_keys(entry, _COMMAND_KEYS)
        command = Command(**entry)
        example = command.text(dialect.period(1), "COM1")
        if unknown := re.search(r"\{\w*\}", example):
            raise ValueError(f"{unknown[0]} is unknown; there are {{interval}} and {{port}}")
        dialect.check(example)
    except ValueError as error:
        raise ValueError(f"command {number}: {error}") from None
    return command


def _check_keys(table: dict[str, Any], kinds: dict[str, type]) -> None:
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"{key!r} is not a key; the keys are {', '.join(kinds)}")
        if type(value) is not kinds[key] or (type(value) is int and value < 0):
            raise ValueError(f"{key} is {value!r}, but must be {_KINDS[kinds[key]]}")
