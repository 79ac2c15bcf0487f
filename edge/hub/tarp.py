"""`tarp.toml`: reading it, writing it, and putting it in force."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from edge.alarm.orders import Order, check_order
from edge.alarm.rules import ALARM_KEYS, LEVEL_KEYS, Level, Rules, check_rules, check_values
from edge.alarm.tarp import PlanLevel, Revision, Sector, Tarp
from edge.configuration import MAX_BYTES, Document, Key, Kind, Repeated, Sections, suggestion, text, whole_number
from edge.errors import PitwallError, UsageError
from edge.formats.shapes import plain
from edge.formats.text import decode_text
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive
from edge.hub.config import NAME, HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.site.register import Register, changing, read_register, write_whole
from edge.hub.site.revisions import add_revision, in_force, read_revisions, text_of
from edge.link.payloads import encode
from edge.network.congruence import NAMES

PLAN_FILE, UNAPPLIED_FILE = "tarp.toml", "tarp.toml.unapplied"
MOST_SECTORS, MOST_TABLES = 64, 256
MOST_BYTES = 8192  # as it is sent: some 45 s of the hub's radio for each box, by the default plan of slots
_COUNTS = {"least_alarmed": 2, "least_watched": 1}  # with the least that each may be


def _names(allowed: str) -> Kind:
    def accepts(value: Any) -> bool:
        return isinstance(value, list) and bool(value) and all(map(NAME.accepts, value))

    return Kind(allowed, accepts, lambda names: tuple(map(str.strip, names)))


SECTIONS: Sections = {
    "sector": Repeated(
        name=Key(text(r"[^:\x00-\x1f\x7f-\x9f]{1,40}", "1 to 40 characters with no colon, in quotes"), required=True),
        stations=Key(_names('a list of one name or more, each in quotes, such as ["W01", "W02"]'), required=True),
        **{name: Key(whole_number(least, 1000)) for name, least in _COUNTS.items()},
        **{name: Key(key.kind) for name, key in ALARM_KEYS.items()},
    ),
    "alarm": ALARM_KEYS,
    "level": Repeated(LEVEL_KEYS, sectors=Key(_names('a list of one sector or more, such as ["North wall"]'), ())),
}


def read_plan(config: HubConfig, number: int | None = None) -> tuple[Tarp, str]:
    """The plan in the site's `tarp.toml`, or that of an earlier revision, with its text."""
    if number is not None:
        if not (found := [each for each in read_revisions(config.folder) if each.number == number]):
            raise UsageError(f"the site has no revision {number} (`pitwall site revisions` lists them)")
        return found[0].tarp, text_of(config.folder, number) or as_toml(found[0].tarp)
    path, register = config.path.with_name(PLAN_FILE), read_register(config.folder)
    try:
        reader = _Reader(path, register)
        return reader.plan(), reader.text
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def apply_plan(config: HubConfig, who: str, why: str, plan: tuple[Tarp, str] | None = None) -> Revision:
    """Puts `tarp.toml` in force, or what `read_plan` gave. It waits in the folder if the hub is stopped."""
    check_signature(who, why)
    tarp, typed = plan or read_plan(config)
    draft = Revision(*_highest_at_boxes(config), hub_time_ns(), who.strip(), why.strip(), tarp)
    with changing(config.folder):
        return add_revision(config.folder, draft, typed)


def check_signature(who: str, why: str) -> None:
    check_order(Order("reset", 0, who, why))


def is_applied(config: HubConfig) -> bool:
    """Whether `tarp.toml` holds the plan that is in force."""
    revision = in_force(config.folder)
    with suppress(UsageError):
        return bool(revision and read_plan(config)[0] == revision.tarp)
    return False


def replace_file(config: HubConfig, typed: str) -> Path | None:
    """Makes `tarp.toml` that of a revision which was put back. Returns where edits that were never applied are kept."""
    path, kept = config.folder / PLAN_FILE, None
    applied = (text_of(config.folder, each.number) for each in read_revisions(config.folder))
    if path.exists() and _text_in(path) not in applied:
        kept = path.replace(path.with_name(UNAPPLIED_FILE))
    write_whole(path, typed.encode(), 0o644)
    return kept


def as_toml(tarp: Tarp) -> str:
    """For a revision that a box handed back, whose comments are lost."""
    tables = [("[alarm]", tarp.alarm)]
    tables += [("[[sector]]", plain(each._replace(alarm={})) | dict(each.alarm)) for each in tarp.sectors]
    tables += [("[[level]]", plain(level) | ({"sectors": where} if where else {})) for level, where in tarp.levels]
    lines = ([head, *(f"{key} = {json.dumps(keys[key], ensure_ascii=False)}" for key in keys)] for head, keys in tables)
    return "\n\n".join(map("\n".join, lines)) + "\n"


def _highest_at_boxes(config: HubConfig) -> tuple[int, int]:
    """The number and key that a new revision must pass, as a box takes none that is older than its own."""
    shares = []
    with suppress(PitwallError), snapshot(config.data_dir) as connection:
        setups = (Archive(connection, entry.id).setup() for entry in read_register(config.folder).active)
        shares = [setup.plan for setup in setups if setup and setup.plan]
    shares = [share for share in shares if 0 < share.number < 10**6 and 0 < share.key < 2**50]
    return max((share.number for share in shares), default=0), max((share.key for share in shares), default=0)


def _text_in(path: Path) -> str:
    with path.open("rb") as file:
        return decode_text(file.read(MAX_BYTES))


class _Reader:
    """Checks a plan against the site's stations. Its UsageErrors give the place, and the caller adds the file."""

    def __init__(self, path: Path, register: Register) -> None:
        self._document, self._register = Document(path, SECTIONS), register
        self.text = _text_in(path)

    def plan(self) -> Tarp:
        document = self._document
        if not document.tables:
            raise UsageError("is empty; to withdraw the whole plan, leave the line [alarm] in it")
        for section, most in (("sector", MOST_SECTORS), ("level", MOST_TABLES)):
            if (count := len(document.tables.get(section, ()))) > most:
                raise UsageError(f"has {count} [[{section}]] tables, and at most {most} are allowed")
        alarm = {key: document.value("alarm", key) for key in document.tables.get("alarm", ())}
        with self._within("alarm"):
            check_values(Rules(**alarm))
        sectors: list[Sector] = []
        for place, table in enumerate(self._tables("sector"), 1):
            with self._within("sector", place):
                sectors.append(self._sector(table, sectors))
        has_azimuth = any("azimuth_deg" in keys for keys in (alarm, *(sector.alarm for sector in sectors)))
        levels: list[PlanLevel] = []
        for place, table in enumerate(self._tables("level"), 1):
            with self._within("level", place):
                levels.append(_level(table, sectors, levels, has_azimuth))
        tarp = Tarp(tuple(sectors), alarm, tuple(_completed(each, levels) for each in levels))
        _check_stations(tarp)
        if (size := len(encode(Revision(0, 0, 0, "", "", tarp)))) > MOST_BYTES:
            raise UsageError(f"takes {size} bytes to send, and at most {MOST_BYTES} are allowed: shorten its actions")
        return tarp

    def _tables(self, section: str) -> list[dict[str, Any]]:
        try:
            return self._document.repeated(section)
        except UsageError as error:
            place, cause = re.findall(r"(?s)number (\d+): (.*)", str(error))[0]
            raise UsageError(f"{self._place(section, int(place))}: {cause}") from None

    def _sector(self, table: dict[str, Any], earlier: Sequence[Sector]) -> Sector:
        entries = [self._register.find(name) for name in table["stations"]]
        alarm = {key: table[key] for key in ALARM_KEYS if table[key] is not None}
        sector = Sector(table["name"], tuple(each.name for each in entries), alarm, *map(table.get, _COUNTS))
        check_values(Rules(**alarm))
        for entry in entries:
            if entry.role != "monitor":
                raise UsageError(f"{entry.name} is a reference, which has no alarms: list only monitors")
            if entries.count(entry) > 1:
                raise UsageError(f"stations has {entry.name} twice")
        for key in _COUNTS:
            if (table[key] or 0) > len(entries):
                raise UsageError(f"{key} = {table[key]} is not allowed: the sector has only {len(entries)}")
        for other in earlier:
            if other.name.casefold() == sector.name.casefold():
                raise UsageError(f"there is already a sector {other.name!r}")
            shared = [name for name in sector.stations if name in other.stations]
            for key in (key for key in alarm if shared and other.alarm.get(key, alarm[key]) != alarm[key]):
                raise UsageError(f"{shared[0]} is also in {other.name!r}, which gives another {key}")
        return sector

    @contextmanager
    def _within(self, section: str, place: int = 0) -> Iterator[None]:
        try:
            yield
        except UsageError as error:
            raise UsageError(f"{self._place(section, place)}: {error}") from None

    def _place(self, section: str, place: int) -> str:
        heads = [at for at, line in enumerate(self.text.split("\n"), 1) if re.match(rf"\s*\[+\s*{section}\s*\]", line)]
        count = len(self._document.tables[section]) if place else 1
        line = f", at line {heads[place - 1]}" if len(heads) == count else ""
        return f"[[{section}]] number {place}{line}" if place else f"[{section}]{line}"


def _level(
    table: dict[str, Any], sectors: Sequence[Sector], earlier: Sequence[PlanLevel], has_azimuth: bool
) -> PlanLevel:
    spelling, named = {sector.name.casefold(): sector.name for sector in sectors}, table.pop("sectors")
    level = Level(**table)
    check_values(Rules(levels=(level,), azimuth_deg=0.0 if has_azimuth else None))
    if level.name.lower() in NAMES:
        raise UsageError(f"level name {level.name!r} is not allowed: the network has an alarm of that name")
    for name in named:
        if name.casefold() not in spelling:
            hint = suggestion(name, spelling, "{!r}")
            raise UsageError(
                f"there is no sector {name!r}{hint} (the plan has {', '.join(spelling.values()) or 'none'})"
            )
    for other, _ in (each for each in earlier if each.level.name.lower() == level.name.lower()):
        if other.name != level.name:
            raise UsageError(f"level {level.name} is spelt {other.name} above: give its tables the same capitals")
        if other.colour and level.colour and other.colour != level.colour:
            raise UsageError(f"level {level.name} is {other.colour} above; tables that share a name are one level")
    return PlanLevel(level, tuple(dict.fromkeys(spelling[name.casefold()] for name in named)))


def _completed(table: PlanLevel, tables: Sequence[PlanLevel]) -> PlanLevel:
    """A colour or an action that is given once holds for the level in every sector."""
    level = table.level
    for key in ("colour", "action"):
        stated = {getattr(each.level, key) for each in tables if each.level.name == level.name} - {None, ""}
        level = level._replace(**{key: stated.pop()}) if len(stated) == 1 else level
    return table._replace(level=level)


def _check_stations(tarp: Tarp) -> None:
    """Each must get rules that a box's own file could hold, and all must rank the levels alike."""
    ranked: dict[tuple[str, str], str] = {}
    stations = {tarp.sectors_of(name): name for sector in tarp.sectors for name in sector.stations}
    for sectors, station in {(): "", **stations}.items():
        where, rules = f"in {' and '.join(sectors)}" if sectors else "on the whole site", tarp.rules_of(station)
        try:
            check_rules(rules)
        except UsageError as error:
            raise UsageError(f"{where}: {error}") from None
        for milder, graver in combinations(rules.names, 2):
            if other := ranked.get((graver, milder)):
                raise UsageError(
                    f"level {graver} follows {milder} {where}, and comes before it {other}: "
                    "list each sector's levels from the mildest to the gravest"
                )
            ranked.setdefault((milder, graver), where)
