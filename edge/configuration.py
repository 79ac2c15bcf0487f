"""Configuration files: TOML checked against a table of keys, with messages that name the key and what is allowed.

Faults are UsageErrors without the file's path, which the caller adds.
"""

from __future__ import annotations

import copy
import json
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any, NamedTuple

from edge.errors import UsageError
from edge.formats.text import decode_text

log = logging.getLogger(__name__)


class Kind(NamedTuple):
    """A kind of value: how it is checked and converted, and how a message describes it."""

    allowed: str  # completes "it must be ..."
    accepts: Callable[[Any], bool]
    convert: Callable[[Any], Any] = lambda value: value
    words: tuple[str, ...] = ()  # to suggest for a typo
    is_address: bool = False  # which may hold a password, or a path that is relative to the file
    is_path: bool = False


class Key(NamedTuple):
    """One key of a section."""

    kind: Kind
    default: Any = None
    required: bool = False


SWITCH = Kind("true or false, without quotes", lambda value: type(value) is bool)


def is_number(value: Any) -> bool:
    return type(value) in (int, float)  # a bool is an int, but not a number


def number(low: float, high: float, unit: str) -> Kind:
    allowed = f"a number of {unit} from {low:g} to {high:g}, without quotes"
    return Kind(allowed, lambda value: is_number(value) and low <= value <= high, float)


def whole_number(low: int, high: int) -> Kind:
    allowed = f"a whole number from {low} to {high}, without quotes"
    return Kind(allowed, lambda value: type(value) is int and low <= value <= high)


def one_of(*choices: str | int) -> Kind:
    listed = ", ".join(f'"{choice}"' if isinstance(choice, str) else str(choice) for choice in choices)
    words = tuple(choice for choice in choices if isinstance(choice, str))
    return Kind(f"one of {listed}", lambda value: type(value) in (str, int) and value in choices, words=words)


def text(pattern: str, allowed: str) -> Kind:
    return Kind(allowed, lambda value: isinstance(value, str) and re.fullmatch(pattern, value) is not None)


def path_of(allowed: str) -> Kind:
    return text(r"[^\x00-\x1f]+", allowed)._replace(is_path=True)


def list_of(pattern: str, allowed: str) -> Kind:
    def accepts(value: Any) -> bool:
        is_texts = isinstance(value, list) and all(isinstance(each, str) for each in value)
        return is_texts and len(value) > 0 and all(re.fullmatch(pattern, each.strip()) for each in value)

    return Kind(f"a list of {allowed}", accepts, lambda value: tuple(each.strip() for each in value))


TIMES_OF_DAY = list_of(r"(?a)(?:[01]?\d|2[0-3]):[0-5]\d", 'times of day, such as ["07:00"]')


def address(allowed: str, parse: Callable[[str], object]) -> Kind:
    """A kind for a port or a URL. `parse` raises ValueError for what it cannot read."""

    def accepts(value: Any) -> bool:
        with suppress(ValueError):
            return isinstance(value, str) and bool(parse(value))
        return False

    return Kind(allowed, accepts, parse, is_address=True)


def read_zone(name: str) -> tzinfo:
    """A time zone by its name. ValueError has a clause with a hint."""
    import zoneinfo

    if name.upper() == "UTC":
        return timezone(timedelta(), "UTC")
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        cities = [each for each in zoneinfo.available_timezones() if "/" in each and not each.startswith("Etc/")]
        named = [each for each in sorted(cities) if name.lower() in (each.lower(), each.lower().rpartition("/")[2])]
        hint = suggestion(name, cities, '"{}"') if "/" in name else ""  # Etc/GMT+8 would be UTC-8
        hint = f'; did you mean "{named[0]}"?' if named else hint or '; name a region and a city, as "Australia/Perth"'
        raise ValueError(f"is not a zone that this computer knows{hint}") from None


ZONE = text(r"(?a)[\w+:-]+(?:/[\w+-]+)*", 'a zone such as "Australia/Perth"')


def zone_in(document: Document, section: str) -> tzinfo | None:
    if not (name := document.value(section, "time_zone")):
        return None
    try:
        return read_zone(name)
    except ValueError as error:
        raise UsageError(f'[{section}] time_zone = "{name}" {error}') from None


# Reading a file.

MAX_BYTES = 1 << 20
_MOST_DEPTH = 32
_KEY_PART = r"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*)"""

Sections = Mapping[str, Mapping[str, Key]]


class Repeated(dict[str, Key]):
    """The keys of a table that may be given many times, each headed [[so]]."""


class Document:
    """A file that holds only known sections and keys. Each value is checked when it is asked for."""

    def __init__(self, path: Path, sections: Sections) -> None:
        self.path, self.folder = path.absolute(), path.absolute().parent
        self.tables = parse(path, sections)
        self._sections = sections
        for section, table in self.tables.items():
            is_list = isinstance(table, list) and all(isinstance(each, dict) for each in table)
            is_repeated = isinstance(sections.get(section), Repeated)
            if is_repeated and not is_list:
                raise UsageError(f"each {section} must be headed [[{section}]], in double brackets")
            for each in table if is_list and (is_repeated or section not in sections) else [table]:
                self._check_names(section, each)

    def section(self, section: str) -> dict[str, Any]:
        """A value for every key, be it the default."""
        return {name: self.value(section, name) for name in self._sections[section]}

    def repeated(self, section: str) -> list[dict[str, Any]]:
        tables, one = [], copy.copy(self)
        for place, table in enumerate(self.tables.get(section, []), 1):
            one.tables = {section: table}
            try:
                tables.append(one.section(section))
            except UsageError as error:
                raise UsageError(f"[[{section}]] number {place}:{str(error).removeprefix(f'[{section}]')}") from None
        return tables

    def value(self, section: str, name: str) -> Any:
        key, value = self._sections[section][name], self.tables.get(section, {}).get(name)
        if value is None:
            if key.required:
                raise UsageError(f"[{section}] {name} is missing: it must be {key.kind.allowed}")
            return key.default
        if isinstance(value, str):
            value = value.strip()
            if key.kind.is_address and value.startswith(("./", "../")):
                value = str(self.folder / value)
            # An earlier release made a folder of that name, and its data must still open.
            if key.kind.is_path and value.startswith("~") and not (self.folder / Path(value).parts[0]).exists():
                raise UsageError(f"[{section}] {name} begins with ~, which differs by user: write the whole path")
        if key.kind.accepts(value):
            return key.kind.convert(value)
        shown = json.dumps(value, default=str, ensure_ascii=False)
        if key.kind.is_address or "@" in shown or "://" in shown:
            shown = _without_password(shown)
        hint = suggestion(str(value), key.kind.words, '"{}"')
        raise UsageError(f"[{section}] {name} = {shown[:200]} is not allowed: it must be {key.kind.allowed}{hint}")

    def _check_names(self, section: str, table: Any) -> None:
        known = self._sections
        if not isinstance(table, dict):
            if section in known:
                raise UsageError(f"{section} must be one section, headed [{section}]")
            raise UsageError(f"{_printable(section)} stands outside any section{self._home_hint(section)}")
        if section not in known:
            hint = suggestion(section, known, "[{}]")
            raise UsageError(f"there is no section [{_printable(section)}]{hint} (the sections are {', '.join(known)})")
        keys = known[section]
        for name in table:
            if name not in keys:
                hint = self._home_hint(name) or suggestion(name, keys, "{}")
                raise UsageError(f"[{section}] has no key {_printable(name)}{hint} (its keys are {', '.join(keys)})")

    def _home_hint(self, name: str) -> str:
        homes = [f"[{section}]" for section, keys in self._sections.items() if name in keys]
        return f"; it belongs under {' or '.join(homes)}" if homes else ""


def parse(path: Path, sections: Sections, warns: bool = True) -> dict[str, Any]:
    """The file's tables, unchecked. `sections` only serves to explain a fault of syntax."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise UsageError("is larger than 1 MiB, so it is not a configuration")
    text = decode_text(data)
    try:
        tables = read_toml(text)
    except ValueError as error:
        raise UsageError(f"is not valid TOML: {error}{_syntax_hint(text, str(error), sections)}") from None
    is_legacy = b"\0" not in data and data.decode(errors="ignore").encode() != data
    if warns and is_legacy and not str(tables).isascii():
        log.warning("%s: is not UTF-8, so its letters are read as Windows-1252; save it as UTF-8 to be sure", path)
    return tables


def data_dir_in(path: Path) -> Path | None:
    """Of a box's file, even one with the keys of a later release."""
    with suppress(UsageError, KeyError, TypeError, AttributeError):
        return path.absolute().parent / str(parse(path, {}, warns=False)["station"]["data_dir"].strip())
    return None


def read_toml(text: str) -> dict[str, Any]:
    """ValueError also for what TOML allows but no configuration needs, and which would exhaust a small computer."""
    import tomli  # `solve` loads the keys of the alarms, and seldom a file

    if deep := re.search(_KEY_PART + f"{{{_MOST_DEPTH}}}", text):
        line = text.count("\n", 0, deep.start()) + 1
        raise ValueError(f"a key has over {_MOST_DEPTH} parts (at line {line})")
    try:
        tables = tomli.loads(text)
    except RecursionError:
        raise ValueError(f"values are nested over {_MOST_DEPTH} deep") from None
    _check_size("", tables, 0)
    return tables


def _check_size(name: str, value: Any, depth: int) -> None:
    if depth > _MOST_DEPTH:
        raise ValueError(f"{_printable(name[:60])} is nested over {_MOST_DEPTH} deep")
    if isinstance(value, int) and value.bit_length() > 1000:
        raise ValueError(f"{_printable(name[:60])} is too large a number")
    for key, part in value.items() if isinstance(value, dict) else ():
        _check_size(key, part, depth + 1)
    for part in value if isinstance(value, list) else ():
        _check_size(name, part, depth + 1)


def suggestion(typed: str, known: Iterable[str], form: str) -> str:
    """ "; did you mean ...?" with the nearest known word put into `form`, or nothing."""
    import difflib  # only a mistake needs it

    nearest = difflib.get_close_matches(typed.lower(), list(known), 1, cutoff=0.5)
    return f"; did you mean {form.format(nearest[0])}?" if nearest else ""


def _syntax_hint(text: str, message: str, sections: Sections) -> str:
    """What the key on the faulty line takes. The line itself is not shown, as it may hold a password."""
    place = re.search(r"at line (\d+)", message)
    lines = text.split("\n")[: int(place[1]) if place else None]
    if re.search("[\u201c\u201d\u2018\u2019\u00a0]", lines[-1]):
        return "; the line has curly quotes or a no-break space: type plain ones"
    headers = re.findall(r"^\s*\[(\w+)\]", "\n".join(lines), re.MULTILINE)
    name = lines[-1].partition("=")[0].strip()
    if "overwrite" in message:
        return "; a key may be given only once"
    if headers and (key := sections.get(headers[-1], {}).get(name)):
        return f"; [{headers[-1]}] {name} must be {key.kind.allowed}"
    return ""


def _without_password(text: str) -> str:
    """An address that could not be parsed, with anything that might be a password hidden."""
    start, rest = re.findall(r'(?s)^("\w+://|"?)(.*)', text)[0]
    if "@" in rest:
        return f"{start}***@{rest.rpartition('@')[2]}"
    return str(start + re.sub(r':(?!\d{0,6}(?:/\w*)?"$).*[^"]', ":***", rest))


def _printable(name: str) -> str:
    return name if re.fullmatch(r"[\w -]+", name) else _without_password(json.dumps(name))
