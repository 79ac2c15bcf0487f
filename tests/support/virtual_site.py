"""A hub, its notifier and monitor boxes in one process, in virtual time, without ports or the link's frames."""

import time
from contextlib import closing
from functools import partial
from types import SimpleNamespace

from edge.cli import main
from edge.formats.compact import encode_solution
from edge.gnss.records import AlarmRecord, Epoch, Station
from edge.gnss.time import SECOND, from_calendar, to_utc
from edge.hub import service
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.notify.worker import Notifier
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station
from edge.hub.source import station_archive
from edge.hub.status import read_stations
from edge.hub.status_cache import StatusCache
from edge.link.payloads import Health as Heard
from edge.link.payloads import Setup, decode, encode
from edge.link.replication import Item, Latest, Stream
from edge.link.replication.streams import DOWNWARD
from edge.link.replication.versions import LINK_VERSION
from edge.link.transports.workers import Status
from edge.station.config import load_config
from edge.station.events import EventLog
from edge.station.health import Health, InputHealth, Start, now_s
from edge.station.monitor import MonitorRole
from edge.station.plan import BoxPlan
from edge.station.role import Box
from edge.station.uplink import uplink
from edge.store.recovery import open_store
from tests.support.hub import START_NS, make_site, solution_at, wait_for
from tests.support.notify import group, http_server, with_text

SIGNED = "--who", "engineer", "--why", "routine"


class _Link:
    """Either end of a link on which nothing happens by itself."""

    port, peer_version = None, LINK_VERSION

    def __getattr__(self, name):
        return lambda *_: None


class _HubLink(_Link):
    def __init__(self, site, _, stores, take_latest):
        self.stores, self.take_latest, self._site, site.link = stores, take_latest, site, self

    def peer_version(self, member):
        return self._site.boxes[member.name].version

    def status(self, _=None):
        return Status([], {})

    overview = status


class _BoxLink(_Link):
    def __init__(self, member, links, outbox, inbox, hear):
        self.outbox, self.inbox, self.latest = outbox, inbox, {}
        self.publish = self.latest.__setitem__


def _carry(streams, outbox, inbox):
    for stream in streams:
        while True:
            outbox.acknowledge(stream, cursor := inbox.cursor(stream))
            if not (items := outbox.read(stream, cursor, 1 << 20)):
                break
            inbox.commit(stream, items)


class PlainBox:
    """Says that it is well, and keeps the orders that it is sent."""

    def __init__(self, site, name, role):
        self.version, self.is_on, self.orders = LINK_VERSION, True, []
        self._site, self._name, self._is_monitor, self._cursor = site, name, role == "monitor", 0

    def tell(self, name, change="raised", **evidence):
        self._site.record(self._name, AlarmRecord(self._site.now_ns, name, change, evidence))

    def exchange(self, outbox, inbox):
        """Returns its newest values."""
        for key, payload in outbox.read(Stream.COMMANDS, self._cursor, 0):
            self._cursor = key
            self.orders.append(decode(payload))
        outbox.acknowledge(Stream.COMMANDS, self._cursor)
        for key, payload in outbox.read(Stream.PLAN, inbox.cursor(Stream.EVENTS), 0):
            share = decode(payload).share_of(self._name)
            inbox.commit(Stream.EVENTS, [Item(key, encode(Setup(Station(), rules=share.rules, plan=share)))])
        solution = solution_at((self._site.now_ns - START_NS) // SECOND)
        latest = {Latest.HEALTH: encode(Heard(self._site.now_ns))}
        return latest | ({Latest.SOLUTION: encode_solution(solution)} if self._is_monitor else {})


class SolvingBox:
    """A monitor's real engine, plan, orders, card and uplink, driven as its main loop drives them."""

    def __init__(self, site, name, folder, streams):
        self.version, self.is_on, self._site = LINK_VERSION, True, site
        self._streams = streams
        config = load_config(folder / "station.toml")._replace(data_dir=folder / "data")
        config.data_dir.mkdir()
        self._writer, stored = open_store(config.data_dir, print, None)
        health = Health({"receiver": InputHealth(), "reference": InputHealth()})
        plan, log = BoxPlan(config.rules, None, self._writer), EventLog(lambda: None)
        self._box = Box(config, stored, self._writer, log, health, Start(now_s(), None), plan)
        logs = {"receiver": SimpleNamespace(opened_s=now_s())}
        self._uplink = uplink.Uplink(self._box, config.link, site.member(name), logs, None)
        self._role = MonitorRole(self._box, config.reference)
        for stream, feed in streams.items():
            self._role.take(SimpleNamespace(name=stream, arrived_s=None), [feed.station])
        site.stack.callback(self._writer.close)
        site.stack.callback(self._uplink.close)

    def exchange(self, outbox, inbox):
        role, link, now_ns = self._role, self._uplink._link, self._site.now_ns
        role.take_orders()
        self._uplink.take_plan(role, role.solved_ns)
        for name, records in self._streams.items():
            role.take(SimpleNamespace(name=name, arrived_s=now_s()), records(now_ns))
            self._box.health.inputs[name] = InputHealth(epoch_s=now_s(), epoch_ns=now_ns)
        role.advance(reference_is_read=True)
        assert not role.fault
        news = role.save(ended=False)
        self._uplink.save(role.setup, now_ns, is_replayed=True, ended=False)
        self._writer.commit()
        if self._uplink.take_history():
            self._uplink.release()
        self._uplink.announce(news.alarms, news.solution, news.listing)
        role.announce(news)
        self._uplink.report(None)
        _carry([Stream.ALARMS, Stream.EVENTS], link.outbox, inbox)  # of the solutions, the newest will do
        _carry(DOWNWARD, outbox, link.inbox)
        latest = dict(link.latest)
        link.latest.clear()
        return latest


class Feed:
    """A receiver's records, up to a time. Several boxes may ask for the same."""

    def __init__(self, records):
        self._records, self._until_ns, self._given, self._next = records, 0, [], None
        self.station = next(records)

    def __call__(self, until_ns):
        if until_ns != self._until_ns:
            self._until_ns, self._given = until_ns, []
            while (record := self._next or next(self._records, None)) is not None:
                self._next = record if isinstance(record, Epoch) and record.time_ns > until_ns + SECOND else None
                if self._next:
                    break
                self._given.append(record)
        return self._given


class VirtualSite:
    """The group `duty` is told of everything."""

    def __init__(self, folder, stack, monkeypatch, settings="", *edits):
        self.now_ns, self.stack, self.boxes, self.hub_ahead_s = START_NS, stack, {}, 0
        monkeypatch.setattr(time, "time_ns", self._unix_ns)
        monkeypatch.setattr(time, "time", lambda: self._unix_ns() / SECOND)
        monkeypatch.setattr(time, "clock_gettime", lambda _: 1000 + (self.now_ns - START_NS) / SECOND)
        monkeypatch.setattr(service, "HubLink", partial(_HubLink, self))
        monkeypatch.setattr(uplink, "BoxLink", _BoxLink)
        self.server = stack.enter_context(http_server())
        hook = f'[[webhook]]\nname = "hook"\nurl = "{self.server.url}"\n'
        self.config = config = with_text(make_site(folder, *edits), hook + group("duty") + settings)
        self._hub = service.SiteHub(config)
        stack.enter_context(self._hub.serving())
        self._database = stack.enter_context(closing(Database(config.data_dir)))
        self._cache = StatusCache(config, partial(read_stations, config))
        self._notifier = Notifier(config, config.notify, self._cache, self._database)
        stack.callback(self._notifier.memory.close)

    def add(self, name, role="monitor", **streams):
        """With `reference` and `receiver`, which are Feeds, it solves."""
        folder = add_station(self.config, name, role)
        self.boxes[name] = SolvingBox(self, name, folder, streams) if streams else PlainBox(self, name, role)
        self._hub.tick()
        return self.boxes[name]

    def member(self, name):
        return (register := read_register(self.config.folder)).member(register.find(name))

    def run(self, seconds, step_s=None):
        """Returns what the duty group is told meanwhile."""
        before, register = len(self.told()), read_register(self.config.folder)
        members = {entry.name: register.member(entry) for entry in register.active}
        for _ in range(round(seconds / (step_s := step_s or seconds))):
            running = {member: box for name, member in members.items() if (box := self.boxes[name]).is_on}
            self.now_ns += (step_s - 1) * SECOND
            for member in running:  # the hub believes only a time that it sees run
                self.link.take_latest(member, Latest.HEALTH, encode(Heard(self.now_ns)))
            self.now_ns += SECOND
            for member, box in running.items():
                for topic, payload in box.exchange(*self.link.stores(member)).items():
                    self.link.take_latest(member, topic, payload)
            self._hub.tick()
            self._cache.look()
            wait_for(self._has_notified)
            assert not self._notifier.faults and not self._hub._faults
        return self.told()[before:]

    def told(self, to="duty"):
        return self.server.told(to)

    def command(self, name, *words):
        return main([name, str(self.config.path), *map(str, words)])

    def status(self, name):
        return read_stations(self.config, name)[0]

    def records(self, name):
        with station_archive(self.config, name) as archive:
            return [record for _, record in archive.alarms()]

    def record(self, name, record):
        with self._database.transaction() as connection:
            Archive(connection, read_register(self.config.folder).find(name).id).add_alarm("box", record)

    def _has_notified(self):
        self._notifier.turn((self.now_ns - START_NS) / SECOND)
        return not any(sender.is_away for sender in self._notifier.senders.values())

    def _unix_ns(self):
        return to_utc(self.now_ns) - from_calendar(1970, 1, 1) + self.hub_ahead_s * SECOND
