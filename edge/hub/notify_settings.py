"""The configuration of notifications: who is told of what, and how."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from edge.alarm.tarp import Tarp
from edge.configuration import (
    TIMES_OF_DAY,
    ZONE,
    Document,
    Key,
    Kind,
    Repeated,
    Sections,
    address,
    list_of,
    number,
    one_of,
    suggestion,
    text,
    whole_number,
    zone_in,
)
from edge.errors import UsageError
from edge.hub import modbus_settings as modbus
from edge.hub import shifts
from edge.link.configuration import BROKER, FILE, parse_endpoint
from edge.ports.port import Address
from edge.state.sectors import ranked_as, sector_alarm

# Who is told of what.

NO_DATA, HUB_FAULT, HUB_WARNING = "no-data", "hub-fault", "hub-warning"
SECTOR = "sector:"  # before a choice of alarms, which then takes only those of sectors
EMAIL, MQTT = "email", "mqtt"  # the other channels are the webhooks, by name


class Recipient(NamedTuple):
    channel: str
    address: str  # a mailbox, a topic, or what a webhook calls `${to}`

    def __str__(self) -> str:
        return f"{self.channel}:{self.address}" if self.address else self.channel


class Group(NamedTuple):
    name: str
    recipients: tuple[Recipient, ...]
    alarms: tuple[str, ...] = ()  # all, if there are none
    stations: tuple[str, ...] = ()  # likewise
    after_s: float = 0.0
    repeat_s: float = 1800.0  # zero is never
    all_well_at: tuple[str, ...] = ()
    all_well_s: float | None = None
    sectors: tuple[str, ...] = ()  # whose stations it takes too, once it is `placed`
    week: shifts.Week = shifts.ALWAYS

    def takes(self, station: str, name: str, origin: str, levels: Sequence[str], others: Sequence[str] = ()) -> bool:
        """At whatever hour. `others` are the stations that share in a sector's alarm."""
        if name == HUB_FAULT:  # no alarm can reach anyone
            return True
        if name == HUB_WARNING:  # it cannot be acknowledged, and must not wake those who are only told of the worst
            return bool({HUB_FAULT, HUB_WARNING}.intersection(self.alarms)) or not self.after_s
        if self.stations and not any(_fits(each, pattern) for each in (station, *others) for pattern in self.stations):
            return False
        choices = [each.removeprefix(SECTOR) for each in self.alarms] if sector_alarm(name) else self.alarms
        ranking, name = _ranking(levels), ranked_as(name).lower()
        return not choices or any(_covers(each, name, origin, ranking) for each in choices if SECTOR not in each)

    def lacking(self, tarp: Tarp) -> list[str]:
        """Its sectors that the plan does not have."""
        known = {sector.name.casefold() for sector in tarp.sectors}
        return [name for name in self.sectors if name.casefold() not in known]

    def placed(self, tarp: Tarp) -> "Group":
        """With its sectors' stations. If a sector has gone from the plan it takes all, as any may have been in it."""
        own = {name.casefold() for name in self.sectors}
        stations = (name for sector in tarp.sectors if sector.name.casefold() in own for name in sector.stations)
        return self._replace(stations=() if self.lacking(tarp) else (*self.stations, *stations))

    def doubts(self, levels_by_station: Mapping[str, Sequence[str]]) -> Iterator[str]:
        """What may be mistyped. A box's levels are known only once it has been heard."""
        for pattern in self.stations:
            if not any(_fits(station, pattern) for station in levels_by_station):
                yield f"group {self.name}: no station is called {pattern}"
        known = [
            HUB_FAULT,
            HUB_WARNING,
            *_ranking([level for levels in levels_by_station.values() for level in levels]),
        ]
        for choice in self.alarms:
            if (name := choice.removeprefix(SECTOR).removesuffix("+")) not in known:
                yield f"group {self.name}: no box has reported a level called {name}"


def lost_sectors(groups: Sequence[Group], tarp: Tarp) -> dict[str, str]:
    """Warnings, by cause."""
    return {
        f"sector {group.name}: {name}": f"group {group.name} names a sector that the plan lacks ({name}), "
        "so it is told of every station: mend hub.toml or tarp.toml"
        for group in groups
        for name in group.lacking(tarp)
    }


def _fits(station: str, pattern: str) -> bool:
    return fnmatchcase(station.casefold(), pattern.casefold().replace("[", "[[]"))


def _ranking(levels: Sequence[str]) -> list[str]:
    return [NO_DATA, "movement", *(level.lower() for level in levels)]


def _covers(choice: str, name: str, origin: str, ranking: list[str]) -> bool:
    """`amber+` is amber and all that is graver. Where the order is not known, people are told."""
    least = choice.removesuffix("+")
    if name == least or least == choice:
        return name == least
    if name not in ranking and origin in ("box", "late"):  # an alarm travels ahead of the box's list of levels
        return True
    rank = ranking.index(name) if name in ranking else 1  # what the hub finds counts as movement
    return rank >= (ranking.index(least) if least in ranking else 2)


# The sections of a hub's configuration that say who is told of alarms, and how.

_MAILBOX = r"[\w!#$%&'*+/=?^`{|}~-]+(?:\.[\w!#$%&'*+/=?^`{|}~-]+)*@[A-Za-z0-9-]+(?:\.[A-Za-z0-9-]+)*"
_LINE = r"[^\x00-\x1f\x7f]"
_NAME = r"(?a)[A-Za-z][\w-]{0,31}"
NAME = text(_NAME, "a letter, then up to 31 letters, digits, - and _")
USER = text(r"[ -~]{1,200}", "a user name in plain ASCII")


def _url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not re.fullmatch(r"[!-~]+", url) or parts.port == 0:
        raise ValueError("expected http:// or https://")
    parse_endpoint(parts.netloc if parts.port else f"{parts.netloc}:1")  # which refuses a login too
    return url


def _is_headers(value: Any) -> bool:
    return isinstance(value, dict) and all(
        re.fullmatch(r"[A-Za-z0-9_-]+", name) and isinstance(line, str) and re.fullmatch(r"[ -~]+", line)
        for name, line in value.items()
    )


def _hidden(allowed: str, accepts: Any) -> Kind:
    return Kind(allowed, accepts, is_address=True)  # it may hold a password


URL = address('"https://host/path" or "http://host/path", with no spaces and no login', _url)
MAILBOXES = list_of(f"(?a){_MAILBOX}", 'addresses, such as ["duty@example.com"]')
BRIEF_LENGTH = 160  # one SMS

_NOTIFY_SECTIONS: Sections = {
    "notify": {
        "page_url": Key(URL),
        "time_zone": Key(ZONE),
        "gap_s": Key(number(0, 600, "seconds"), 30.0),
        "no_data_wait_min": Key(number(0, 1440, "minutes"), 5.0),
        "no_data_calm_min": Key(number(0, 1440, "minutes"), 15.0),
    },
    "email": {
        "server": Key(address('"host:port", such as "smtp.example.com:587"', parse_endpoint), required=True),
        "security": Key(one_of("starttls", "tls", "none")),
        "sender": Key(text(f"(?a){_MAILBOX}", 'an address such as "pitwall@example.com"'), required=True),
        "user": Key(USER),
        "password_file": Key(FILE),
        "token_url": Key(URL),
        "client_id": Key(text(r"[!-~]{1,200}", "the application's ID, with no spaces")),
        "secret_file": Key(FILE),
        "ca_file": Key(FILE),
    },
    "webhook": Repeated(
        name=Key(NAME, required=True),
        url=Key(URL, required=True),
        format=Key(one_of("json", "form", "query"), "json"),
        fields=Key(_hidden('a table such as { text = "${text}" }', lambda value: isinstance(value, dict) and value)),
        escape=Key(one_of("none", "html", "markdown"), "none"),
        max_length=Key(whole_number(70, 100_000), 2000),
        headers=Key(_hidden('a table of ASCII texts, such as { Authorization = "Bearer ${secret}" }', _is_headers)),
        user=Key(USER),
        secret_file=Key(FILE),
        ca_file=Key(FILE),
    ),
    "mqtt_out": {"broker": Key(BROKER, required=True), "password_file": Key(FILE), "ca_file": Key(FILE)},
    "group": Repeated(
        name=Key(text(f"{_LINE}{{1,60}}", "1 to 60 characters"), required=True),
        email=Key(MAILBOXES, ()),
        webhooks=Key(list_of(f"{_NAME}(?::{_LINE}{{1,200}})?", 'webhooks, such as ["chat", "sms:+61491570156"]'), ()),
        topics=Key(list_of(r"(?!\$)[^\x00-\x1f\x7f#+]{1,200}", 'topics without # or +, such as ["mine/alarms"]'), ()),
        alarms=Key(list_of(rf"(?a)(?i:{SECTOR})?{_NAME[4:]}\+?", 'alarms, such as ["no-data", "amber+"]'), ()),
        stations=Key(list_of(f"{_LINE}{{1,60}}", 'stations, such as ["W01", "E*"]'), ()),
        sectors=Key(list_of(f"{_LINE}{{1,60}}", 'sectors of the plan, such as ["East wall"]'), ()),
        hours=Key(shifts.HOURS),
        days=Key(shifts.DAYS),
        after_min=Key(number(0, 10_080, "minutes"), 0.0),
        repeat_min=Key(number(0, 10_080, "minutes"), 30.0),
        all_well_at=Key(TIMES_OF_DAY, ()),
        all_well_min=Key(number(1, 10_080, "minutes")),
    ),
}


# Notifications and Modbus as they are configured. Secrets are only named here, and read when they are used.

SECTIONS: Sections = {**_NOTIFY_SECTIONS, **modbus.SECTIONS}
PLACEHOLDER = re.compile(r"\$\{(\w*)\}")
_OF_ONE_ALARM = ("station", "alarm", "change", "key", "event")
_OF_A_MESSAGE = ("site", "subject", "short", "text", "link", "severity", "colour", "card_style")
_PLACEHOLDERS = {
    "url": ("secret", "to"),
    "headers": ("secret",),
    "fields": ("secret", "to", *_OF_A_MESSAGE, *_OF_ONE_ALARM),
}


class Email(NamedTuple):
    server: Address
    security: str
    sender: str
    user: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    token_url: str | None = None  # with the next two, for a login by OAuth
    client_id: str | None = None
    secret_file: Path | None = None


class Webhook(NamedTuple):
    name: str
    url: str
    format: str = "json"
    fields: dict[str, Any] | None = None
    escape: str = "none"
    headers: dict[str, str] | None = None
    user: str | None = None
    secret_file: Path | None = None
    ca_file: Path | None = None
    max_length: int = 2000

    @property
    def is_per_alarm(self) -> bool:
        """Whether its fields name one alarm, so that each needs a request of its own."""
        return not placeholders(self.fields).isdisjoint(_OF_ONE_ALARM)


def placeholders(template: Any) -> set[str]:
    return set(PLACEHOLDER.findall(json.dumps(template, allow_nan=False)))


class MqttOut(NamedTuple):
    broker: Address
    is_tls: bool = False
    password_file: Path | None = None
    ca_file: Path | None = None


Channel = Email | Webhook | MqttOut


class Settings(NamedTuple):
    channels: dict[str, Channel]
    groups: list[Group]
    page_url: str | None
    time_zone: tzinfo | None  # None is the computer's own
    gap_s: float
    no_data_wait_s: float
    no_data_calm_s: float
    modbus: modbus.Settings | None


def read(document: Document) -> Settings | None:
    """None if it is switched off."""
    notify, channels, registers = document.section("notify"), read_channels(document), modbus.read(document)
    groups = [_group(values, channels) for values in document.repeated("group")]
    _check_unique("group", [group.name for group in groups])
    if not groups and channels.keys() - ({EMAIL} if "report" in document.tables else set()):
        raise UsageError("there is no [[group]], so nobody would be told of an alarm: add one with its recipients")
    zone = read_zone(document)
    _check_shifts(groups, zone)
    if not (groups or registers):
        return None
    wait_s, calm_s = 60 * notify["no_data_wait_min"], 60 * notify["no_data_calm_min"]
    return Settings(channels, groups, notify["page_url"], zone, notify["gap_s"], wait_s, calm_s, registers)


def read_channels(document: Document) -> dict[str, Channel]:
    def with_paths(values: dict[str, Any]) -> dict[str, Any]:
        return values | {name: document.folder / path for name, path in values.items() if "_file" in name and path}

    webhooks = [_webhook(with_paths(values)) for values in document.repeated("webhook")]
    _check_unique("webhook", [EMAIL, MQTT, *(webhook.name for webhook in webhooks)])
    channels: dict[str, Channel] = {webhook.name: webhook for webhook in webhooks}
    if document.tables.get("email"):
        channels[EMAIL] = _email(with_paths(document.section("email")))
    if document.tables.get("mqtt_out"):
        channels[MQTT] = _mqtt(with_paths(document.section("mqtt_out")))
    return channels


def _email(values: dict[str, Any]) -> Email:
    usual = "tls" if values["server"].port == 465 else "starttls"
    email = Email(**values)._replace(security=values["security"] or usual)
    if any(oauth := (email.token_url, email.client_id, email.secret_file)):
        if not all(oauth) or email.password_file:
            raise UsageError("[email] token_url, client_id and secret_file go together, in place of password_file")
        if not str(email.token_url).lower().startswith("https"):
            raise UsageError("[email] token_url must begin with https://, as the secret is sent to it")
        email = email._replace(user=email.user or email.sender)
    elif bool(email.user) != bool(email.password_file):
        raise UsageError("[email] user and password_file go together: give both, or neither")
    if email.security == "none" and (email.user or email.ca_file):
        raise UsageError('[email] security = "none" allows no login and no ca_file: a secret is sent only over TLS')
    return email


def _mqtt(values: dict[str, Any]) -> MqttOut:
    broker, is_tls = values["broker"]
    if broker.password:
        raise UsageError("[mqtt_out] broker may hold a user, but the password belongs in password_file")
    if values["password_file"] and not broker.user:
        raise UsageError('[mqtt_out] password_file needs a user in broker: "mqtts://user@host:port"')
    if values["ca_file"] and not is_tls:
        raise UsageError("[mqtt_out] ca_file needs an mqtts:// broker")
    return MqttOut(broker, is_tls, values["password_file"], values["ca_file"])


def _webhook(values: dict[str, Any]) -> Webhook:
    webhook, place = Webhook(**values), f"[[webhook]] {values['name']}:"
    try:
        used = {key: placeholders(values[key]) for key in _PLACEHOLDERS}
    except (TypeError, ValueError):
        raise UsageError(f"{place} fields may hold only texts, numbers, true, false, lists and tables") from None
    for key, allowed in _PLACEHOLDERS.items():
        for name in used[key].difference(allowed):
            listed = ", ".join(f"${{{each}}}" for each in allowed)
            raise UsageError(f"{place} {key} cannot hold ${{{name}}}: it may hold {listed}")
    if bool(webhook.secret_file) != bool(webhook.user or any("secret" in names for names in used.values())):
        raise UsageError(f"{place} secret_file goes with user or ${{secret}}: give both, or neither")
    if "event" in used["fields"] and "key" not in used["fields"]:
        raise UsageError(f"{place} ${{event}} needs ${{key}} in fields too, or no incident could be resolved")
    is_flat = webhook.fields and not any(isinstance(value, list | dict) for value in webhook.fields.values())
    if webhook.format != "json" and not is_flat:
        raise UsageError(f'{place} format = "{webhook.format}" needs fields, with no list or table among them')
    if webhook.ca_file and not webhook.url.lower().startswith("https"):
        raise UsageError(f"{place} ca_file needs an https:// url")
    return webhook


def _group(values: dict[str, Any], channels: dict[str, Channel]) -> Group:
    place = f"[[group]] {values['name']}:"
    for key, channel, section in (("email", EMAIL, "email"), ("topics", MQTT, "mqtt_out")):
        if values[key] and channel not in channels:
            raise UsageError(f"{place} {key} needs the section [{section}]")
    recipients = (
        *(Recipient(EMAIL, mailbox) for mailbox in values["email"]),
        *(_through_webhook(entry, channels, place) for entry in values["webhooks"]),
        *(Recipient(MQTT, topic) for topic in values["topics"]),
    )
    if not recipients:
        raise UsageError(f"{place} it has nobody in it: give email, webhooks or topics")
    week = shifts.week_of(values["hours"], values["days"])
    for time in values["all_well_at"]:
        if not shifts.has_time(week, time):
            raise UsageError(f'{place} all_well_at has "{time}", which is outside its hours')
    return Group(
        name=values["name"],
        recipients=recipients,
        alarms=tuple(name.lower() for name in values["alarms"]),
        stations=values["stations"],
        after_s=60 * values["after_min"],
        repeat_s=60 * values["repeat_min"],
        all_well_at=tuple(sorted(time.zfill(5) for time in values["all_well_at"])),
        all_well_s=values["all_well_min"] and 60 * values["all_well_min"],
        sectors=values["sectors"],
        week=week,
    )


def _check_shifts(groups: Sequence[Group], zone: tzinfo | None) -> None:
    """What a group takes in its hours, some group must take as soon in all the others."""
    for group in (group for group in groups if group.week != shifts.ALWAYS):
        place = f"[[group]] {group.name}:"
        if zone is None:  # an office computer is often on UTC
            raise UsageError(f'{place} hours and days need [site] time_zone, such as "Australia/Perth"')
        for station, sector, name, words in _duties(group):
            week = 0
            for other in groups:
                if other.after_s <= group.after_s and _stands_in(other, station, sector, name):
                    week |= other.week
            if gap := shifts.first_gap(week):
                delay = f"within {group.after_s / 60:g} min" if group.after_s else "at once"
                raise UsageError(
                    f"{place} nobody covers {gap}, when no group is told {delay} of {words}: "
                    "add a group for those hours, or one with no hours and no days"
                )


def _duties(group: Group) -> Iterator[tuple[str, str, str, str]]:
    """A sample of each thing that it takes: a station or a sector, an alarm's name, and both in words."""
    places = [(name, "", f" at {name}") for name in group.stations]
    places += [("*", name, f" in sector {name}") for name in group.sectors]
    for station, sector, where in places or [("*", "", " at every station")]:
        for choice in group.alarms or (f"{NO_DATA}+",):
            least, of = choice.removeprefix(SECTOR).removesuffix("+"), "sector ?: " if SECTOR in choice else ""
            mild = [NO_DATA, "movement"]
            names = [*mild[mild.index(least) :], "levels"] if least in mild and choice.endswith("+") else [least]
            for name in reversed(names) if least not in (HUB_FAULT, HUB_WARNING) else ():
                yield station, sector, of + name, (choice if of else name) + where


def _stands_in(group: Group, station: str, sector: str, name: str) -> bool:
    """The order of levels is not known here, so `red+` may stand in for `amber`. The notifier closes such a gap."""
    is_there = sector.casefold() in map(str.casefold, group.sectors) or not (group.stations or group.sectors)
    is_there = is_there or any(_fits(station, pattern) for pattern in group.stations)
    return is_there and group._replace(stations=()).takes(station, name, "box", [])


def _through_webhook(entry: str, channels: dict[str, Channel], place: str) -> Recipient:
    name, _, to = (part.strip() for part in entry.partition(":"))
    if not isinstance(webhook := channels.get(name), Webhook):
        hint = suggestion(name, channels.keys() - {EMAIL, MQTT}, '"{}"')
        raise UsageError(f'{place} there is no [[webhook]] named "{name}"{hint}')
    needs_address = "${to}" in f"{webhook.url}{webhook.fields}"
    if needs_address and not to:
        raise UsageError(f'{place} the webhook {name} has ${{to}}, so write "{name}:ADDRESS"')
    if to and webhook.fields and not needs_address:
        raise UsageError(f"{place} the webhook {name} has no ${{to}}, so {to} would not be told")
    return Recipient(name, to)


def _check_unique(section: str, names: list[str]) -> None:
    for place, name in enumerate(names):
        if name in names[:place]:
            raise UsageError(f'[[{section}]] name = "{name}" is taken: choose another')


def read_zone(document: Document) -> tzinfo | None:
    """The site's. `[notify]` held it first, and still may."""
    zones = [zone for section in ("site", "notify") if (zone := zone_in(document, section))]
    if len(set(map(str, zones))) > 1:
        raise UsageError("[site] time_zone and [notify] time_zone differ: keep only that of [site]")
    return zones[0] if zones else None
